"""Between tensors and the arrays that the compiled kernels take."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .simd import LANES


def array(tensor: Tensor) -> NDArray[Any]:
    return np.ascontiguousarray(tensor.numpy())


def aligned(shape: tuple[int, ...], dtype: Any, zeroed: bool = True) -> NDArray[Any]:
    """An array that starts on a cache line. NumPy, unlike torch, asks for huge pages, which are quicker to get."""
    count = math.prod(shape)
    buffer = (np.zeros if zeroed else np.empty)(count + LANES, dtype)
    first = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[first : first + count].reshape(shape)


def flat(matrix: Tensor) -> NDArray[Any]:
    """An aligned copy of the transpose in float32, as one row."""
    result = aligned(matrix.shape[::-1], np.float32, zeroed=False)
    result[:] = matrix.numpy().T
    return result.ravel()
