"""The empirical Bayes loop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..observations import Observation
from ..operators import local_mean
from ..operators.color import mixed
from ..operators.penalty import Penalty
from ..priors import Estimate, Prior
from ..priors.schedule import Schedule
from .bounds import LAST_ROUNDS, ROUNDS, bounded_mean, within
from .implicit import Mean

# A pixel with no data in a window of this side keeps its first γ. A prior would take the smooth fill for a flat scene,
# and tie it into one stiff sheet, which CG can hardly move.
HOLE_WINDOW = 17


class Iterate(NamedTuple):
    """The posterior mean after one iteration, what it was solved for, the mean before it, and the CG steps taken."""

    image: Tensor
    observation: Observation
    penalty: Penalty
    previous: Tensor
    steps: Tensor
    #: What the prior returned beside the penalty's γ.
    memory: Any = None


def infer(
    observation: Observation, prior: Prior, schedule: Schedule, *, track_evidence: bool = True
) -> Iterator[Iterate]:
    """Alternate between the posterior mean of ``x`` and the filter variances γ.

    With little noise ``W`` is stiff, and CG crawls. So all solves but the last use a lower precision τ′ and aim at
    ``y′ = y + (1 − τ′/τ)(y′ − A x)``. That is the method of multipliers, and its fixed point is the mean under τ.

    Without ``track_evidence`` no gradient passes through `evidence`, which makes training quicker.
    """
    *stoppings, last = schedule.stoppings(observation)
    image, memory = within(observation.first_guess(), observation.bounds), None
    penalty = _first_penalty(prior, schedule, observation, image)
    working, _ = observation.softened(schedule.working_noise_std)
    for stopping in stoppings:
        # 1, 2: v = 1 / diag(W), then W x = τ′ Aᵀ y′ by conjugate gradients, warm-started and preconditioned.
        mean = bounded_mean(observation, working, penalty, stopping, image, ROUNDS)
        yield Iterate(within(mean.image, observation.bounds), observation, penalty, image, mean.steps, memory)
        # 3: the data term.
        image, predicted = mean.image, mean.predicted()
        observation, residual = observation.renewed(predicted), working.values - predicted
        working, softening = observation.softened(schedule.working_noise_std)
        working = working.with_values((observation.values + residual).lerp(observation.values, softening))
        # 4: γ from the responses K x and their spread under v.
        shown = residual if track_evidence else residual.detach()
        variances, centre, memory = _updated(prior, schedule, observation, mean, shown, memory)
        if observation.traits.hole_depth:
            density = local_mean(penalty.in_planes(working.diagonal.detach()), HOLE_WINDOW, penalty.boundary)
            variances = variances.where(density > 1e-5 * density.mean((2, 3), keepdim=True), penalty.variances)
        # The caller may have turned gradients on since the last iteration.
        filters = prior.filters if torch.is_grad_enabled() else penalty.filters
        penalty = penalty._replace(filters=filters, variances=variances, centre=centre)
    mean = bounded_mean(observation, observation, penalty, last, image, LAST_ROUNDS)
    yield Iterate(within(mean.image, observation.bounds), observation, penalty, image, mean.steps, memory)


def evidence(observation: Observation, residual: Tensor, working_noise_std: float) -> Tensor:
    """``Aᵀ τ′ residual`` and the diagonal of ``Aᵀ τ′ A``, as ``(N, 2, H, W)``. For one frame, both are about 1."""
    operator, noise_std = observation.operator, observation.noise_std.clamp_min(working_noise_std)
    working, _ = observation.softened(working_noise_std)
    usual = operator.energies.view(-1, 1, 1, 1) / (operator.scale * noise_std).square()
    return torch.cat([operator.adjoint(residual * working.precision) * usual.rsqrt(), working.diagonal / usual], 1)


def _scaled(values: Tensor, slope: Tensor | None, power: int) -> Tensor:
    """Between the image's own scale and the one on which a prior sees it, whose steps have the size ``slope``."""
    return values if slope is None else values * slope**power


def _stabilised(
    prior: Prior, schedule: Schedule, observation: Observation, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """`Observation.stabilised_image`. Luma and chroma share the mean of the channels' slopes."""
    shown, slope = observation.stabilised_image(image, schedule.denoising_contrast)
    return shown, mixed(slope, np.full((3, 3), 1 / 3)) if prior.in_color and slope is not None else slope


def _first_penalty(prior: Prior, schedule: Schedule, observation: Observation, image: Tensor) -> Penalty:
    shown, slope = _stabilised(prior, schedule, observation, image)
    boundary = observation.operator.boundary
    variances = _scaled(prior.initial_variances(shown, boundary), slope, 2)
    return Penalty(prior.filters, variances, boundary, None, prior.in_color)


def _updated(
    prior: Prior, schedule: Schedule, observation: Observation, mean: Mean, residual: Tensor, memory: Any
) -> tuple[Tensor, Tensor | None, Any]:
    """The prior's next γ, its mean and its memory."""
    shown, slope = _stabilised(prior, schedule, observation, mean.image)
    estimate = Estimate(
        image=shown,
        pixel_variances=lambda: _scaled(mean.pixel_variances(), slope, -2),
        noise_std=observation.noise_std,
        operator=observation.operator,
        memory=memory,
        frames=observation.frames,
        evidence=lambda: evidence(*observation.stabilised_residual(residual), schedule.working_noise_std),
        traits=observation.traits,
        chroma=observation.chroma,
    )
    variances, memory = prior(estimate)
    centre = prior.centre(memory)
    return _scaled(variances, slope, 2), None if centre is None else _scaled(centre, slope, 1), memory
