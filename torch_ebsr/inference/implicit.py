"""The posterior mean, with gradients by implicit differentiation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backends import chosen_backend, solve, use_backend
from ..observations import Observation
from ..operators.boundary import extend
from ..operators.cg import Stopping
from ..operators.penalty import Penalty
from ..utils.devices import exact_on

# The backward solve starts from zero where the forward one is warm-started, so it gets this many times the steps.
# With the second factor, the gradient of a prior's weights still points the same way.
BACKWARD_STEP_FACTOR, ROUGH_STEP_FACTOR = 8, 2
_limit = ContextVar("the limit on a plane's gradient", default=0.0)


@contextmanager
def rough_gradients(limit: float) -> Iterator[None]:
    """Solves inside give gradients for training: in fewer steps, and clipped for each system on its own.

    ``limit`` is on the norm of the gradient of log γ. Without it, one patch in twenty outweighs all the others.
    """
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


class Mean(NamedTuple):
    """The posterior mean ``x`` and the CG steps. What costs time that not every caller needs to spend is a call."""

    image: Tensor
    steps: Tensor
    #: Returns ``v = 1 / diag(W)``.
    pixel_variances: Callable[[], Tensor]
    #: Returns ``A x``.
    predicted: Callable[[], Tensor]


def _windows(x: Tensor, boundary: str) -> Tensor:
    """The 3×3 neighbourhood of every pixel, as ``(N, 9, pixels)``."""
    return F.unfold(extend(x, (1, 1), (1, 1), boundary), 3)


class _Stationary(torch.autograd.Function):
    """Passes on a solution ``x`` of ``Aᵀ r + source − Kᵀ Γ⁻¹ K x = 0``, where ``r = τ (y − A x)``.

    For an incoming gradient ``g`` and ``λ = W⁻¹ g``, the gradients are those of λ times that left side, at fixed λ
    and ``x``. No CG step is recorded.
    """

    @staticmethod
    def forward(ctx: Any, observation: Observation, penalty: Penalty, stopping: Stopping, *tensors: Tensor) -> Tensor:
        """The tensors are ``x``, ``K``, γ, ``r`` and the source."""
        ctx.observation, ctx.penalty, ctx.limit = observation, penalty, _limit.get()
        stopping = stopping.times(ROUGH_STEP_FACTOR if ctx.limit else BACKWARD_STEP_FACTOR)
        ctx.stopping = stopping._replace(settled=0)  # A gradient is not measured in levels.
        ctx.backend = chosen_backend(tensors[0])
        ctx.save_for_backward(tensors[0])
        return tensors[0].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (image,), penalty = ctx.saved_tensors, ctx.penalty
        filters, variances = penalty[:2]
        no_data = ctx.observation.without_data()
        # The user calls this, outside the solver's own settings.
        with exact_on(gradient.device), use_backend(ctx.backend):
            multiplier = solve(no_data, penalty, ctx.stopping, source=gradient).image
            precisions, taps = variances.flatten(2).reciprocal(), filters.flatten(1).expand(len(image), -1, -1)
            first, second = (_windows(penalty.to_planes(x), penalty.boundary) for x in (multiplier, image))
            weighted_first, weighted_second = (-taps @ first).mul_(precisions), (taps @ second).mul_(precisions)
            if ctx.limit:
                coupled = max(no_data.operator.coupled, 3 if penalty.in_color else 1)
                sizes = (weighted_first * weighted_second / precisions).view(len(image) // coupled, -1).norm(dim=1)
                shares = (ctx.limit / sizes).clamp_max(1).repeat_interleave(coupled).view(-1, 1, 1)
                multiplier = multiplier * shares[..., None]
                first, weighted_first = first * shares, weighted_first * shares
            for_filters = (weighted_first @ second.mT - weighted_second @ first.mT).sum(0).view_as(filters)
            for_variances = weighted_first.mul_(weighted_second).neg_().view(variances.shape)
            for_residual = no_data.operator(multiplier) if ctx.needs_input_grad[6] else None
        return None, None, None, None, for_filters, for_variances, for_residual, multiplier


def posterior_mean(
    observation: Observation, penalty: Penalty, stopping: Stopping, start: Tensor, source: Tensor | None = None
) -> Mean:
    """Solve ``W x = Aᵀ τ y + source``, or under a penalty with a centre that equation for the difference from it.

    A graph is recorded only where an input asks for one.
    """
    operator, centre = observation.operator, penalty.centre
    if centre is not None:
        shift = operator(centre)
        shifted = observation.with_values(observation.values - shift)
        mean = posterior_mean(shifted, penalty._replace(centre=None), stopping, start - centre, source)
        return mean._replace(image=mean.image + centre, predicted=lambda: mean.predicted() + shift)
    image, pixel_variances, steps, known = solve(observation, penalty, stopping, start, source)
    if torch.is_grad_enabled():
        predicted, source = operator(image), torch.zeros_like(image) if source is None else source
        residual = observation.precision * (observation.values - predicted)
        if predicted.requires_grad:  # The operator itself is being trained.
            source = source + operator.adjoint(residual.detach())
        inputs = (penalty.filters, penalty.variances, residual, source)
        if any(tensor.requires_grad for tensor in inputs):
            image = _Stationary.apply(observation, penalty, stopping, image, *inputs)
            rest = penalty.in_planes(observation.diagonal)
            return Mean(image, steps, lambda: 1 / (penalty.diagonal() + rest), lambda: operator(image))
    return Mean(image, steps, lambda: pixel_variances, lambda: operator(image) if known is None else known)
