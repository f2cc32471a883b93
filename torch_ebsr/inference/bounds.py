"""The most probable image between two bounds."""

import torch
from torch import Tensor

from ..observations.base import Bounds, Observation
from ..operators.cg import Stopping
from ..operators.color import TO_PLANES, mixed
from ..operators.penalty import Penalty
from .implicit import Mean, posterior_mean

# A pixel beyond a bound is pulled to it by this many times its diagonal entry of W.
STIFFNESS = 30.0
# A solve takes these rounds and closing rounds to find the pixels that touch the bounds.
ROUNDS, LAST_ROUNDS = (2, 0), (4, 3)
# A solve has failed if its misfit is this many times that of its start, and of the noise.
WORSE = 1.5


def within(image: Tensor, bounds: Bounds | None) -> Tensor:
    """The image, clamped."""
    return image if bounds is None else image.clamp(*bounds)


def _tied_mean(
    working: Observation, penalty: Penalty, stopping: Stopping, image: Tensor, bounds: Bounds, rounds: tuple[int, int]
) -> Mean:
    """Each round is a Newton step: the pixels that lie beyond a bound are tied to it, and the others are free.

    A tied pixel stays slightly beyond for as long as the data push it there, and so remains tied in the next round
    or call.
    """
    with torch.no_grad():
        own = penalty.diagonal()
        pull = STIFFNESS * (working.diagonal + (mixed(own, TO_PLANES.T**2) if penalty.in_color else own))
    steps = torch.zeros(len(image), 1, dtype=torch.int64, device=image.device)
    nearest, tied = image.detach(), torch.zeros_like(image, dtype=torch.bool)
    for done in range(sum(rounds)):
        clamped = image.detach().clamp(*bounds)
        # The closing rounds free no pixel, so that they cannot go round in circles.
        kept = tied & (done >= rounds[0])
        nearest, tied = nearest.where(kept, clamped), (clamped != image) | kept
        source = (pull * (nearest if penalty.centre is None else nearest - penalty.centre)).where(tied, 0)
        mean = posterior_mean(working, penalty._replace(ties=pull * tied), stopping, image, source)
        image, steps = mean.image, steps + mean.steps
    return mean._replace(steps=steps)


def _no_worse(working: Observation, mean: Mean, start: Tensor, bounds: Bounds) -> Mean:
    """Around a bright star the rounds can tie the wrong pixels. The step is then cut back to fit the data."""
    with torch.no_grad():
        before, after = (working.values - working.operator(image.clamp(*bounds)) for image in (start, mean.image))
        old, new, mixed = (
            (first * second * working.precision).mean((1, 2, 3), keepdim=True)
            for first, second in ((before, before), (after, after), (before, after))
        )
        has_failed = new > WORSE * old.clamp_min(1)
        share = ((old - mixed) / (old + new - 2 * mixed)).clamp(0, 1).where(has_failed, 1)
    image = start.clamp(*bounds).lerp(mean.image.clamp(*bounds), share).where(has_failed, mean.image)
    return mean._replace(image=image, predicted=lambda: working.operator(image))


def bounded_mean(
    observation: Observation,
    working: Observation,
    penalty: Penalty,
    stopping: Stopping,
    start: Tensor,
    rounds: tuple[int, int],
) -> Mean:
    """`posterior_mean` for the ``working`` data, under the observation's bounds and `Observation.adjusted` by it.

    What lies beyond a bound stays there, which keeps it tied in the next solve. Clamp the last result.
    """
    if observation.bounds is None:
        mean = posterior_mean(working, penalty, stopping, start)
    else:
        mean = _tied_mean(working, penalty, stopping, start, observation.bounds, rounds)
        mean = _no_worse(working, mean, start, observation.bounds)
    clamped = within(mean.image, observation.bounds)
    if (adjusted := observation.adjusted(clamped)) is clamped:
        return mean
    image = adjusted.where(clamped == mean.image, mean.image)
    return mean._replace(image=image, predicted=lambda: observation.operator(image))
