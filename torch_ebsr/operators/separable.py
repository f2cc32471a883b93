"""A separable blur and its decimation, as one matrix product for each axis."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..utils.devices import constant
from ..utils.tensors import joined
from .boundary import source_index
from .kernels import Array, Taps, as_tensor

# A dense matrix for each axis costs more per pixel as the image grows. Past this side, convolution is cheaper.
MAX_MATRIX_SIDE = 1536
# On a CPU, one strip of a banded matrix covers about this many lines of the large image.
STRIP_SIDE = 64


class Banded:
    """Matrices ``(N, 1, rows, columns)`` in strips of rows, whose product skips what ``used`` marks as zero."""

    def __init__(self, matrix: Tensor, used: NDArray[np.bool_]) -> None:
        count = max(used.shape) // STRIP_SIDE if matrix.is_cpu else 1
        self.strips = []
        for rows in np.array_split(np.arange(len(used)), max(count, 1)):
            columns = np.flatnonzero(used[rows].any(0))
            span = slice(columns[0], columns[-1] + 1) if count > 1 and len(columns) else slice(None)
            self.strips.append((matrix[..., rows[0] : rows[-1] + 1, span], span))

    def __matmul__(self, x: Tensor) -> Tensor:
        return joined([strip @ x[..., span, :] for strip, span in self.strips], -2)

    def along_rows(self, x: Tensor) -> Tensor:
        """``x`` times the transposes."""
        return joined([x[..., span] @ strip.mT for strip, span in self.strips], -1)


class SeparableBlur:
    """``A`` for kernels with these ``factors`` and data of these ``sizes``. The boundary is built into the matrices."""

    def __init__(
        self, factors: list[tuple[Array, Array]], taps: Taps, boundary: str, sizes: tuple[int, int], like: Tensor
    ) -> None:
        matrices, masks = [], []
        for axis, first in enumerate((taps.top, taps.left)):
            weights, size = np.stack([pair[axis] for pair in factors]), sizes[axis]
            starts = np.arange(size)[:, None] * taps.scale + first
            index = source_index(starts + np.arange(weights.shape[1]), size * taps.scale, boundary)
            shape = (len(weights), 1, *index.shape)
            matrix = like.new_zeros(len(weights), 1, size, size * taps.scale)
            places, values = constant(index, torch.int64, like.device), as_tensor(weights, like)[:, None, None]
            matrices.append(matrix.scatter_add_(3, places.expand(shape), values.expand(shape)))
            masks.append(np.zeros(matrix.shape[2:], bool))
            np.put_along_axis(masks[-1], index, True, 1)
        self.vertical, self.horizontal = matrices
        self._down, self._across = map(Banded, matrices, masks)
        self._up, self._back = (Banded(matrix.mT, mask.T) for matrix, mask in zip(matrices, masks, strict=True))

    def __call__(self, x: Tensor) -> Tensor:
        return self._across.along_rows(self._down @ x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._up @ self._back.along_rows(y)
