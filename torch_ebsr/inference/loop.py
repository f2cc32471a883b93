"""The empirical Bayes loop."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..observations import Frame, Observation
from ..operators.cg import Stopping
from ..priors import Estimate, Prior
from .implicit import posterior_mean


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


def infer(
    observation: Observation, prior: Prior, stopping: Stopping, iterations: int, *, track_evidence: bool = True
) -> Iterator[Iterate]:
    """Alternate between the posterior mean of ``x`` and the filter variances γ.

    With little noise ``W`` is stiff, and CG crawls. So all solves but the last use a lower precision τ′ and aim at
    ``y′ = y + (1 − τ′/τ)(y′ − A x)``. That is the method of multipliers, and its fixed point is the mean under τ.

    Without ``track_evidence`` no gradient passes through `evidence`, which makes training quicker.
    """
    image, target = observation.first_guess(), observation.values
    variances, memory, centre = prior.initial_variances(image, observation.backend.boundary), None, None
    soft, _ = observation.backend.softened(prior.working_noise_std)
    for _ in range(iterations - 1):
        # 1, 2: v = 1 / diag(W), then W x = τ′ Aᵀ y′ by conjugate gradients, warm-started and preconditioned by v.
        mean, pixel_variances, steps = posterior_mean(soft, prior.filters, variances, target, image, stopping, centre)
        yield Iterate(mean, variances, observation.noise_std, image, steps, observation, centre)
        image = mean
        # 3: the data term.
        predicted = observation.backend.predict(image)
        observation = observation.renewed(predicted)
        soft, softening = observation.backend.softened(prior.working_noise_std)
        misfit = target - predicted
        target = observation.values.addcmul(1 - softening, misfit)
        # 4: γ from the responses K x and their spread under v.
        misfit = misfit if track_evidence else misfit.detach()
        shown = partial(evidence, soft, misfit, observation.noise_std.clamp_min(prior.working_noise_std))
        seen = (observation.noise_std, observation.backend, memory, observation.frames, shown)
        variances, memory = prior(Estimate(image, pixel_variances, *seen))
        centre = prior.centre(memory)
    last, data = stopping.times(prior.last_step_factor), observation.values
    mean, _, steps = posterior_mean(observation.backend, prior.filters, variances, data, image, last, centre)
    yield Iterate(mean, variances, observation.noise_std, image, steps, observation, centre)


def empirical_bayes(
    observed: Tensor, noise_std: Tensor, backend: Backend, prior: Prior, stopping: Stopping, iterations: int
) -> Iterator[Iterate]:
    """`infer` for one `Frame`."""
    return infer(Frame(observed, backend, noise_std), prior, stopping, iterations)
