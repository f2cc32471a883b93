"""Gibbs sampling under the scale-mixture prior, with the mixture components as auxiliary variables."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..backends import Solved
from ..observations import MIN_NOISE_STD, Observation
from ..operators.cg import Stopping
from ..operators.kernels import place_kernel
from ..operators.penalty import Penalty
from ..operators.reduction import Reduction
from ..priors import MixturePrior
from ..priors.schedule import Schedule
from .loop import Iterate
from .sampling import draw

# When the prior is sampled, a frame of this width is held in place. Without it the prior is improper.
FRAME = 2
FRAME_PRECISION = 4.0
PRIOR_SAMPLING = Stopping(steps=150, tolerance=1e-3)


def _sweep(
    prior: MixturePrior,
    observation: Observation,
    image: Tensor,
    stopping: Stopping,
    generator: torch.Generator,
    shared: bool,
) -> tuple[Solved, Penalty]:
    """Draw γ given ``x``, then ``x`` given γ. With ``shared``, all planes use the same random numbers."""
    count = 1 if shared else len(image)
    shape = (count, len(prior.raw_filters), *image.shape[2:])
    uniform = image.new_empty(shape).uniform_(generator=generator)
    boundary = observation.operator.boundary
    penalty = Penalty(prior.filters, prior.draw_variances(image, boundary, uniform), boundary)
    data_noise = image.new_empty(count, *observation.values.shape[1:]).normal_(generator=generator)
    filter_noise = uniform.normal_(generator=generator).unsqueeze(1)
    return draw(observation, penalty, data_noise, filter_noise, stopping, image), penalty


@torch.no_grad()
def sample_prior(prior: MixturePrior, start: Tensor, sweeps: int, generator: torch.Generator) -> Tensor:
    """Run the prior's chain from ``(N, 1, H, W)``, given the outer `FRAME` pixels."""
    precision = torch.full_like(start, FRAME_PRECISION)
    precision[..., FRAME:-FRAME, FRAME:-FRAME] = 0
    frame = Observation(start, Reduction(place_kernel("none", 1), "symmetric", start), precision, precision.rsqrt())
    image = start
    for _ in range(sweeps):
        image = _sweep(prior, frame, image, PRIOR_SAMPLING, generator, shared=False)[0].image
    return image


def gibbs_mean(
    observation: Observation,
    prior: MixturePrior,
    schedule: Schedule,
    *,
    burn_in: int,
    sample_noise: bool,
    seed: int,
) -> Iterator[Iterate]:
    """Sweep over γ, ``x`` and τ, and yield the running means of ``x`` and of σ.

    Each iteration of the schedule is one sweep, and σ starts at the observation's. Under the Jeffreys hyperprior, τ
    given ``x`` is ``χ²_n / ‖y − A x‖²``. All planes share their random numbers, so none depends on its batch mates.
    """
    observed, noise_std = observation.values, observation.noise_std
    generator = torch.Generator(observed.device).manual_seed(seed)
    weights = (observation.precision * noise_std.square()).expand_as(observed)
    image = mean = observation.first_guess()
    level = mean_level = noise_std
    for sweep, stopping in enumerate(schedule._replace(last_factor=1).stoppings(observation)):
        current = replace(observation, precision=observation.precision * (noise_std / level).square())
        (image, _, steps, _), penalty = _sweep(prior, current, image, stopping, generator, shared=True)
        if sample_noise:
            misfit = (weights * (observed - observation.operator(image)).square()).sum((2, 3), keepdim=True)
            chi_square = (weights * torch.empty_like(weights[:1]).normal_(generator=generator).square()).sum(
                (2, 3), keepdim=True
            )
            level = (misfit / chi_square).sqrt().clamp_min(MIN_NOISE_STD)
        share = 1 / max(sweep - burn_in + 1, 1)
        previous, mean, mean_level = mean, mean.lerp(image, share), mean_level.lerp(level, share)
        yield Iterate(mean, replace(observation, noise_std=mean_level), penalty, previous, steps)
