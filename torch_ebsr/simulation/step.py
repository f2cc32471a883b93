"""One step in a picture's history, and what a run of steps does."""

import math
from collections.abc import Sequence
from dataclasses import fields
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..operators.boundary import extend
from ..operators.filters import weighted_mean
from ..operators.kernels import Array

# How far the kernel of a history reaches from its middle, in pixels of the final picture.
HISTORY_REACH = 8


class Step:
    """A frozen dataclass of plain values, which changes float images ``(N, C, H, W)`` on the 0–1 scale.

    Lengths are in the pixels that the step is handed. A step that resamples has a ``density``: the number of its own
    pixels along one pixel of the final picture.
    """

    #: The fields that must be above zero, where they are given. No number may be below zero.
    positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type is str or (value is None and field.default is None):
                continue
            numbers = value if isinstance(value, tuple) else (value,)
            is_number = all(isinstance(number, Real) and 0 <= float(number) < math.inf for number in numbers)
            if not is_number or (field.name in self.positive and not all(numbers)):
                least = "above" if field.name in self.positive else "at least"
                raise ValueError(f"{type(self).__name__}'s {field.name} must be finite and {least} 0, got {value!r}")

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        """``size`` is that of the final picture."""
        raise NotImplementedError

    def response(self, frequencies: Array, density: float) -> Array | float:
        """The step's gain for each pair of ``frequencies``, as far as it is linear.

        They are in cycles per pixel of the step's input, which has that ``density``.
        """
        return 1.0

    def quiet(self) -> "Step | None":
        """The step as it would be if there were no noise and no compression, or None if it would then do nothing."""
        return self


def run_steps(
    steps: Sequence[Step], images: Tensor, size: tuple[int, int], generator: torch.Generator | None = None
) -> Tensor:
    """Take ``images`` through the steps, towards a final picture of that size."""
    for step in steps:
        images = step.apply(images, size, generator)
    return images


def joint_response(steps: Sequence[Step], scale: float, frequencies: Array) -> Array:
    """The gain of all the steps, for each pair of ``frequencies`` in cycles per pixel of the original."""
    total, density = np.ones((len(frequencies),) * 2), scale
    for step in steps:
        total = total * step.response(frequencies * scale / density, density)
        density = getattr(step, "density", None) or density
    return total


def joint_kernel(steps: Sequence[Step], scale: float) -> Array:
    """The one kernel on the original's grid that comes nearest to all the steps."""
    side = 2 * math.ceil(HISTORY_REACH * scale) + (scale % 2 != 0)
    frequencies = np.fft.fftfreq(side).astype(float)
    waves = np.exp(2j * np.pi * (np.arange(side) - (side - 1) / 2)[:, None] * frequencies)
    kernel = (waves @ joint_response(steps, scale, frequencies) @ waves.T).real
    return kernel / kernel.sum()


def kernel_response(kernel: Array, frequencies: Array) -> Array:
    """The gain of a square kernel that is symmetric about its middle."""
    waves = np.exp(2j * np.pi * frequencies[:, None] * (np.arange(len(kernel)) - (len(kernel) - 1) / 2))
    return (waves @ kernel @ waves.T).real / kernel.sum()


def bell(radius: float) -> Array:
    """A round Gaussian kernel of that deviation."""
    profile = np.exp(-0.5 * (np.arange(-math.ceil(3 * radius), math.ceil(3 * radius) + 1) / radius) ** 2)
    return np.outer(profile, profile)


def smoothed(images: Tensor, radius: float) -> Tensor:
    """``images`` under the `bell` of that radius, with mirrored borders."""
    profile = bell(radius).sum(0)
    reach = (len(profile) // 2,) * 2
    return weighted_mean(extend(images, reach, reach, "symmetric"), profile)


def torch_generator(random: np.random.Generator) -> torch.Generator:
    """A generator for the noise, seeded from the one that draws the steps."""
    return torch.Generator().manual_seed(int(random.integers(2**62)))


def normal_like(images: Tensor, generator: torch.Generator | None) -> Tensor:
    """White noise of deviation 1. A generator on any device serves."""
    device = images.device if generator is None else generator.device
    return torch.randn(images.shape, generator=generator, dtype=images.dtype, device=device).to(images.device)
