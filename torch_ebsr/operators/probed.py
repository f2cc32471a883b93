"""A `LinearOperator` as the solve needs it. What a blur knows of itself is found here by random probes."""

import math
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..utils.devices import may_read
from ..utils.tensors import joined
from .base import Operator
from .filters import local_mean
from .kernels import Array, as_tensor
from .linear import LinearOperator, from_real_numbers, real_numbers
from .penalty import OFFSETS

PROBES = 8
# The side of the window over which the probes' noise is averaged away.
WINDOW = 9


def signs(seed: int, like: Tensor) -> Tensor:
    """Random ±1 in the shape of ``like``, the same for each entry of its first axis."""
    bits = np.random.default_rng(seed).integers(2, size=like.shape[1:], dtype=np.int8)
    return as_tensor(2 * bits - 1, like).expand_as(like)


class Probed(Operator):
    """The operator divided by its `gain`, so that its data have the units of the image, as those of a blur have.

    Each image's real numbers are dealt out among its planes, in rows as wide as the image. ``like`` is a batch of data.
    """

    def __init__(self, linear: LinearOperator, like: Tensor) -> None:
        self.linear, self.like, self.count = linear, like.detach(), len(like)
        *leading, self.height, self.width = linear.shape
        self.coupled, self.numbers = math.prod(leading), real_numbers(like).shape[1]
        self.rows = math.ceil(self.numbers / (self.coupled * self.width))
        with torch.no_grad():
            flat = real_numbers(self.like).new_ones(self.count, *linear.shape)
            responses = [real_numbers(linear(signs(seed, flat))) for seed in range(PROBES // 2)]
            squares = torch.stack(responses).square_().mean(0)
            level = real_numbers(linear(flat)).square().sum(1)
            # Signs alone can cancel in every probe, as in a row that adds two pixels.
            uneven = flat * as_tensor(np.random.default_rng(0).standard_normal(linear.shape), flat)
            reach = squares + real_numbers(linear(uneven)).square()
        #: ``(N, M)``: false for the values that a mask has zeroed, which no image changes.
        self.is_used = reach > 1e-10 * reach.mean(1, keepdim=True)
        used, energy = self.is_used.sum(1).clamp_min(1), squares.sum(1).clamp_min(1e-30)
        #: ``(N,)``: the usual size of the data of a flat image of 1, or of a row of ``A`` if that is larger.
        self.gain = (level.maximum(energy) / used).sqrt()
        self._energies = (energy / level.maximum(energy)).repeat_interleave(self.coupled)
        share = float(used[0]) / flat[0].numel() if may_read(used) else self.numbers / flat[0].numel()
        self.scale = max(share**-0.5, 1.0)

    def laid_out(self, numbers: Tensor) -> Tensor:
        """``(N, M)`` as ``(N · planes, 1, rows, W)``."""
        padding = self.coupled * self.rows * self.width - self.numbers
        return F.pad(numbers, (0, padding)).view(-1, 1, self.rows, self.width)

    def _one_side(self, x: Tensor) -> Tensor:
        return self.laid_out(real_numbers(self.linear(x.reshape(self.count, *self.linear.shape))) / self.gain[:, None])

    def _one_side_back(self, y: Tensor) -> Tensor:
        numbers = y.reshape(self.count, -1)[:, : self.numbers] / self.gain[:, None]
        return self.linear.adjoint(from_real_numbers(numbers, self.like)).reshape(-1, 1, self.height, self.width)

    def __call__(self, x: Tensor) -> Tensor:
        return joined([self._one_side(side) for side in x.unbind(1)], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return joined([self._one_side_back(side) for side in y.unbind(1)], 1)

    @torch.no_grad()
    def _probes(self, precision: Tensor) -> Tensor:
        """``Aᵀ √τ ε`` for random signs ε, whose covariance is ``Aᵀ τ A``."""
        numbers = real_numbers(self.like)
        white = torch.cat([self.laid_out(signs(seed, numbers)) for seed in range(PROBES)], 1)
        return self.adjoint(white * precision.sqrt())

    @cached_property
    def _unit_probes(self) -> Tensor:
        return self._probes(self.gain.new_ones(()))

    def diagonal(self, precision: Tensor) -> Tensor:
        """Each pixel's own estimate counts as far as it is more than noise. Under a mask it is exact."""
        is_uniform = precision.shape[2:] == (1, 1)
        squares = (self._unit_probes if is_uniform else self._probes(precision)).square()
        own = squares.mean(1, keepdim=True)
        local = local_mean(own, WINDOW, "symmetric")
        noise = squares.var(1, keepdim=True).mean((2, 3), keepdim=True) / PROBES
        spread = (own - local).square().mean((2, 3), keepdim=True).clamp_min(1e-30)
        return local.lerp(own, (1 - noise / spread).clamp(0, 1)) * (precision.detach() if is_uniform else 1)

    def first_guess(self, y: Tensor) -> Tensor:
        """Flat. The data are centred, so that is zero."""
        return y.new_zeros(len(y), 1, self.height, self.width)

    @property
    def energies(self) -> Tensor:
        return self._energies

    @cached_property
    def correlations(self) -> Array:
        probes = self._unit_probes
        if not may_read(probes):
            return super().correlations
        products = [(probes * probes.roll(offset, (2, 3))).sum((1, 2, 3)) for offset in OFFSETS]
        sums = torch.stack(products, 1).cpu().double()
        return (sums / sums[:, :1].clamp_min(1e-30)).numpy()
