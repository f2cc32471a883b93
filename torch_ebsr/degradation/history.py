"""A picture's simulated history in a degradation: running it, and summing it up for the solver."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..estimation.photo.patches import matched_levels
from ..observations.compression import Compression
from ..operators.kernels import Array
from ..simulation.finishing import SUBSAMPLINGS, Saving
from ..simulation.step import Step, joint_kernel, run_steps
from .noise import Noise
from .noise.camera import CameraNoise

History = tuple[Step, ...]
# The noise of a history is measured on a flat picture of this side and this grey.
PROBE_SIDE, PROBE_GREY = 64, 0.4


def summed_up(history: History, scale: float, channels: int) -> tuple[Array, Noise, Compression | None]:
    """The kernel, the noise on the 0–1 scale and the last compression that come nearest to a history.

    It takes nothing from any random state.
    """
    last, stored = history[-1], None
    if isinstance(last, Saving) and last.quality is not None:
        stored, history = Compression(last.quality, SUBSAMPLINGS[last.subsampling], (0, 0)), history[:-1]
    flat = torch.full((1, 3 if channels == 3 else 1, *(round(scale * PROBE_SIDE),) * 2), PROBE_GREY, device="cpu")
    noisy = run_steps(history, flat, (PROBE_SIDE,) * 2, torch.Generator().manual_seed(0))
    # A plane of three channels shows this much less noise than one channel.
    luma, chroma = matched_levels(noisy[0]) * flat.shape[1] ** 0.5
    noise = CameraNoise(luma, chroma=chroma if channels == 3 else None)
    return joint_kernel(history, scale), noise, stored


def run_history(
    history: History,
    images: Tensor,
    size: tuple[int, int],
    value_range: Sequence[float],
    generator: torch.Generator | None,
) -> Tensor:
    """Floats ``(..., C, H, W)`` with this black and white, at the end of the history."""
    black, white = value_range
    small = run_steps(history, (images.reshape(-1, *images.shape[-3:]) - black) / (white - black), size, generator)
    if small.shape[2:] != size:
        raise ValueError(f"the history ends at the size {tuple(small.shape[2:])}, but the scale asks for {size}")
    return small.reshape(*images.shape[:-2], *size) * (white - black) + black
