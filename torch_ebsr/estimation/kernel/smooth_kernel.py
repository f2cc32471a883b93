"""The smooth kernel of an image, as the shipped network reads it."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .edge_features import read_features
from .evidence import fine_contrasts
from .network import SCALES, KernelNetwork
from .smooth_family import normalised, smooth_kernels

LEAST_SIDE = 16
# The network reads at most this many pixels. A larger image gives tiles.
PIXELS, TILE = 256**2, 64
# At large scales the solver minds a wide kernel more than the training loss expects. These factors on the width, one
# for each of SCALES, come from whole solves of held-out training images.
NARROWING = (1.0, 0.98, 0.965)
# Limits on the two `fine_contrasts`. Above the first, the image was enlarged and clipped, and would ring. Above the
# second, it has strong stripes that have probably aliased. In either case the kernel is narrowed by the factor.
MOST_RESTORED, MOST_STRIPED, RETREAT = 1.1, 0.35, 0.6
# Outer rows and columns that together weigh less than this are set to zero, which saves the solver time.
NEGLIGIBLE = 5e-4
# A kernel whose second singular value is below this share of the first is made separable, which saves more.
NEARLY_SEPARABLE = 0.015

#: Loaded once, at first use.
shipped_network = cache(KernelNetwork.load)


def simplified(kernel: Tensor) -> Tensor:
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
    parameters = shipped_network()(read_features(tiles[None]), min(scale))[0].double()
    parameters[:3] *= float(np.interp(min(scale), SCALES, NARROWING))
    restored, striped = fine_contrasts(tiles, smooth_kernels(parameters[None], (1, 1), (False, False))[0])
    if restored > MOST_RESTORED or striped > MOST_STRIPED:
        parameters[:3] *= RETREAT
    return simplified(smooth_kernels(parameters[None], scale, between_pixels)[0])


def blur_probability(tiles: Tensor) -> float:
    """How likely it is that the image of these tiles is shaken or out of focus, and not sharp."""
    return float(shipped_network().blur_odds(read_features(tiles[None])).sigmoid())
