"""Stand-ins for missing pixels."""

import torch
from torch import Tensor

from ..backends import solve
from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.filling import fill
from ..operators.kernels import as_tensor, place_kernel
from ..operators.penalty import Penalty
from ..operators.reduction import Reduction
from ..priors.base import dct_filters

SMOOTHING = Stopping(steps=30, tolerance=1e-2)
# The variances of the DCT filters' responses under a steep spectrum, and a precision that holds the valid pixels.
VARIANCES, PRECISION = (100.0, 4.0, 100.0, 4.0, 1.0, 4.0, 1.0, 1.0), 30.0
_FILTERS = dct_filters().numpy()


def fill_missing(planes: Tensor, valid: Tensor) -> Tensor:
    """Fill the holes of ``(N, C, h, w)`` so smoothly that the noise estimate does not take their rims for noise.

    The solver gives these values no weight: they only serve the estimates and the first guess.
    """
    start = fill(planes, valid).flatten(0, 1)[:, None]
    precision = PRECISION * valid.expand_as(planes).reshape(start.shape).to(start.dtype)
    variances = as_tensor(VARIANCES, start)[:, None, None].expand(len(start), -1, *start.shape[2:])
    identity = Reduction(place_kernel("none", 1), "symmetric", start)
    observation = Observation(start, identity, precision, precision.rsqrt())
    smooth = solve(observation, Penalty(as_tensor(_FILTERS, start), variances, "symmetric"), SMOOTHING, start).image
    return torch.where(valid, planes, smooth.view_as(planes))
