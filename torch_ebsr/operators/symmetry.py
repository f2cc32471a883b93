"""The eight flips and turns, and which weights of a network must be equal for its output to follow them.

A network that need not learn each pattern in all eight orientations trains much faster (Cohen and Welling, 2016).
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor


class Turn(NamedTuple):
    """Flip some of the last two axes, and then perhaps swap them."""

    flips: tuple[int, ...]
    swaps: bool

    def apply(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.swaps else x.flip(self.flips)

    def undo(self, x: Tensor) -> Tensor:
        return (x.mT if self.swaps else x).flip(self.flips)


#: The identity comes first.
TURNS = [Turn(*parts) for parts in itertools.product([(), (-1,), (-2,), (-2, -1)], [False, True])]

#: For each turn, the matrix by which it acts on a vector: ``(size, size)``, with one ±1 in each row.
Action = Tensor


def on_grid(side: int) -> Action:
    """The action on the pixels of a square."""
    pixels = torch.eye(side**2, dtype=torch.float64).view(-1, side, side)
    return torch.stack([turn.apply(pixels).flatten(1).T for turn in TURNS])


def on_nothing(size: int) -> Action:
    """The action on numbers that do not depend on the orientation."""
    return torch.eye(size, dtype=torch.float64).expand(len(TURNS), -1, -1)


def on_responses(filters: Tensor) -> Action:
    """The action on the responses of unit 3×3 filters, each of which turns into another one or its negative."""
    flat = filters.flatten(1).double()
    overlaps = flat @ on_grid(3) @ flat.T
    return overlaps.round() * (overlaps.abs() > 0.999)


def on_features(channels: int) -> Action:
    """The action on channels that come in groups, with one channel for each turn of a pattern."""
    matrices = on_grid(2)
    table = (matrices[None, :, None] == (matrices[:, None] @ matrices)[:, None]).flatten(3).all(3)
    return product(on_nothing(channels // len(TURNS)), table.double())


def product(first: Action, second: Action) -> Action:
    """The action on a flattened table, whose rows and columns turn as these do."""
    return torch.einsum("tab,tcd->tacbd", first, second).flatten(3).flatten(1, 2)


def joined(*parts: Action) -> Action:
    """The action on vectors that are laid end to end."""
    return torch.stack([torch.block_diag(*matrices) for matrices in zip(*parts, strict=True)])


class Ties(NamedTuple):
    """Each element of a flattened tensor is to equal ``signs`` times the element at ``leaders``."""

    leaders: Tensor
    signs: Tensor
    #: How many elements follow each element's leader.
    counts: Tensor

    @classmethod
    def of(cls, *axes: Action) -> "Ties":
        """The ties of a tensor that stays the same when all its axes are turned."""
        numbers = torch.ones(len(axes[0]), 1, dtype=torch.int64)
        for action in axes:
            places, signs = action.abs().argmax(2), action.sum(2).long()
            moved = (numbers.abs()[..., None] - 1) * action.shape[1] + places[:, None] + 1
            numbers = (moved * numbers.sign()[..., None] * signs[:, None]).flatten(1)
        first = numbers.gather(0, numbers.abs().argmin(0, keepdim=True))[0]
        leaders = first.abs() - 1
        # An element that turns into its own negative must be zero.
        return cls(leaders, first.sign() * (numbers != -first).all(0), leaders.bincount()[leaders])

    def copied(self, tensor: Tensor) -> Tensor:
        """``tensor`` with each element set from its leader."""
        return (tensor.flatten()[self.leaders] * self.signs).view_as(tensor)

    def averaged(self, tensor: Tensor) -> Tensor:
        """The nearest tensor that keeps the ties."""
        flat = tensor.flatten() * self.signs
        return self.copied(torch.zeros_like(flat).index_add_(0, self.leaders, flat) / self.counts).view_as(tensor)
