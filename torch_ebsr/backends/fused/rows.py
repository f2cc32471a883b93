"""Compiled operations on single rows of the work array."""

from typing import Any

from . import simd
from .plan import DIRECTION, GUARD, PRECONDITIONER, PRODUCT, SHIFT, STRIP_PADDING, Layout, Table
from .simd import (
    LANES,
    REGISTER,
    SHORT,
    load,
    load_one,
    load_short,
    splat,
    splat_one,
    splat_short,
    store,
    total,
    window,
)
from .team import inlined, inner

# With larger planes, a solve waits for memory.
MOST_CACHED_PIXELS = 2**17


@inlined
def row_start(at: Layout, plane: int, row: int) -> int:
    """Where a row of a plane starts, after its boundary pixel."""
    return plane * at.plane + (row + GUARD) * at.pitch


@inlined
def fetch_next_row(work: Any, at: Layout, pixel: int, first: int, stop: int) -> None:
    """Start to fetch the pixel below from each of these planes."""
    if at.plane > MOST_CACHED_PIXELS:
        for plane in range(first, stop):
            simd.prefetch(work, plane * at.plane + pixel + at.pitch)


@inlined
def weighted_sum(source: Any, position: int, table: Table, row: int) -> Any:
    """One vector of ``Σ weight · source[position + offset]`` over a row of the table."""
    result = splat(source, 0.0)
    for tap in range(table.start[row], table.start[row + 1]):
        result = result + splat(source, table.weight[tap]) * load(source, position + table.offset[tap])
    return result


@inlined
def _three_sums(value: Any, weights: Any, first: int, a: Any, b: Any, c: Any) -> tuple[Any, Any, Any]:
    return (
        a + value * splat_short(weights, weights[first]),
        b + value * splat_short(weights, weights[first + 1]),
        c + value * splat_short(weights, weights[first + 2]),
    )


