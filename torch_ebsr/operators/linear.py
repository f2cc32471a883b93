"""`LinearOperator`: any ``A`` that a user can apply and transpose."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..utils import checks

# The adjoint's test allows this relative error. Interpolation, as in a projector, makes some pairs a little inexact.
ADJOINT_TOLERANCE = 0.02


def real_numbers(y: Tensor) -> Tensor:
    """``(N, ...)`` data as ``(N, M)`` real numbers. A complex value is two of them."""
    return (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y).reshape(len(y), -1)


def from_real_numbers(numbers: Tensor, like: Tensor) -> Tensor:
    """The inverse of `real_numbers`, for data with the shape and the kind of ``like``."""
    data = torch.view_as_complex(numbers.reshape(len(like), -1, 2).contiguous()) if like.is_complex() else numbers
    return data.reshape(like.shape)


class _Explicit(torch.autograd.Function):
    """Zeros whose gradient is ``adjoint``, so that a map needs no autograd of its own."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, like: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient), None, None


def _applied(apply: Callable[[Tensor], Tensor], transposed: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    result = apply(x.detach())
    is_tracked = x.requires_grad and torch.is_grad_enabled()
    return result + _Explicit.apply(x, result.detach(), transposed) if is_tracked else result


class LinearOperator:
    """A linear map from real images to data, for ``EBSRSolver(operator=...)``.

    Both functions take and return a whole batch. They need not be differentiable, because each is the other's
    gradient. If they are, gradients also reach any parameters that they use.

    Args:
        forward: Takes images ``(N, *shape)`` to data ``(N, ...)`` of any shape, which may be complex.
        adjoint: Its transpose, or for complex data its conjugate transpose, of which the real part is used.
        shape: Of one image: ``(H, W)``, ``(C, H, W)``, or with more axes before those, as for a volume. ``(3, H, W)``
            is RGB. In any other shape, the prior sees each plane of ``H × W`` pixels as a grey image.

    Example:
        >>> import torch
        >>> halves = LinearOperator(lambda x: x[..., ::2], lambda y: torch.kron(y, torch.tensor([1.0, 0])), (1, 8, 8))
        >>> halves(torch.ones(4, 1, 8, 8)).shape
        torch.Size([4, 1, 8, 4])
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], shape: Sequence[int]
    ) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be functions of a tensor")
        if not isinstance(shape, Sequence) or len(shape) < 2:
            raise ValueError(f"shape must be that of one image, such as (3, 256, 256), got {shape!r}")
        self._forward, self._adjoint = forward, adjoint
        self.shape = tuple(checks.whole_number("each side of shape", side, 1) for side in shape)

    def __repr__(self) -> str:
        return f"LinearOperator(shape={self.shape})"

    def _real_adjoint(self, y: Tensor) -> Tensor:
        x = self._adjoint(y)
        if not isinstance(x, Tensor) or x.shape != (len(y), *self.shape):
            got = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"the operator's adjoint must return images of shape {(len(y), *self.shape)}, got {got}")
        return x.real

    def __call__(self, x: Tensor) -> Tensor:
        """The data ``A x`` of images ``(N, *shape)``."""
        if x.shape[1:] != self.shape:
            raise ValueError(f"the operator takes a batch of images of shape {self.shape}, got {tuple(x.shape)}")
        return _applied(self._forward, self._real_adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """The images ``Aᵀ y`` of data ``(N, ...)``."""
        return _applied(self._real_adjoint, self._forward, y)

    @torch.no_grad()
    def check(self, x: Tensor) -> None:
        """Raise a `ValueError` unless the map is linear and has its adjoint, judging by the random images ``x``."""
        other = x.flip(-1).roll(1, -2)
        y, second, both = (self(images) for images in (x, other, 2 * x - other))
        size = float(y.norm())
        if not 0 < size < float("inf"):
            raise ValueError("the operator gives only zeros, or NaN or infinity, for a random image")
        if float((2 * y - second - both).norm()) > ADJOINT_TOLERANCE * size:
            raise ValueError("the operator is not linear: A(2 u − v) differs from 2 A(u) − A(v). It must add no noise")
        # Against ``A x`` itself, a wrong adjoint cannot hide among the random terms of the products.
        back = self.adjoint(y)
        for images, data in ((x, y), (back, self(back))):
            there, here = float((real_numbers(data) * real_numbers(y)).sum()), float((images * back).sum())
            if not abs(there - here) <= ADJOINT_TOLERANCE * abs(there):
                raise ValueError(
                    f"the operator's adjoint is wrong: ⟨A x, y⟩ is {there:.4g}, but ⟨x, Aᵀ y⟩ is {here:.4g}. "
                    "It must be the transpose of forward, with the same scaling, and not its inverse"
                )


def fourier_sampling(kept: Tensor, shape: Sequence[int]) -> LinearOperator:
    """The unitary Fourier transform of each plane, with zeros where ``kept``, which broadcasts to it, is false."""
    return LinearOperator(
        lambda x: torch.fft.fft2(x, norm="ortho") * kept.to(x.device),
        lambda y: torch.fft.ifft2(y * kept.to(y.device), norm="ortho"),
        shape,
    )
