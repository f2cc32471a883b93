"""The most probable image between two bounds."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends import Backend
from ..observations.base import Bounds
from ..operators.cg import Stopping
from .implicit import posterior_mean

# A pixel beyond a bound is pulled to it by this many times its diagonal entry of W.
STIFFNESS = 30.0
# The variance of the pull on a pixel that is free.
FREE = 1e30


def bounded_mean(
    backend: Backend,
    filters: Tensor,
    variances: Tensor,
    observed: Tensor,
    start: Tensor,
    stopping: Stopping,
    centre: Tensor | None,
    bounds: Bounds | None,
    rounds: int,
    closing: int,
) -> tuple[Tensor, Callable[[], Tensor], Tensor]:
    """`posterior_mean`, with a stiff quadratic penalty on whatever lies beyond the ``bounds``.

    Each round is a Newton step: the pixels that lie beyond a bound are tied to it, by one more filter that reads the
    pixel itself, and the others are free. A tied pixel stays slightly beyond for as long as the data push it there,
    and so remains tied in the next round or call. Clamp the last result.
    """
    if bounds is None:
        return posterior_mean(backend, filters, variances, observed, start, stopping, centre)
    with torch.no_grad():
        pull = STIFFNESS / backend.pixel_variances(filters, variances)
    all_filters, image = torch.cat([filters, F.pad(filters.new_ones(1, 1, 1), (1, 1, 1, 1))]), start
    steps = torch.zeros(len(start), 1, dtype=torch.int64, device=start.device)
    nearest, tied = image.detach(), torch.zeros_like(image, dtype=torch.bool)
    for done in range(rounds + closing):
        within = image.detach().clamp(*bounds)
        beyond = within != image
        # The closing rounds free no pixel, so that they cannot go round in circles.
        kept = tied & (done >= rounds)
        nearest, tied = nearest.where(kept, within), beyond | kept
        all_variances = torch.cat([variances, pull.reciprocal().where(tied, FREE)], 1)
        source = (pull * (nearest if centre is None else nearest - centre)).where(tied, 0)
        image, spread, taken = posterior_mean(
            backend, all_filters, all_variances, observed, image, stopping, centre, source
        )
        steps = steps + taken
    return image, spread, steps
