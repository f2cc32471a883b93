"""Placing kernels on the grid so that gradients reach them."""

import numpy as np
import torch
from torch import Tensor

from .grid import Grid
from .kernels import Array, Taps, as_tensor, cubic


def _placement(length: int, grid: Grid, axis: int) -> tuple[Array, int]:
    """The matrix that takes one axis of a kernel to its taps, as `Grid.place` does, and the first tap's position.

    A tap that is zero only because the kernel's value is stays, since its gradient need not be zero.
    """
    matrix = (np.eye(length) if grid.is_whole else grid.resampling(length, grid.factors[axis]))[::-1]
    centred = grid.align == "center" and grid.scale > 1
    if centred and (len(matrix) - grid.scale) % 2:
        matrix = np.apply_along_axis(np.convolve, 0, matrix, cubic(np.linspace(-1.5, 1.5, 4)))
    size = len(matrix)
    first = (grid.scale - size) // 2 if centred else size // 2 + 1 - size
    used = np.flatnonzero(matrix.any(1))
    matrix, first, size = matrix[used[0] : used[-1] + 1], first + int(used[0]), int(used[-1] + 1 - used[0])
    return np.pad(matrix, ((max(first, 0), max(grid.scale - first - size, 0)), (0, 0))), min(first, 0)


def place_tracked(kernels: Tensor, grid: Grid) -> Taps:
    """`Grid.place` for a stack ``(N, height, width)`` that requires gradients."""
    (rows, top), (columns, left) = (_placement(length, grid, axis) for axis, length in enumerate(kernels.shape[1:]))
    kernels = kernels.to("cpu", torch.float64)
    weights = as_tensor(rows, kernels) @ kernels @ as_tensor(columns, kernels).T
    weights = weights / weights.sum((1, 2), keepdim=True)
    values = weights.detach().numpy()
    # As for any kernel, tails that would be subnormal in float32 are dropped.
    return Taps(np.where(np.abs(values) < 1e-17, 0.0, values), top, left, grid.scale, weights)
