"""The operators of the protocols that lose pixels, colours or frequencies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators import LinearOperator
from ...operators.boundary import middle
from ...operators.linear import fourier_sampling
from ...operators.mosaic import mosaic_mask

Shape = tuple[int, int, int]
# The share of the columns, around the zero frequency, that is always measured. It is fastMRI's for a fourfold saving.
CENTRAL_LINES = 0.08


class Masking(LinearOperator):
    """Keeps the values at which ``mask`` is true, and sets the others to zero."""

    def __init__(self, mask: Tensor, shape: Shape) -> None:
        self.mask = mask[None]
        super().__init__(self._masked, self._masked, shape=shape)

    def _masked(self, x: Tensor) -> Tensor:
        return x * self.mask.to(x.device)


def _random_pixels(shape: Shape, missing: float, random: np.random.Generator) -> LinearOperator:
    return Masking(torch.from_numpy(random.random((1, *shape[1:])) >= missing), shape)


def _box(shape: Shape, missing: float, _: np.random.Generator) -> LinearOperator:
    mask = torch.ones(1, *shape[1:], dtype=torch.bool)
    middle(mask, [round(side * math.sqrt(missing)) for side in shape[1:]]).fill_(False)
    return Masking(mask, shape)


def _bayer(shape: Shape, _: float, __: np.random.Generator) -> LinearOperator:
    if shape[0] != 3:
        raise ValueError(f"a mosaic is made from three colours, and the image has {shape[0]} channels")
    return Masking(mosaic_mask("RGGB", torch.empty(shape)).contiguous(), shape)


def _fourier_lines(shape: Shape, missing: float, random: np.random.Generator) -> LinearOperator:
    """Whole columns of each channel's unitary Fourier transform: the central ones, and others at random."""
    central = np.abs(np.fft.fftfreq(shape[2])) <= min(CENTRAL_LINES, 1 - missing) / 2
    ranks = np.where(central, -1, random.random(shape[2])).argsort().argsort()
    return fourier_sampling(torch.from_numpy(central | (ranks < round((1 - missing) * shape[2]))), shape)


#: By the protocol's name. Each gets the image's shape, the share that is missing and a generator.
OPERATORS: dict[str, Callable[[Shape, float, np.random.Generator], LinearOperator]] = {
    "inpaint": _random_pixels,
    "box": _box,
    "mosaic": _bayer,
    "fourier": _fourier_lines,
}


def own_operator(given: Any, shape: Shape) -> LinearOperator:
    """A user's operator, a linear physics of deepinv, or a function that makes either for a ``shape``."""
    made = given if hasattr(given, "adjoint") or hasattr(given, "A_adjoint") else given(shape)
    if hasattr(made, "A_adjoint"):
        return LinearOperator(made.A, made.A_adjoint, shape=shape)
    if not isinstance(made, LinearOperator):
        raise ValueError(f"a protocol needs a LinearOperator, got a {type(made).__name__}")
    if (1, *made.shape) == shape:
        return LinearOperator(lambda x: made(x[:, 0]), lambda y: made.adjoint(y)[:, None], shape=shape)
    if made.shape != shape:
        raise ValueError(f"the operator takes images of shape {made.shape}, and this one has {shape}")
    return made
