"""Which backend does the arithmetic. Each is a module with the functions of `plain`, and gives the same results."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.penalty import Penalty
from ..utils.tensors import has_values
from . import accelerator, plain
from .flops import counted

BACKENDS = ("auto", "torch", "fused", "accelerator")
_asked = ContextVar("the backend that was asked for", default="auto")


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Inside, this thread's solves and networks run on the backend of this name."""
    token = _asked.set(name)
    try:
        yield
    finally:
        _asked.reset(token)


@cache
def _fused() -> ModuleType | ImportError:
    try:
        from .fused import solve
    except ImportError as error:
        return error
    return solve


def chosen_backend(like: Tensor) -> str:
    """The backend for tensors with the device and dtype of ``like``.

    ``"auto"`` leaves float64 to torch, so that a second set of kernels is compiled only on request. Off the
    CPU, ``"torch"`` is ``"accelerator"``.
    """
    name, on_host = _asked.get(), like.device.type == "cpu" and has_values(like)
    if name == "accelerator" or (name != "fused" and like.device.type != "cpu"):
        return "accelerator"
    if name == "torch" or (name == "auto" and not (on_host and like.dtype == torch.float32)):
        return "torch"
    if not on_host:
        raise ValueError(f"backend 'fused' runs on the CPU only, but the input is on {like.device}: use 'auto'")
    if not isinstance(error := _fused(), ImportError):
        return "fused"
    if name == "fused":
        raise ImportError(f"backend 'fused' needs Numba, which the extra 'fast' installs: {error}") from error
    return "torch"


def _module(like: Tensor) -> Any:
    name = chosen_backend(like)
    return _fused() if name == "fused" else accelerator if name == "accelerator" else plain


def solve(
    observation: Observation,
    penalty: Penalty,
    stopping: Stopping,
    start: Tensor | None = None,
    source: Tensor | None = None,
) -> plain.Solved:
    """Solve ``(Aᵀ τ A + Kᵀ Γ⁻¹ K) x = Aᵀ τ y + source`` by conjugate gradients from ``start``, recording no graph.

    ``y``, ``start`` and ``source`` hold ``R`` right-hand sides on their second axis, and None is zero. The penalty's
    centre is not read. The first residual is formed from ``y − A start``, because the difference of the two products
    with ``Aᵀ τ`` loses too many digits in float32.
    """
    with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
        if penalty.in_color:
            is_plain = penalty.ties is not None or chosen_backend(observation.values) != "accelerator"
            return (plain if is_plain else accelerator).solve(observation, penalty, stopping, start, source)
        penalty = penalty.with_ties_as_filter()
        return counted(_module(observation.values).solve, observation, penalty, stopping, start, source)


def response_energy(filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor, boundary: str) -> Tensor:
    """``a_l (K_l x)² + b_l (K_l∘K_l) v + c_l``, where ``a``, ``b`` and ``c`` are the rows of ``weights``."""
    return _module(image).response_energy(filters, image, pixel_variances, weights, boundary)
