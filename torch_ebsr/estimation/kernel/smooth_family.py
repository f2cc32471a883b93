"""The smooth kernels: a Gaussian of any shape and direction, with or without a bicubic reduction after it."""

import math

import numpy as np
import torch
from torch import Tensor

from ...operators.kernels import Array, as_tensor, cubic

# How far a kernel reaches from its middle, in input pixels.
REACH = 5
# In squared output pixels. It keeps the covariance invertible, and gives a neighbouring pixel 0.2% of the weight.
LEAST_VARIANCE = 0.08


def positions(scale: float, between_pixels: bool, reach: int = REACH) -> Array:
    """Where the taps of one axis lie, in output pixels from the kernel's middle. ``reach`` is in input pixels."""
    last = math.ceil(reach * scale)
    return np.arange(-last, last + 1 - between_pixels, dtype=np.float64) + between_pixels / 2


def normalised(kernels: Tensor) -> Tensor:
    """``(..., kh, kw)`` with a sum of 1."""
    return kernels / kernels.sum((-2, -1), keepdim=True)


def smooth_kernels(parameters: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]) -> Tensor:
    """``(N, kh, kw)`` kernels on the output grid, from ``(N, 5)`` parameters.

    The first three are the vertical, horizontal and mixed entries of the symmetric root of the covariance, in input
    pixels. The fourth is the share of the bicubic reduction. The fifth, ``c``, shortens the tails: the profile is
    ``exp(−q/2 − c q²)`` at a squared Mahalanobis distance ``q``.
    """
    vertical, horizontal, mixed, share, shortening = parameters.T[..., None, None]
    down = scale[0] ** 2 * (vertical**2 + mixed**2) + LEAST_VARIANCE
    across = scale[1] ** 2 * (horizontal**2 + mixed**2) + LEAST_VARIANCE
    both = scale[0] * scale[1] * mixed * (vertical + horizontal)

    def bell(axes: list[Array]) -> Tensor:
        rows, columns = as_tensor(axes[0][:, None], parameters), as_tensor(axes[1], parameters)
        distance = (across * rows**2 - 2 * both * rows * columns + down * columns**2) / (down * across - both**2)
        # The clamp keeps exp away from underflow, where it is many times slower.
        return normalised((-distance * (0.5 + shortening * distance)).clamp_min(-40).exp())

    taps = [positions(*axis) for axis in zip(scale, between_pixels, strict=True)]
    pixels = [positions(factor, False) for factor in scale]
    left, right = (as_tensor(cubic((taps[i][:, None] - pixels[i]) / scale[i]), parameters) for i in (0, 1))
    return torch.lerp(bell(taps), normalised(left @ bell(pixels) @ right.T), share)


def enlarged(kernel: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool], reach: int = 0) -> Tensor:
    """A bicubic reduction followed by an odd, square ``kernel`` on the input's grid, as one kernel on the output grid.

    The result reaches as far as it needs, or ``reach`` input pixels.
    """
    radius, weights = len(kernel) // 2, []
    for factor, between in zip(scale, between_pixels, strict=True):
        # At scale 1 the cubic is a single tap, and needs no room.
        taps = positions(factor, between, reach or radius + 2 * (factor > 1)) / factor
        weights.append(as_tensor(cubic(taps[:, None] - np.arange(-radius, radius + 1)), kernel))
    return normalised(weights[0] @ kernel @ weights[1].T)
