"""Compiled matrix products, and functions of short vectors. An argument ``like`` gives only the dtype."""

from typing import Any

import numpy as np

from . import simd
from .simd import LONG, SHORT, load_long, load_short, maximum, minimum, splat_long, splat_short, square_root, store
from .team import inlined, inner

# A product takes this many rows at once, whose sums fill the registers of AVX2.
ROWS = 6


def _product(lanes: int, load: Any, splat: Any) -> Any:
    """`multiply` with vectors of one length."""

    @inner
    def product(
        work: Any, target: int, source: int, rows: int, weights: Any, first: int, depth: int, width: int
    ) -> None:
        for column in range(0, width, lanes):
            for row in range(0, rows, ROWS):
                a = b = c = d = e = f = splat(work, 0.0)
                for index in range(depth):
                    weight, place = load(weights, first + index * width + column), source + row * depth + index
                    a = a + weight * splat(work, work[np.uint64(place)])
                    b = b + weight * splat(work, work[np.uint64(place + depth)])
                    c = c + weight * splat(work, work[np.uint64(place + 2 * depth)])
                    d = d + weight * splat(work, work[np.uint64(place + 3 * depth)])
                    e = e + weight * splat(work, work[np.uint64(place + 4 * depth)])
                    f = f + weight * splat(work, work[np.uint64(place + 5 * depth)])
                place = target + row * width + column
                store(work, place, a)
                store(work, place + width, b)
                store(work, place + 2 * width, c)
                store(work, place + 3 * width, d)
                store(work, place + 4 * width, e)
                store(work, place + 5 * width, f)

    return product


_short_product, _long_product = _product(SHORT, load_short, splat_short), _product(LONG, load_long, splat_long)


@inlined
def multiply(work: Any, target: int, source: int, rows: int, weights: Any, first: int, depth: int, width: int) -> None:
    """``(rows, width)`` at ``target`` is ``(rows, depth)`` at ``source`` times ``(depth, width)`` weights at ``first``.

    The rows are rounded up to a multiple of `ROWS`.
    """
    if simd.HAS_LONG_REGISTERS and width % LONG == 0:
        _long_product(work, target, source, rows, weights, first, depth, width)
    else:
        _short_product(work, target, source, rows, weights, first, depth, width)


@inlined
def clamp(like: Any, value: Any, low: float, high: float) -> Any:
    return minimum(maximum(value, splat_short(like, low)), splat_short(like, high))


@inlined
def exp(like: Any, value: Any) -> Any:
    """For values from −16 to 16: the series of a 32nd of the value, squared five times."""
    small, result, factor = value * splat_short(like, 1 / 32), splat_short(like, 1 / 5040), 1 / 5040
    for order in range(7, 0, -1):
        factor *= order
        result = splat_short(like, factor) + result * small
    for _ in range(5):
        result = result * result
    return result


@inlined
def log(like: Any, value: Any) -> Any:
    """For values from 10⁻⁸ to 10⁸: the series of the inverse hyperbolic tangent, for the 16th root."""
    root, one = square_root(square_root(square_root(square_root(value)))), splat_short(like, 1.0)
    ratio, result = (root - one) / (root + one), splat_short(like, 0.0)
    for order in range(17, 0, -2):
        result = splat_short(like, 32 / order) + result * (ratio * ratio)
    return result * ratio
