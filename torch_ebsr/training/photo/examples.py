"""Random examples for the photo network: what it is shown of a simulated picture, and what it is judged by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...estimation.kernel.edge_features import read_features
from ...estimation.photo.matching import matched_levels
from ...estimation.photo.patches import describe_patches, spread_patches
from ...simulation.finishing import Saving
from ...simulation.optics import Resizing
from ...simulation.presets import PRESETS, log_uniform
from ...simulation.sensor import Grain
from ...simulation.step import Step, joint_response, run_steps, smoothed, torch_generator
from .judging import GRID, Facts, aliases, power_spectrum
from .scenes import random_scene

# How often each preset is drawn, when enlarging and at scale 1.
ENLARGING_SHARES = {"camera": 0.44, "resized": 0.38, "classical": 0.14, "enlarged": 0.02, "real-esrgan": 0.02}
SAME_SIZE_SHARES = {"camera": 0.33, "resized": 0.32, "classical": 0.08, "enlarged": 0.27}
# The sides of the inputs at each scale. The Fourier transform is quick for them.
INPUT_SIDES = {1: (48, 96, 128, 160, 192), 2: (32, 64, 96, 128, 160), 3: (32, 64, 96, 128), 4: (32, 64, 80, 96, 128)}
# Each scene is taken through this many histories.
HISTORIES = 3
# Detail up to this height, of 255, is easily taken for noise.
FAINT = 7.0


class Example(NamedTuple):
    """Tensors without a batch axis. The first three are the `Features`."""

    edges: Tensor
    missing: Tensor
    spectrum: Tensor
    patches: Tensor
    pixels: Tensor
    facts: Facts


def _predicted(original: Tensor, steps: Sequence[Step], scale: int) -> Tensor:
    """What the steps would make of ``(H, H)`` if they were linear. It is wrong near the border."""
    frequencies, side = np.fft.fftfreq(len(original)), len(original) // scale
    # The response is smooth, so a coarse grid of it is interpolated.
    coarse = torch.tensor(joint_response(steps, scale, np.linspace(-0.5, 0.5, 24 * scale + 1))).float()
    response = F.interpolate(coarse[None, None], (len(original) + 1,) * 2, mode="bicubic", align_corners=True)
    centring = torch.tensor(np.exp(1j * np.pi * (scale - 1) * frequencies), dtype=torch.complex64)
    half = len(original) // 2
    response = response[0, 0, :-1, half:].roll(half, 0) * centring[:, None] * centring[: half + 1]
    return torch.fft.irfft2(torch.fft.rfft2(original) * response)[::scale, ::scale][:side, :side]


def simulated(scene: Tensor, steps: Sequence[Step], scale: int, random: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """On the 0–255 scale: the picture, the same before it was last saved, and the same without any noise."""
    size = (scene.shape[2] // scale, scene.shape[3] // scale)
    generator = torch_generator(random)
    shared = next(index for index, step in enumerate(steps) if step.quiet() is not step)
    start = run_steps(steps[:shared], scene, size)
    unsaved = run_steps(steps[shared:-1], start, size, generator)
    quiet = run_steps([twin for step in steps[shared:] if (twin := step.quiet())], start, size)
    picture = steps[-1].apply(unsaved, size, generator)
    return 255 * picture[0], 255 * unsaved[0].clamp(0, 1), 255 * quiet[0].clamp(0, 1)


def _example(scene: Tensor, preset: str, scale: int, random: Generator) -> Example:
    steps = PRESETS[preset](scale, random)
    picture, unsaved, quiet = simulated(scene, steps, scale, random)
    # The solver models the last JPEG itself, which may also have removed some of the noise.
    levels = matched_levels(unsaved - quiet).minimum(matched_levels(picture - quiet))
    is_white = preset in ("resized", "classical") or all(step.quiet() is step for step in steps[:-1])
    original, blurring = 255 * scene[0].mean(0), [step for step in steps if not isinstance(step, Grain | Saving)]
    if scale == 1 and preset == "camera":
        # At its own size, a camera's picture is wanted as that camera would give it without noise.
        original, blurring = quiet.mean(0), []
    misfit = (picture.mean(0) - _predicted(original, blurring, scale))[4:-4, 4:-4]
    squares = original.diff(dim=0)[:, 1:].square() + original.diff(dim=1)[1:].square() + 1
    luma = quiet.mean(0)[None, None]
    facts = Facts(
        aliases(power_spectrum(original, scale * GRID)) / scale**2,
        aliases(torch.tensor(joint_response(blurring, scale, np.fft.fftfreq(scale * GRID).astype(float))).float()),
        aliases(power_spectrum(misfit, GRID)),
        squares.mean() / squares.sqrt().mean().square(),
        levels,
        (luma - smoothed(luma, 2.0)).clamp(-FAINT, FAINT).square().mean(),
        (picture - unsaved).mean(0).square().mean(),
        torch.tensor(float(blurring in ([], [Resizing(1.0)]) or (scale == 1 and preset == "resized"))),
        torch.tensor(float(not is_white)),
    )
    edges, missing, spectrum = (part[0] for part in read_features(picture.mean(0)[None, None]))
    patches = describe_patches(spread_patches(picture))
    return Example(edges.half(), missing, spectrum, patches, torch.tensor(float(picture[0].numel())), facts)


def random_examples(images: Sequence[Tensor], scale: int, random: Generator) -> list[Example]:
    """`HISTORIES` examples of one scene, from 8-bit images ``(C, H, W)``."""
    shares = SAME_SIZE_SHARES if scale == 1 else ENLARGING_SHARES
    side = scale * int(random.choice(INPUT_SIDES[scale]))
    presets = list(random.choice(list(shares), HISTORIES, p=list(shares.values())))
    # The training images were reduced, so their detail is denser than that of a camera's own pixels.
    is_zoomed = random.random() < (0.3 if scale == 1 else 0.25)
    zoom = log_uniform(random, 1, 3.5 if scale == 1 else 1.8) if is_zoomed else 1.0
    scene = random_scene(images, scale, side, zoom, random)
    if is_zoomed and scale == 1:
        presets = ["camera"] * HISTORIES
    return [_example(scene, str(preset), scale, random) for preset in presets]
