"""The level of a flat background on which all else is brighter, as in a star field or a slide of beads."""

import numpy as np
import torch
from torch import Tensor

from ...operators import local_mean
from ...utils.tensors import is_ordinary

# The shares of Gaussian noise that lie below −1, 0 and ⅔ deviations.
SHARES = (0.159, 0.5, 0.75)
# The darkest pixel may lie this many deviations below the median, and the brightest must lie this many above it.
DEEPEST, BRIGHTEST = 7.0, 30.0
# The darkest part of the sky is found in windows with this side.
WINDOW = 7
MOST_SORTED = 2**16


def sky_level(planes: Tensor, valid: Tensor | None = None) -> Tensor:
    """For each plane of ``(..., h, w)``, a level a little below all of its sky, or −∞ if it has none."""
    values = planes.detach().flatten(-2)
    known = torch.ones_like(values, dtype=torch.bool) if valid is None else valid.flatten(-2)
    lowest, highest = values.where(known, torch.inf).amin(-1), values.where(known, -torch.inf).amax(-1)
    step = values.shape[-1] // MOST_SORTED | 1
    some, count = values.where(known, torch.inf)[..., ::step], known[..., ::step].sum(-1, keepdim=True)
    ordered = torch.from_numpy(np.sort(some.numpy())) if is_ordinary(some) else some.sort().values  # NumPy is quicker.
    one, median, upper = (ordered.gather(-1, (share * count).long())[..., 0] for share in SHARES)
    std = median - one
    is_sky = (upper - median <= 1.5 * std) & (median - lowest <= DEEPEST * std) & (highest - median > BRIGHTEST * std)
    darkest = local_mean(planes.detach(), WINDOW, "symmetric").amin((-2, -1))
    return (darkest - std / 2).maximum(lowest).where(is_sky, -torch.inf)
