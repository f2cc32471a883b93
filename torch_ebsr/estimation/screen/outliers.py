"""Pixels that a blur and even noise may be unable to explain. Images are ``(N, C, h, w)`` on the 0–255 scale."""

from functools import reduce
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators import local_mean
from ...operators.boundary import extend, middle
from ...operators.kernels import Taps, as_tensor
from ..levels.white import is_extreme

# A spike lies beyond all its neighbours by this many levels, and by this many times their own range.
SPIKE, SPIKE_RANGES = 30.0, 2.0
# Stars are spikes too. So an image has impulses only if this share of its pixels, and at least this number, are dark
# spikes, and as many are bright ones. Spikes of one sign need ten times that, all at the very end of the range.
LEAST_SHARE, LEAST_COUNT = 3e-4, 3
# In such an image, a value is suspect this far beyond all but one neighbour, and an extreme this far from their median.
FAR, FAR_AT_AN_END = 20.0, 6.0
# Those shares are counted in this much of the middle.
SEARCHED_SIDE = 384
# Lights are sought under kernels with this spread in input pixels, among values that reach this level.
LEAST_SPREAD, WHITE = 0.6, 254.5
# A clipped light has a rim that is this share as steep as the kernel could make an edge from black to white.
RIM_STEEPNESS = 0.5
# The pixels this near a clipped light are suspect too.
LIGHT_MARGIN = 3


def _neighbours(images: Tensor) -> list[Tensor]:
    wide, (height, width) = F.pad(images, (1, 1, 1, 1), "reflect"), images.shape[2:]
    return [wide[..., i : i + height, j : j + width] for i in range(3) for j in range(3) if (i, j) != (1, 1)]


def _kinds_of_impulses(images: Tensor) -> list[list[bool]]:
    """For each image, whether it has impulses, and whether they also take values within the range."""
    low, high = (reduce(extreme, _neighbours(images)) for extreme in (torch.minimum, torch.maximum))
    margin, least = SPIKE + SPIKE_RANGES * (high - low), max(LEAST_SHARE * images[0].numel(), LEAST_COUNT)
    dark, bright, at_an_end = images < low - margin, images > high + margin, is_extreme(images)
    stuck = (dark | bright) & at_an_end & (high > low) & (low > images.amin((2, 3), keepdim=True))
    darks, brights, stucks, others = (
        part.sum((1, 2, 3)) for part in (dark, bright, stuck, (dark | bright) & ~at_an_end)
    )
    return torch.stack(
        [(darks.minimum(brights) >= least) | (stucks >= 10 * least), others > (darks + brights) / 4], 1
    ).tolist()


def impulses(images: Tensor) -> Tensor | None:
    """True at dead, hot and other wild values, or None if no image has any."""
    if min(images.shape[2:]) < 3:
        return None
    kinds = _kinds_of_impulses(middle(images, (SEARCHED_SIDE, SEARCHED_SIDE)))
    if not any(has_some for has_some, _ in kinds):
        return None
    found = torch.zeros_like(images, dtype=torch.bool)
    for place, channel in product(range(len(images)), range(images.shape[1])):
        (has_some, has_any_value), plane = kinds[place], images[place, channel, None, None]
        if has_some:
            ranked = torch.stack(_neighbours(plane)).sort(0).values
            is_stuck = is_extreme(plane) & ((plane - plane.clamp(ranked[3], ranked[4])).abs() > FAR_AT_AN_END)
            is_far = (plane - plane.clamp(ranked[1], ranked[-2])).abs() > FAR
            found[place, channel] = (is_stuck | (is_far & has_any_value))[0, 0]
    return found


def grown(mask: Tensor, reach: int) -> Tensor:
    """True within ``reach`` pixels of a true one."""
    return local_mean(mask.float(), 2 * reach + 1, "replicate") > 0


def clipped_lights(images: Tensor, steepest: Tensor | float, reach: int) -> Tensor:
    """``(N, 1, h, w)``: true in and around clipped patches that were far brighter than white, as lamps are.

    ``steepest`` is the step that a blurred edge from black to white can have, and ``reach`` is the blur's.
    """
    clipped = images >= images.amax((2, 3), keepdim=True).clamp_min(WHITE)
    # Noise is clipped at single pixels, and a light in patches.
    clipped = grown(~grown(~clipped, 1), 1)
    around = -F.max_pool2d(-extend(images, (1, 1), (1, 1), "replicate"), 3, 1)
    rims = (clipped & (images - around > RIM_STEEPNESS * 2**0.5 * steepest)).any(1, keepdim=True)
    return grown(clipped.any(1, keepdim=True) & grown(rims, reach), LIGHT_MARGIN)


def clipped_lights_under(images: Tensor, taps: Taps) -> Tensor:
    """`clipped_lights` for these kernels. Without a wide blur, a clipped pixel does not disturb others."""
    is_wide = taps.spreads > LEAST_SPREAD * taps.scale
    if not is_wide.any() or images.amax() < WHITE:
        return torch.zeros((), dtype=torch.bool, device=images.device)
    weights = np.pad(taps.weights, ((0, 0), (0, taps.scale), (0, taps.scale)))
    steps = [np.abs(weights - np.roll(weights, taps.scale, axis)).sum((1, 2)) / 2 for axis in (1, 2)]
    steepest = as_tensor(np.where(is_wide, 255 * np.maximum(*steps), np.inf), images).view(-1, 1, 1, 1)
    return clipped_lights(images, steepest, max(weights.shape[1:]) // taps.scale // 2)
