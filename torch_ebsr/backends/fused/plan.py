"""The memory layout of the fused kernels, and every operator as a table of taps on it.

All scratch data lies in one flat array, in rows padded to whole vectors. Every operator is then a weighted sum of
shifted rows, and only its table knows the kernel, the scale and the boundary. ``A`` takes three stages:

1. *down*: image rows to middle rows. This is a separable kernel's vertical pass, and otherwise a copy.
2. Each middle row is extended past the boundary and dealt into ``scale`` phases, so that decimation has unit stride.
3. *blur*: phases to input rows.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...operators.boundary import source_index
from ...operators.kernels import Array, Taps, separate
from ...operators.penalty import OFFSETS
from .simd import LANES, SHORT

Integers = NDArray[np.int64]

# The planes of the work array, after the stencil's.
SOLUTION, RESIDUAL, DIRECTION, PRODUCT, PRECONDITIONER, MIDDLE = range(len(OFFSETS), len(OFFSETS) + 6)
# The first of four more planes, which only the factored preconditioner touches.
NEIGHBOURS = MIDDLE + 1
# Rows above the image in a plane: one for the boundary, and three of zeros for the stencil to read.
GUARD = 4
# The stencil's planes lie this much further on, so that their rows are aligned from the boundary pixel.
SHIFT = 1
# Added to the pitch of the strip that holds three rows of 1/γ. With a power of two, its lines would all compete for
# the same cache sets.
STRIP_PADDING = 16
# The four tables of one kernel.
DOWN, BLUR, BLUR_ADJOINT, DOWN_ADJOINT = range(4)


class Table(NamedTuple):
    """Sparse rows: row ``i`` has the taps ``start[i] : start[i + 1]``."""

    start: NDArray[Any]
    offset: NDArray[Any]
    weight: NDArray[Any]


class Layout(NamedTuple):
    """Sizes, and places in the work array. Pixel ``(i, j)`` of a plane is at ``(i + GUARD) · pitch + j``."""

    height: int
    width: int
    scale: int
    pitch: int
    plane: int
    #: The rows and columns that the one-pixel boundary repeats.
    above: int
    below: int
    before: int
    after: int
    #: Input-sized rows have this pitch. They start with enough zeros for the adjoint to read.
    small_pitch: int
    phases: int
    misfit: int
    precision: int
    observed: int
    size: int


class Plan(NamedTuple):
    """``A`` for each of a batch's kernels."""

    table: Table
    #: ``(kernels, 4)``: the first row of each of the four tables.
    first_rows: Integers
    #: ``(kernels,)``: the number of middle rows.
    middle_rows: Integers
    #: ``(scale, ·)``: the place in a middle row of each element of each phase.
    columns: NDArray[np.uint32]


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def _index(positions: Any, size: int, boundary: str) -> Integers:
    return source_index(np.asarray(positions, np.int64), size, boundary)


def make_layout(taps: Taps, boundary: str, input_height: int, input_width: int) -> Layout:
    scale = taps.scale
    height, width = scale * input_height, scale * input_width
    pitch = whole_vectors(width) + SHORT
    # The odd number of cache lines keeps the planes from competing for the same cache sets.
    plane = (height + 2 * GUARD) * pitch + 80
    reach = (taps.weights.shape[2] - 1) // scale
    small_pitch = whole_vectors(input_width + reach) + whole_vectors(reach)
    phases = (NEIGHBOURS + 4) * plane
    misfit = phases + (height * scale + 1) * small_pitch
    small = (input_height + 1) * small_pitch
    edges = (int(edge) for size in (height, width) for edge in _index([-1, size], size, boundary))
    places = (phases, misfit, misfit + small, misfit + 2 * small, misfit + 3 * small)
    return Layout._make((height, width, scale, pitch, plane, *edges, small_pitch, *places))


def _table(parts: list[tuple[int, Any, Any, Any]], dtype: Any) -> Table:
    """Join tables, each given as its number of rows, and every tap's row, offset and weight."""
    counts, offsets, weights = [np.zeros(1, np.int64)], [], []
    for count, *taps in parts:
        row, offset, weight = (array.ravel() for array in np.broadcast_arrays(*taps))
        order = np.argsort(row, kind="stable")
        counts.append(np.bincount(row, minlength=count))
        offsets.append(offset[order])
        weights.append(weight[order])
    # Unsigned indices spare Numba its test for negative ones.
    start = np.concatenate(counts).cumsum().astype(np.uint64)
    return Table(start, np.concatenate(offsets), np.concatenate(weights).astype(dtype))


def _blur_tables(
    kernel: Array, top: int, boundary: str, at: Layout, precision: float
) -> list[tuple[int, Any, Any, Any]]:
    count = at.height // at.scale
    rows = np.arange(count)[:, None]
    sources = _index(at.scale * rows + top + np.arange(len(kernel)), at.height, boundary)
    kernel = np.where(np.abs(kernel) > precision / 16 * np.abs(kernel).max(), kernel, 0)
    if factors := separate(kernel, precision):
        used = np.flatnonzero(factors[0])
        middle, image_rows, vertical = rows, sources[:, used], factors[0][used]
        kernel, sources = factors[1][None], rows
    else:
        middle = image_rows = np.arange(at.height)
        vertical = np.ones(1)
    tap_rows, tap_columns = np.nonzero(kernel)
    weights = kernel[tap_rows, tap_columns]
    shift, phase = np.divmod(tap_columns, at.scale)
    phase_rows = sources[:, tap_rows] * at.scale + phase
    return [
        (len(middle), middle, DIRECTION * at.plane + (image_rows + GUARD) * at.pitch, vertical),
        (count, rows, at.phases + phase_rows * at.small_pitch + shift, weights),
        (len(middle) * at.scale, phase_rows, at.misfit + rows * at.small_pitch - shift, weights),
        (at.height, image_rows, MIDDLE * at.plane + middle * at.pitch, vertical),
    ]


def make_plan(taps: Taps, boundary: str, at: Layout, dtype: Any) -> Plan:
    precision = float(np.finfo(dtype).eps)
    parts = [part for kernel in taps.weights for part in _blur_tables(kernel, taps.top, boundary, at, precision)]
    counts = np.array([part[0] for part in parts])
    length = at.width // at.scale + (taps.weights.shape[2] - 1) // at.scale
    columns = _index(taps.left + np.arange(at.scale)[:, None] + at.scale * np.arange(length), at.width, boundary)
    first_rows = (counts.cumsum() - counts).reshape(-1, 4)
    return Plan(_table(parts, dtype), first_rows, counts[::4].copy(), columns.astype(np.uint32))


@lru_cache(maxsize=8)
def stencil_table(taps: bytes, dtype: Any) -> NDArray[Any]:
    """``(3, 3 L, 9)``: the weights that make the stencil's planes from three rows of ``1/γ``, each with ``L`` lines.

    Entry ``d`` pairs each of the filters' taps with the three that lie ``d`` rows below it.
    """
    filters = np.frombuffer(taps, dtype).reshape(-1, 3, 3)
    rows = filters.swapaxes(0, 1)[::-1].reshape(-1, 3)
    table = np.zeros((3, len(rows), 3, 3), filters.dtype)
    for down in range(3):
        first = down * len(filters)
        table[down, first:] = rows[first:, :, None] * rows[: len(rows) - first, None]
    return table.reshape(3, -1, 9)
