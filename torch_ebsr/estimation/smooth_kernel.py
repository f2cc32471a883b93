"""The smooth kernel of an image, as the shipped network reads it."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .kernel_network import SCALES, KernelNetwork, load_network
from .smooth_family import normalised, smooth_kernels

LEAST_SIDE = 16
# The network reads this many pixels of an image, twice. A larger image gives tiles, and a smaller one mirror images.
PIXELS, TILE = 256**2, 64
# The axes that are reversed, and what that does to the sign of the covariance.
MIRRORS = (((), 1), ((-1,), -1), ((-2, -1), 1), ((-2,), -1))
# At large scales the solver minds a wide kernel more than the training loss expects. These factors on the width, one
# for each of SCALES, come from whole solves of held-out training images.
NARROWING = (1.0, 0.975, 0.975)
# Outer rows and columns that together weigh less than this are set to zero, which saves the solver time.
NEGLIGIBLE = 5e-4
# A kernel whose second singular value is below this share of the first is made separable, which saves more.
NEARLY_SEPARABLE = 0.015


@cache
def shipped_network() -> KernelNetwork:
    """Loaded once, at first use."""
    return load_network()


def _read(tiles: Tensor, scale: float) -> Tensor:
    axes, signs = zip(*MIRRORS[: max(PIXELS // tiles.numel(), 1)], strict=True)
    parameters = shipped_network()(torch.stack([tiles.flip(dims) for dims in axes]), scale)
    parameters[:, 2] *= parameters.new_tensor(signs)
    return parameters.mean(0)


def _parameters(tiles: Tensor, scale: float) -> Tensor:
    """The mean of the network's readings of the tiles, mirrored and turned."""
    return (_read(tiles, scale) + _read(tiles.mT.flip(-2, -1), scale)[[1, 0, 2, 3, 4]]) / 2


def _simplified(kernel: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(kernel)
    if values[1] < NEARLY_SEPARABLE * values[0]:
        kernel = normalised(left[:, :1] * right[:1])
    for dim in (0, 1):
        outside = kernel.abs().sum(1 - dim, keepdim=True).cumsum(dim)
        kept = 2 * outside > NEGLIGIBLE
        kernel = kernel * (kept & kept.flip(dim))
    return normalised(kernel)


def estimate_smooth(tiles: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]) -> Tensor:
    """The kernel on the output grid, from float32 tiles ``(T, h, w)`` on the CPU and on the 0–255 scale."""
    parameters = _parameters(tiles, min(scale)).double()
    parameters[:3] *= float(np.interp(min(scale), SCALES, NARROWING))
    return _simplified(smooth_kernels(parameters[None], scale, between_pixels)[0])


def blur_width(tiles: Tensor) -> float:
    """The standard deviation of the blur along its longest axis, in input pixels, beyond that of a reduction."""
    # At the largest scale the network puts the least blur down to the original.
    vertical, horizontal, mixed, *_ = _parameters(tiles, max(SCALES)).tolist()
    return (vertical + horizontal) / 2 + math.hypot((vertical - horizontal) / 2, mixed)
