"""Outputs of any size: the image is solved at the next whole scale, and then reduced."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .kernels import Array, KernelLike, Taps, as_tensor, cubic, kernel_array, place_axis, place_kernel, split_kernels
from .resize import resize

# Reducing twice with this kernel is nearly the same as reducing once, so it keeps its name on the solved grid.
SCALE_FREE_KERNEL = "bicubic"


class Stretch(NamedTuple):
    """One axis of an enlargement: what lay ``p`` pixels from the edge comes to lie at ``factor · p − shift``."""

    factor: float
    shift: float = 0.0


def stretches(small: Sequence[int], large: Sequence[int], align: str) -> list[Stretch]:
    """For the last two axes of these shapes."""
    factors = (new / old for new, old in zip(large[-2:], small[-2:], strict=True))
    return [Stretch(factor, (factor - 1) / 2 * (align == "corner")) for factor in factors]


@dataclass(frozen=True)
class Grid:
    """An input's size and its output's, as (height, width), and the grid that is solved between them."""

    input_size: tuple[int, int]
    size: tuple[int, int]
    align: str = "center"

    @property
    def factors(self) -> tuple[float, float]:
        """The scale of each axis."""
        return self.size[0] / self.input_size[0], self.size[1] / self.input_size[1]

    @property
    def scale(self) -> int:
        """The scale at which the image is solved."""
        return math.ceil(max(self.factors))

    @property
    def solved_size(self) -> tuple[int, int]:
        return self.scale * self.input_size[0], self.scale * self.input_size[1]

    @property
    def is_whole(self) -> bool:
        """Whether the output grid is the one that is solved."""
        return self.size == self.solved_size

    def resampling(self, length: int, factor: float) -> Array:
        """The matrix that takes one axis of a kernel from the output grid to the solved one."""
        centred, stretch = self.align == "center", self.scale / factor
        given = np.arange(length) - ((length - 1) / 2 if centred and factor > 1 else length // 2)
        count = 2 * math.ceil((length / 2 + 2) * stretch) + 1 + (centred and self.scale % 2 == 0)
        return cubic((np.arange(count)[:, None] - (count - 1) / 2) / stretch - given)

    def _resampled(self, kernel: str | Array) -> str | Array:
        if isinstance(kernel, str) and kernel == SCALE_FREE_KERNEL:
            return kernel
        array = kernel_array(kernel, self.factors, self.align)
        rows, columns = map(self.resampling, array.shape, self.factors)
        return rows @ array @ columns.T

    def _written_out(self, kernel: str | Array) -> Array:
        """The array on the output grid that `_resampled` takes nearest to where it takes ``kernel``."""
        array = kernel_array(kernel, self.factors, self.align)
        if self.is_whole or not isinstance(used := self._resampled(kernel), str):
            return array
        target = kernel_array(used, (self.scale, self.scale), self.align)
        rows, columns = map(self.resampling, array.shape, self.factors)
        target = np.pad(target, [((len(matrix) - len(target)) // 2,) * 2 for matrix in (rows, columns)])
        return kernel_array(np.linalg.pinv(rows) @ target @ np.linalg.pinv(columns).T, self.factors, self.align)

    def place(self, kernel: KernelLike) -> Taps:
        """`place_kernel` on the solved grid, for kernels that are given on the output grid."""
        if not self.is_whole:
            kernel = [self._resampled(single) for single in split_kernels(kernel)]
        return place_kernel(kernel, self.scale, self.align)

    def _placement(self, length: int, factor: float) -> tuple[Array, int]:
        """The matrix that takes one axis of a kernel to its taps, as `place` does, and the first tap's position.

        A tap that is zero only because the kernel's value is stays, since its gradient need not be zero.
        """
        matrix = (np.eye(length) if self.is_whole else self.resampling(length, factor))[::-1]
        matrix, first = place_axis(matrix, 0, self.scale, self.align)
        return np.pad(matrix, ((max(first, 0), max(self.scale - first - len(matrix), 0)), (0, 0))), min(first, 0)

    def place_tracked(self, kernels: Tensor) -> Taps:
        """`place` for a stack ``(N, height, width)`` that requires gradients."""
        (rows, top), (columns, left) = map(self._placement, kernels.shape[1:], self.factors)
        kernels = kernels.to("cpu", torch.float64)
        weights = as_tensor(rows, kernels) @ kernels @ as_tensor(columns, kernels).T
        weights = weights / weights.sum((1, 2), keepdim=True)
        values = weights.detach().numpy()
        # As for any kernel, tails that would be subnormal in float32 are dropped.
        return Taps(np.where(np.abs(values) < 1e-17, 0.0, values), top, left, self.scale, weights)

    def kernels(self, kernel: KernelLike) -> Array:
        """``(kernels, height, width)`` on the output grid, with the names written out."""
        arrays = [self._written_out(single) for single in split_kernels(kernel)]
        if len({array.shape for array in arrays}) == 1:
            return np.stack(arrays)
        return place_kernel(arrays, self.scale, self.align).kernels(self.align)

    def reduce(self, solved: Tensor, boundary: str) -> Tensor:
        """From the solved grid to the output grid."""
        return solved if self.is_whole else resize(solved, self.size, self.align, boundary)
