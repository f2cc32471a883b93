"""Telling torch's `FlopCounterMode` what a solve costs.

The counter sees only matrix products and convolutions. It would miss a compiled solve, and the stencil of the others.
So a solve is hidden from it and reported as a whole, with the same count in every backend.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes, _get_current_dispatch_mode_stack

from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.kernels import separate
from ..operators.penalty import TAP_PAIRS, Penalty
from ..operators.reduction import Reduction
from ..operators.sampling import SUPPORT
from ..utils.tensors import has_values
from .plain import Solved

# Multiply-adds for each pixel in one CG step: the stencil's 25, and six for the vectors.
STEP_PRODUCTS = 31


def counts_flops() -> bool:
    """Whether a `FlopCounterMode` is active."""
    return any(type(mode).__module__ == "torch.utils.flop_counter" for mode in _get_current_dispatch_mode_stack())


def is_watched(*tensors: Tensor) -> bool:
    """Whether autograd or a FLOP counter must see the operations on these tensors, so that none may be compiled."""
    return counts_flops() or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def _blur_products(operator: Reduction) -> int:
    """The multiply-adds of ``A`` for one plane, in two passes where the kernel is separable."""
    taps, (height, width) = operator.blur_taps, operator.blur_size
    rows, columns = taps.weights.shape[1:]
    each = rows * taps.scale + columns if separate(taps.weights[0], 1e-7) else rows * columns
    return each * height * width + (SUPPORT**2 * operator.sampling.shape.numel() if operator.sampling else 0)


def counted(
    solve: Callable[..., Solved], observation: Observation, penalty: Penalty, stopping: Stopping, *sides: Tensor | None
) -> Solved:
    """Call a backend's ``solve``. The counter is left to see for itself what it can of an operator that is no blur."""
    if not counts_flops() or not isinstance(observation.operator, Reduction):
        return solve(observation, penalty, stopping, *sides)
    with _disable_current_modes():
        solved = solve(observation, penalty, stopping, *sides)
        taken = int(solved.steps.sum()) if has_values(solved.steps) else stopping.steps * solved.steps.numel()
    step = STEP_PRODUCTS * penalty.variances[0, 0].numel() + 2 * _blur_products(observation.operator)
    # The first residual costs as much as a step. A product of tensors without values carries the count.
    products = len(TAP_PAIRS) * penalty.variances.numel() + (taken + solved.steps.numel()) * step
    row = torch.empty(1, products, device="meta")
    row.mm(row.T)
    return solved._replace(predicted=None)
