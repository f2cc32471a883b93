"""Values that lie far outside the rest of a deep picture: marks and hot pixels, and lights such as the sun."""

from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..estimation.screen.outliers import grown

Values = NDArray[np.float64]
# No instrument measures this much, so it marks a missing value.
HUGE = 1e30
# A mark or a hot pixel is further from all other values than this many times their range.
GAP = 8.0
# The bulk of a picture lies between these quantiles. It has lights if its whole range is this many times the bulk's,
BULK, MOST_RANGE = (0.05, 0.95), 64.0
# and they begin this many times the bulk's range outside it.
LIGHT = 4.0
LEAST_PIXELS, MOST_SORTED = 64, 2**18


def _too_high(values: Values, known: NDArray[np.bool_], step: int) -> NDArray[np.bool_]:
    """The highest value if a gap sets it apart, and pixels that are far above all that have a neighbour as high."""
    found, least = np.zeros_like(known), values.min(where=known, initial=np.inf)
    masked = np.where(known, values, -np.inf)
    around = np.pad(masked, step, constant_values=-np.inf)
    nearest = np.full_like(masked, -np.inf)
    for row, column in product((0, step, 2 * step), repeat=2):
        if (row, column) != (step, step):
            np.maximum(nearest, around[row : row + len(values), column : column + values.shape[1]], out=nearest)
    for rest in (masked.max(where=masked < masked.max(), initial=-np.inf), np.minimum(masked, nearest).max()):
        if rest > least:
            found |= masked > rest + GAP * (rest - least)
    return found


def outliers(pixels: Tensor, valid: Tensor | None, step: int) -> Tensor | None:
    """True at the ``valid`` pixels that are no part of the picture, or None. Neighbours are ``step`` apart."""
    found = np.zeros(pixels.shape, bool)
    for band, plane in enumerate(pixels.cpu().numpy()):
        values, known = plane.astype(float), np.ones(plane.shape, bool) if valid is None else valid[band].numpy()
        huge = known & (np.abs(values) >= HUGE)
        # A picture that has no other values is taken as it is.
        found[band] = huge & (known & ~huge & (np.abs(values) < HUGE / GAP)).any()
        for sign in (1, -1) if known.sum() >= LEAST_PIXELS else ():
            rest = known & ~found[band]
            found[band] |= _too_high(sign * values, rest, step)
    return torch.from_numpy(found) if found.any() else None


def lights(pixels: Tensor, usable: Tensor | None) -> Tensor | None:
    """``(C, H, W)``, true at and beside values whose range would leave the rest no contrast. None if there are none."""
    found = np.zeros(pixels.shape, bool)
    for band, plane in enumerate(pixels.cpu().numpy()):
        known = np.ones(plane.shape, bool) if usable is None else usable[band].numpy()
        values = plane[known].astype(float)
        if values.size >= LEAST_PIXELS:
            low, high = np.quantile(values[:: values.size // MOST_SORTED | 1], BULK)
            if 0 < MOST_RANGE * (high - low) < np.ptp(values):
                found[band][known] = np.abs(values - (low + high) / 2) > (LIGHT + 0.5) * (high - low)
    return grown(torch.from_numpy(found), 2) if found.any() else None
