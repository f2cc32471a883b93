"""The smooth kernel of an image, as the shipped network reads it."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .edge_features import read_features
from .kernel_evidence import overshoot_share
from .kernel_network import SCALES, KernelNetwork, load_network
from .smooth_family import normalised, smooth_kernels

LEAST_SIDE = 16
# The network reads at most this many pixels. A larger image gives tiles.
PIXELS, TILE = 256**2, 64
# At large scales the solver minds a wide kernel more than the training loss expects. These factors on the width, one
# for each of SCALES, come from whole solves of held-out training images.
NARROWING = (1.0, 0.98, 0.965)
# While undoing the kernel makes more than this share of the pixels overshoot, it is narrowed by one more factor.
# No held-out training image comes above that share.
MOST_OVERSHOOT, RETREATS = 0.0025, 0.9 ** np.arange(8)
# Outer rows and columns that together weigh less than this are set to zero, which saves the solver time.
NEGLIGIBLE = 5e-4
# A kernel whose second singular value is below this share of the first is made separable, which saves more.
NEARLY_SEPARABLE = 0.015


@cache
def shipped_network() -> KernelNetwork:
    """Loaded once, at first use."""
    return load_network()


def _simplified(kernel: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(kernel)
    if values[1] < NEARLY_SEPARABLE * values[0]:
        kernel = normalised(left[:, :1] * right[:1])
    for dim in (0, 1):
        outside = kernel.abs().sum(1 - dim, keepdim=True).cumsum(dim)
        kept = 2 * outside > NEGLIGIBLE
        kernel = kernel * (kept & kept.flip(dim))
    return normalised(kernel)


def _safe_factor(tiles: Tensor, parameters: Tensor) -> float:
    """The factor on the width that avoids ringing. Edges that were enlarged and then clipped look blurred, but ring."""
    # The finest diagonal detail of a blurred image is mostly noise, and its median size is 1.35 deviations.
    noise_std = float(tiles.diff(dim=1).diff(dim=2).abs().median()) / 1.35
    for factor in RETREATS:
        narrowed = torch.cat([factor * parameters[:3], parameters[3:]])
        if (
            overshoot_share(tiles, smooth_kernels(narrowed[None], (1, 1), (False, False))[0], noise_std)
            <= MOST_OVERSHOOT
        ):
            break
    return float(factor)


def estimate_smooth(tiles: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]) -> Tensor:
    """The kernel on the output grid, from float32 tiles ``(T, h, w)`` on the CPU and on the 0–255 scale."""
    parameters = shipped_network()(read_features(tiles[None]), min(scale))[0].double()
    parameters[:3] *= float(np.interp(min(scale), SCALES, NARROWING))
    parameters[:3] *= _safe_factor(tiles, parameters)
    return _simplified(smooth_kernels(parameters[None], scale, between_pixels)[0])


def blur_probability(tiles: Tensor) -> float:
    """How likely it is that the image of these tiles is shaken or out of focus, and not sharp."""
    return float(shipped_network().blur_odds(read_features(tiles[None])).sigmoid())
