"""The kernels of photographs: a smooth kernel, and then a filter on the input's grid that sharpens or cuts off."""

import math

import numpy as np
import torch
from torch import Tensor

from ...operators.kernels import as_tensor
from ..kernel.smooth_family import smooth_kernels

# The filter's log gain is free at these frequencies, in cycles per input pixel, and zero at frequency zero.
KNOTS = (0.07, 0.14, 0.21, 0.28, 0.36, 0.5)
# How far the filter reaches from its middle, in input pixels.
FILTER_REACH = 6
_FREQUENCIES = (np.arange(32) + 0.5) / 64


def filter_taps(log_gains: Tensor) -> Tensor:
    """``(N, 2 FILTER_REACH + 1)`` taps that sum to 1, from the log gains at the `KNOTS`."""
    hats = [np.interp(_FREQUENCIES**2, np.square((0, *KNOTS)), row) for row in np.eye(len(KNOTS) + 1)[1:]]
    offsets = np.arange(-FILTER_REACH, FILTER_REACH + 1)
    taper = np.cos(np.pi / 2 * (offsets / (FILTER_REACH + 1)) ** 2)
    waves = np.cos(2 * np.pi * _FREQUENCIES[:, None] * offsets) * taper
    taps = (log_gains @ as_tensor(np.array(hats), log_gains)).exp() @ as_tensor(waves, log_gains)
    return taps / taps.sum(1, keepdim=True)


def _spreading(taps: Tensor, length: int, scale: float) -> Tensor:
    """The matrix that convolves ``length`` output pixels with taps that lie ``scale`` pixels apart."""
    margin = math.ceil(FILTER_REACH * scale)
    distances = torch.arange(-margin, length + margin, device=taps.device)[:, None] - torch.arange(length).to(taps)
    places = scale * torch.arange(-FILTER_REACH, FILTER_REACH + 1).to(taps)
    # Under a fractional scale, a tap is shared between the two pixels beside it.
    return (1 - (distances[..., None] - places).abs()).clamp_min(0) @ taps


def photo_kernel(
    smooth: Tensor, log_gains: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]
) -> Tensor:
    """The kernel on the output grid, from the five parameters of `smooth_kernels` and those of `filter_taps`."""
    kernel, taps = smooth_kernels(smooth[None], scale, between_pixels)[0], filter_taps(log_gains[None])[0]
    left, right = (_spreading(taps, length, factor) for length, factor in zip(kernel.shape, scale, strict=True))
    return left @ kernel @ right.T