@inlined
def stencil_planes(
    work: Any, at: Layout, pixel: int, strip: Any, position: int, oldest: int, table: Any, down: int
) -> None:
    """One short vector of each plane whose offset is ``down`` rows. See `stencil_table`.

    ``strip`` is a ring of lines, which starts at ``oldest``. The middle plane has two sums, so that none waits long
    for its last term. With more, AVX2 runs out of registers.
    """
    a = b = c = other = d = e = splat_short(work, 0.0)
    lines = table.shape[1]
    for line in range(down * lines // 3, lines):
        place = oldest + line - (lines if oldest + line >= lines else 0)
        weights, start = table[down, line], position + place * (at.pitch + STRIP_PADDING)
        c, d, e = _three_sums(load_short(strip, start + 1), weights, 0, c, d, e)
        b, other, d = _three_sums(load_short(strip, start), weights, 3, b, other, d)
        a, b, c = _three_sums(load_short(strip, start - 1), weights, 6, a, b, c)
    middle = 5 * down * at.plane + pixel + SHIFT
    if down:
        store(work, middle - 2 * at.plane, a)
        store(work, middle - at.plane, b)
    store(work, middle, c + other)
    store(work, middle + at.plane, d)
    store(work, middle + 2 * at.plane, e)


@inner
def apply_table(target: Any, start: int, length: int, source: Any, position: int, table: Table, row: int) -> None:
    for column in range(0, length, LANES):
        store(target, start + column, weighted_sum(source, position + column, table, row))


@inner
def copy(target: Any, start: int, values: Any) -> None:
    part = target[start:]
    for index in range(len(values)):
        part[index] = values[index]


@inner
def invert(target: Any, start: int, values: Any) -> None:
    """`copy` the reciprocals."""
    part, one = target[start:], values.dtype.type(1)
    for index in range(len(values)):
        part[index] = one / values[index]


@inner
def clear(target: Any, start: int, length: int) -> None:
    for column in range(start, start + length, SHORT):
        store(target, column, splat_short(target, 0.0))


@inlined
def extend_row(work: Any, at: Layout, row: int) -> None:
    """Copy a row of the search direction to the boundary pixels that repeat it."""
    start = row_start(at, DIRECTION, row)
    work[start - 1], work[start + at.width] = work[start + at.before], work[start + at.after]
    for edge, source in ((-1, at.above), (at.height, at.below)):
        if row == source:
            copy(work, row_start(at, DIRECTION, edge) - 1, work[start - 1 : start + at.width + 1])


@inlined
def fold_row(work: Any, at: Layout, plane: int, row: int) -> None:
    """The adjoint of `extend_row`, in place."""
    start = row_start(at, plane, row)
    for edge, source in ((-1, at.above), (at.height, at.below)):
        if row == source:
            for column in range(-1, at.width + 1, SHORT):
                folded = load_short(work, start + column) + load_short(work, row_start(at, plane, edge) + column)
                store(work, start + column, folded)
    work[start + at.before] += work[start - 1]
    work[start + at.after] += work[start + at.width]


@inlined
def _around(work: Any, pixel: int) -> tuple[Any, Any, Any, Any, Any]:
    """The vectors that start from two pixels before to two after. Shifts are quicker than loads across cache lines."""
    low, high = load_one(work, pixel - 2), load_one(work, pixel - 2 + REGISTER)
    return low, window(low, high, 1), window(low, high, 2), window(low, high, 3), window(low, high, 4)


@inlined
def _below(work: Any, at: Layout, pixel: int, down: int, direction: Any, held: Any) -> tuple[Any, Any, Any]:
    """What the five offsets that lead ``down`` rows give this row, and what their opposites give that one.

    The second sum moves on a pixel at a time, and so lags by two. Its stages are ``held`` for the next vector.
    """
    middle = 5 * down * at.plane + pixel + SHIFT
    a, b, c = load_one(work, middle - 2 * at.plane), load_one(work, middle - at.plane), load_one(work, middle)
    d, e = load_one(work, middle + at.plane), load_one(work, middle + 2 * at.plane)
    seen = _around(work, DIRECTION * at.plane + pixel + down * at.pitch)
    first = e * direction
    second = d * direction + window(held[0], first, -1)
    third = c * direction + window(held[1], second, -1)
    fourth = b * direction + window(held[2], third, -1)
    own = a * seen[0] + b * seen[1] + c * seen[2] + d * seen[3] + e * seen[4]
    return own, a * direction + window(held[3], fourth, -1), (first, second, third, fourth)


@inlined
def stencil_row(work: Any, at: Layout, row: int, carried: Any, keeps: bool) -> float:
    """Apply the stencil to the search direction. Returns the row's part of their dot product.

    What this row adds to the next two waits in ``carried``, so that no weight is fetched twice. The two rows before
    must therefore have been passed. Their own products are written only if ``keeps``.
    """
    dot = zero = splat_one(work, 0.0)
    near_held = far_held = (zero, zero, zero, zero)
    for column in range(0, at.width + 4, REGISTER):
        pixel = row_start(at, 0, row) + column - 1
        fetch_next_row(work, at, pixel, 0, PRECONDITIONER)
        seen, one, two = _around(work, DIRECTION * at.plane + pixel), at.plane + SHIFT, 2 * at.plane + SHIFT
        own = load_one(carried, at.pitch + column + 2) + load_one(work, pixel + SHIFT) * seen[2]
        own = own + load_one(work, pixel + one) * seen[3] + load_one(work, pixel + one - 1) * seen[1]
        own = own + load_one(work, pixel + two) * seen[4] + load_one(work, pixel + two - 2) * seen[0]
        # Written out: as a loop, one instruction reads many planes, which defeats the prefetcher and triples the time.
        near, for_near, near_held = _below(work, at, pixel, 1, seen[2], near_held)
        far, for_far, far_held = _below(work, at, pixel, 2, seen[2], far_held)
        store(carried, at.pitch + column, for_near + load_one(carried, column))
        store(carried, column, for_far)
        if keeps:
            store(work, PRODUCT * at.plane + pixel, own + near + far)
        dot = dot + (own + near + far) * seen[2]
    store(carried, at.pitch + column + REGISTER, zero)
    return total(dot)
