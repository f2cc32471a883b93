"""The posterior mean, with gradients by implicit differentiation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backends import Backend
from ..operators.boundary import extend
from ..operators.cg import Stopping
from ..utils.devices import exact_on

# The backward solve starts from zero where the forward one is warm-started, so it gets this many times the steps.
BACKWARD_STEP_FACTOR = 8


def _windows(x: Tensor, boundary: str) -> Tensor:
    """The 3×3 neighbourhood of every pixel, as ``(N, 9, pixels)``."""
    return F.unfold(extend(x, (1, 1), (1, 1), boundary), 3)


class _Stationary(torch.autograd.Function):
    """Passes on a solution ``x`` of ``W x = Aᵀ τ y``, with the gradients that the equation implies.

    For an incoming gradient ``g`` and ``λ = W⁻¹ g``, they are the gradients of ``λ · (Aᵀ τ y − W x)`` at fixed
    ``λ`` and ``x``. No CG step is recorded.
    """

    @staticmethod
    def forward(ctx: Any, backend: Backend, stopping: Stopping, image: Tensor, *inputs: Tensor) -> Tensor:
        ctx.backend = backend
        ctx.stopping = stopping.times(BACKWARD_STEP_FACTOR)
        ctx.save_for_backward(image, *inputs)
        return image.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        # The user calls this, outside the solver's own settings.
        with exact_on(gradient.device):
            return _Stationary._gradients(ctx, gradient)

    @staticmethod
    def _gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        backend = ctx.backend
        image, _, filters, variances, observed, precision, *kernels = (tensor.detach() for tensor in ctx.saved_tensors)
        multiplier = backend.solve(filters, variances, ctx.stopping, source=gradient).image
        precisions, taps = variances.flatten(2).reciprocal(), filters.flatten(1).expand(len(image), -1, -1)
        first, second = (_windows(x, backend.boundary) for x in (multiplier, image))
        weighted_first, weighted_second = (-taps @ first).mul_(precisions), (taps @ second).mul_(precisions)
        for_filters = (weighted_first @ second.mT - weighted_second @ first.mT).sum(0).view_as(filters)
        for_variances = weighted_first.mul_(weighted_second).neg_().view(variances.shape)
        for_observed = for_precision = None
        if any(ctx.needs_input_grad[6:8]):
            blurred = backend.blur(multiplier)
            for_observed, for_precision = blurred * precision, blurred * (observed - backend.blur(image))
        for_kernels = []
        if kernels:
            with torch.enable_grad():
                blur = backend.operator(replace(backend.taps, tracked=kernels[0].requires_grad_()))
                term = (blur(multiplier) * precision * (observed - blur(image))).sum()
            for_kernels = [torch.autograd.grad(term, kernels[0])[0]]
        return None, None, None, multiplier, for_filters, for_variances, for_observed, for_precision, *for_kernels


def posterior_mean(
    backend: Backend,
    filters: Tensor,
    variances: Tensor,
    observed: Tensor,
    start: Tensor,
    stopping: Stopping,
    centre: Tensor | None = None,
    source: Tensor | None = None,
) -> tuple[Tensor, Callable[[], Tensor], Tensor]:
    """Solve ``W x = Aᵀ τ y + source``, and return ``x``, a function for ``v``, and the CG steps.

    Under a prior whose mean is ``centre``, that equation holds for the difference from it. A graph is recorded only
    where an input asks for one.
    """
    if centre is not None:
        shifted = (observed - backend.predict(centre), start - centre)
        difference, pixel_variances, steps = posterior_mean(
            backend, filters, variances, *shifted, stopping, None, source
        )
        return difference + centre, pixel_variances, steps
    solved = backend.solve(filters, variances, stopping, observed=observed, source=source, start=start)
    kernels = [] if backend.taps.tracked is None else [backend.taps.tracked]
    inputs = (
        solved.image if source is None else source,
        filters,
        variances,
        observed,
        backend.noise_precision,
        *kernels,
    )
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        return solved.image, lambda: solved.pixel_variances, solved.steps
    image = _Stationary.apply(backend, stopping, solved.image, *inputs)
    return image, lambda: backend.pixel_variances(filters, variances), solved.steps
