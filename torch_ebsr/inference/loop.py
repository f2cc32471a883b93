"""The empirical Bayes loop."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..backends import Backend
from ..cg import Stopping
from ..interpolation import interpolate
from ..priors import Estimate, Prior
from .implicit import posterior_mean


class Iterate(NamedTuple):
    """The posterior mean after one iteration, the γ and σ that gave it, the mean before it, and the CG steps taken."""

    image: Tensor
    variances: Tensor
    noise_std: Tensor
    previous: Tensor
    steps: Tensor


def empirical_bayes(
    observed: Tensor, noise_std: Tensor, backend: Backend, prior: Prior, stopping: Stopping, iterations: int
) -> Iterator[Iterate]:
    """Alternate between the posterior mean of ``x`` and the filter variances γ.

    ``observed`` (y) is ``(N, 1, h, w)``. The noise level is settled beforehand, and ``backend`` holds its precision τ.

    With little noise ``W`` is stiff, and CG crawls. So all solves but the last use a lower precision τ′ and aim at
    ``y′ = y + (1 − τ′/τ)(y′ − A x)``. That is the method of multipliers, and its fixed point is the mean under τ.
    """
    softening = 1 / (backend.noise_precision * prior.working_noise_std**2).clamp_min(1)
    soft, target = backend.scaled(softening), observed
    image = interpolate(observed, backend.taps, backend.boundary)
    variances, memory = prior.initial_variances(image, backend.boundary), None
    for _ in range(iterations - 1):
        # 1, 2: v = 1 / diag(W), then W x = τ′ Aᵀ y′ by conjugate gradients, warm-started and preconditioned by v.
        mean, pixel_variances, steps = posterior_mean(soft, prior.filters, variances, target, image, stopping)
        yield Iterate(mean, variances, noise_std, image, steps)
        image = mean
        # 3: the data term.
        target = observed + (1 - softening) * (target - backend.blur(image))
        # 4: γ from the responses K x and their spread under v.
        variances, memory = prior(Estimate(image, pixel_variances, noise_std, backend, memory))
    mean, _, steps = posterior_mean(
        backend, prior.filters, variances, observed, image, stopping.times(prior.last_step_factor)
    )
    yield Iterate(mean, variances, noise_std, image, steps)
