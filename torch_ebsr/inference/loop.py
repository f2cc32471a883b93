"""The empirical Bayes loop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..observations import Frame, Observation
from ..observations.base import Bounds
from ..operators.cg import Stopping
from ..operators.kernels import echoes
from ..priors import Estimate, Prior
from .bounds import bounded_mean

# Under bounds, each solve takes these rounds and closing rounds to find the pixels that touch them.
ROUNDS, LAST_ROUNDS = (2, 0), (4, 3)


class Iterate(NamedTuple):
    """The posterior mean after one iteration, the γ and σ that gave it, the mean before it, and the CG steps taken."""

    image: Tensor
    variances: Tensor
    noise_std: Tensor
    previous: Tensor
    steps: Tensor
    #: The `Observation` that this iteration solved for.
    observation: Any = None
    #: `Prior.centre`.
    centre: Tensor | None = None


def evidence(backend: Backend, misfit: Tensor, noise_std: Tensor) -> Tensor:
    """``Aᵀ τ misfit`` and the diagonal of ``Aᵀ τ A``, as ``(N, 2, H, W)``. For one frame's noise, both are about 1."""
    taps = backend.taps
    usual = (taps.energies(misfit) / taps.scale**2).view(-1, 1, 1, 1) / noise_std.square()
    pull = backend.blur.adjoint(misfit * backend.noise_precision)
    return torch.cat([pull * usual.rsqrt(), backend.data_diagonal / usual], 1)


def _stretched(values: Tensor, stretch: Tensor | None, power: int) -> Tensor:
    return values if stretch is None else values * stretch**power


def _evened(pixel_variances: Callable[[], Tensor], stretch: Tensor | None) -> Tensor:
    return _stretched(pixel_variances(), stretch, -2)


def _within(image: Tensor, bounds: Bounds | None) -> Tensor:
    return image if bounds is None else image.clamp(*bounds)


def _adjusted(observation: Observation, image: Tensor) -> Tensor:
    """What lies beyond a bound stays there, which keeps it tied in the next solve."""
    within = _within(image, observation.bounds)
    adjusted = observation.adjusted(within)
    return image if adjusted is within else adjusted.where(within == image, image)


def infer(
    observation: Observation, prior: Prior, stopping: Stopping, iterations: int, *, track_evidence: bool = True
) -> Iterator[Iterate]:
    """Alternate between the posterior mean of ``x`` and the filter variances γ.

    With little noise ``W`` is stiff, and CG crawls. So all solves but the last use a lower precision τ′ and aim at
    ``y′ = y + (1 − τ′/τ)(y′ − A x)``. That is the method of multipliers, and its fixed point is the mean under τ.

    Without ``track_evidence`` no gradient passes through `evidence`, which makes training quicker.
    """
    target, bounds = observation.values, observation.bounds
    image = _within(observation.first_guess(), bounds)
    even_image, stretch = observation.evened_image(image, prior.denoising_contrast)
    variances = _stretched(prior.initial_variances(even_image, observation.backend.boundary), stretch, 2)
    filters, memory, centre = prior.filters, None, None
    soft, _ = observation.softened(prior.working_noise_std)
    own = prior.stopping(stopping, observation.backend.taps)
    # The pull of a bound inflates the first residual, and echoes from beyond an open boundary hardly show in it.
    is_plain = bounds is None and not (observation.backend.boundary == "open" and echoes(observation.backend.taps))
    stopping = own if is_plain else own._replace(tolerance=stopping.tolerance)
    first = stopping._replace(steps=math.ceil(stopping.steps * prior.first_step_share)) if is_plain else stopping
    for done in range(iterations - 1):
        # 1, 2: v = 1 / diag(W), then W x = τ′ Aᵀ y′ by conjugate gradients, warm-started and preconditioned.
        system = (prior.prepared(soft), filters, variances, target)
        mean, pixel_variances, steps = bounded_mean(
            *system, image, stopping if done else first, centre, bounds, *ROUNDS
        )
        mean = _adjusted(observation, mean)
        yield Iterate(_within(mean, bounds), variances, observation.noise_std, image, steps, observation, centre)
        image = mean
        if torch.is_grad_enabled():  # The caller may have turned gradients on since the last iteration.
            filters = prior.filters
        # 3: the data term.
        predicted = observation.backend.predict(image)
        observation = observation.renewed(predicted)
        soft, softening = observation.softened(prior.working_noise_std)
        misfit = target - predicted
        target = observation.values.addcmul(1 - softening, misfit)
        # 4: γ from the responses K x and their spread under v.
        even = observation.evened_misfit(misfit if track_evidence else misfit.detach(), prior.working_noise_std)
        shown = partial(evidence, *even, observation.noise_std.clamp_min(prior.working_noise_std))
        seen = (observation.noise_std, observation.backend, memory, observation.frames, shown)
        even_image, stretch = observation.evened_image(image, prior.denoising_contrast)
        variances, memory = prior(Estimate(even_image, partial(_evened, pixel_variances, stretch), *seen))
        variances, centre = _stretched(variances, stretch, 2), prior.centre(memory)
        centre = None if centre is None else _stretched(centre, stretch, 1)
    system = (prior.prepared(observation.backend), filters, variances, observation.values)
    last = stopping.times(prior.last_step_factor if bounds is None else 1)
    mean, _, steps = bounded_mean(*system, image, last, centre, bounds, *LAST_ROUNDS)
    yield Iterate(
        _within(_adjusted(observation, mean), bounds),
        variances,
        observation.noise_std,
        image,
        steps,
        observation,
        centre,
    )


def empirical_bayes(
    observed: Tensor, noise_std: Tensor, backend: Backend, prior: Prior, stopping: Stopping, iterations: int
) -> Iterator[Iterate]:
    """`infer` for one `Frame`."""
    return infer(Frame(observed, backend, noise_std), prior, stopping, iterations)
