"""Exact draws from a Gaussian with precision ``W``, by one solve each."""

import torch
from torch import Tensor

from ..backends import Solved, solve
from ..observations import Observation
from ..operators import FilterBank
from ..operators.cg import Stopping
from ..operators.penalty import Penalty

# A draw starts from zero, and must converge in the smooth directions too, where most of its variance is.
SAMPLING = Stopping(steps=200, tolerance=1e-3)
# Under other operators than a blur, and in holes, nothing less settles it.
FINISHING = Stopping(steps=400, tolerance=1e-3, factored=True)
# On clean input that takes hundreds of steps. A solve as if the noise were at least this level settles the smooth
# directions first, and leaves the exact solve only the stiff ones.
SOFT_NOISE_STD, SOFT_SOLVE, EXACT_SOLVE = 1.5, Stopping(steps=30, tolerance=1e-2), Stopping(steps=36, tolerance=3e-3)


def draw(
    observation: Observation,
    penalty: Penalty,
    data_noise: Tensor,
    filter_noise: Tensor,
    stopping: Stopping = SAMPLING,
    start: Tensor | None = None,
    quick: bool = False,
) -> Solved:
    """Solve ``W s = Aᵀ (τ y + √τ ε₀) + Σ_l K_lᵀ (ε_l / √γ_l)``, whose covariance is ``W⁻¹``.

    The white noises ε are ``(N, R, h, w)`` and ``(N, R, L, H, W)``, and the ``R`` draws ``(N, R, H, W)``. ``quick``
    replaces ``stopping`` and ``start`` by two short solves, which on the cleanest input leave a draw wrong by up to a
    tenth of its size, and its variance by about 1%.
    """
    deviations = torch.where(observation.precision > 0, observation.precision.rsqrt(), 0)
    perturbed = observation.with_values(observation.values.addcmul(data_noise, deviations))
    responses = filter_noise * penalty.variances.rsqrt().unsqueeze(1)
    source = FilterBank(penalty.filters, penalty.boundary).adjoint(responses.flatten(0, 1))
    source = penalty.from_planes(source.reshape(*responses.shape[:2], *source.shape[2:]))
    if observation.traits.is_general or observation.traits.hole_depth:
        stopping = FINISHING
    elif quick:
        soft, stopping = perturbed.softened(SOFT_NOISE_STD)[0], EXACT_SOLVE
        start = solve(soft, penalty, SOFT_SOLVE, source=source).image
    return solve(perturbed, penalty, stopping, start, source)
