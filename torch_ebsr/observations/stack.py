"""The slices of a volume or the bands of a spectrum, which resemble their neighbours.

The priors see one plane at a time, and would leave what a blur along the stack has removed to the noise. So the
difference between each two planes counts as one more measurement, of zero. Its variance is learned as γ is.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators import Operator, local_mean
from .base import Observation

# The variance of a difference at first, and then the gain and the floor on the mean square in a window of this side.
FIRST_VARIANCE, GAIN, FLOOR, WINDOW = 2000.0, 6.0, 25.0, 3


class _WithDifferences(Operator):
    """An operator's data, and below them each plane's difference from the next in its stack of ``depth``."""

    def __init__(self, operator: Operator, rows: int, depth: int) -> None:
        self.inner, self.rows, self.depth = operator, rows, depth
        self.coupled, self.scale = operator.coupled, operator.scale

    def __call__(self, x: Tensor) -> Tensor:
        stacks = x.unflatten(0, (-1, self.depth))
        return torch.cat([self.inner(x), stacks.diff(dim=1, append=stacks[:, -1:]).flatten(0, 1)], 2)

    def _on_both_planes(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The values of the differences, at the later of their two planes and at the earlier one."""
        links = y[:, :, self.rows :].unflatten(0, (-1, self.depth))[:, :-1]
        later, earlier = (F.pad(links, (0,) * 6 + ends).flatten(0, 1) for ends in ((1, 0), (0, 1)))
        return later, earlier

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y[:, :, : self.rows]) + torch.sub(*self._on_both_planes(y))

    def diagonal(self, precision: Tensor) -> Tensor:
        return self.inner.diagonal(precision[:, :, : self.rows]) + torch.add(*self._on_both_planes(precision))

    def first_guess(self, y: Tensor) -> Tensor:
        return self.inner.first_guess(y)

    @property
    def energies(self) -> Tensor:
        return self.inner.energies


@dataclass(frozen=True, eq=False)
class Stack(Observation):
    """``measured`` holds the true data alone, which is all that the prior is shown."""

    measured: Observation

    @classmethod
    def of(cls, measured: Observation, depth: int) -> "Stack":
        zeros, rows = torch.zeros_like(measured.first_guess()), measured.values.shape[2]
        precision = torch.cat([measured.precision.expand_as(measured.values), zeros + 1 / FIRST_VARIANCE], 2)
        operator = _WithDifferences(measured.operator, rows, depth)
        return cls(torch.cat([measured.values, zeros], 2), operator, precision, measured.noise_std, measured)

    def renewed(self, predicted: Tensor) -> "Stack":
        rows = self.measured.values.shape[2]
        variances = GAIN * local_mean(predicted[:, :, rows:].square(), WINDOW, "symmetric") + FLOOR
        return replace(self, precision=torch.cat([self.precision[:, :, :rows], 1 / variances], 2))

    def stabilised_residual(self, residual: Tensor) -> tuple[Observation, Tensor]:
        return self.measured, residual[:, :, : self.measured.values.shape[2]]
