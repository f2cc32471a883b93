"""Compiled 3×3 convolutions, on arrays whose channels come last.

The convolution is Winograd's F(4×4, 3×3) (Lavin and Gray, 2016): 36 multiplications for a tile of 16 pixels, in place
of 144.
"""

from typing import Any

import numpy as np

from ...backends.fused import simd
from ...backends.fused.arithmetic import ROWS, multiply
from ...backends.fused.simd import SHORT, load_short, maximum, splat_short, store
from ...backends.fused.team import inlined, inner

TILE, WINDOW = 4, 6
TILES_AT_ONCE = 3 * ROWS
#: The ``work`` array of `convolve`, for up to 64 channels.
WORK_SIZE = (WINDOW**2 + 1) * (TILES_AT_ONCE * 64 + SHORT) + 2 * WINDOW**2 * SHORT
# The gradient of the weights sums over this many tiles at once.
GRADIENT_TILES = 32
#: The ``work`` array of `add_weight_gradient`.
GRADIENT_WORK_SIZE = 2 * WINDOW**2 * (GRADIENT_TILES * 64 + SHORT) + WINDOW**2 * SHORT
#: Takes a filter's three taps on one axis to the six that Winograd's tiles are multiplied by.
FILTER_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24


@inlined
def _spread(source: Any, start: int, step: int, work: Any, target: int, stride: int) -> None:
    """One axis of the input's transform, for six vectors."""
    two, four, five = splat_short(work, 2.0), splat_short(work, 4.0), splat_short(work, 5.0)
    a, b, c = load_short(source, start), load_short(source, start + step), load_short(source, start + 2 * step)
    d, e = load_short(source, start + 3 * step), load_short(source, start + 4 * step)
    even, odd = e - four * c, d - four * b
    store(work, target, four * a - five * c + e)
    store(work, target + stride, even + odd)
    store(work, target + 2 * stride, even - odd)
    store(work, target + 3 * stride, (e - c) + two * (d - b))
    store(work, target + 4 * stride, (e - c) - two * (d - b))
    store(work, target + 5 * stride, four * b - five * d + load_short(source, start + 5 * step))


@inlined
def _gather(work: Any, start: int, step: int, target: int, stride: int) -> None:
    """One axis of the output's transform, from six vectors to four."""
    b, c = load_short(work, start + step), load_short(work, start + 2 * step)
    d, e = load_short(work, start + 3 * step), load_short(work, start + 4 * step)
    store(work, target, load_short(work, start) + (b + c) + (d + e))
    store(work, target + stride, (b - c) + splat_short(work, 2.0) * (d - e))
    store(work, target + 2 * stride, (b + c) + splat_short(work, 4.0) * (d + e))
    store(work, target + 3 * stride, (b - c) + splat_short(work, 8.0) * (d - e) + load_short(work, start + 5 * step))


@inlined
def _spread_tile(
    source: Any, corner: int, pitch: int, channels: int, work: Any, half: int, first: int, plane: int
) -> None:
    """Both axes of the input's transform, by way of ``half``. The 36 results lie ``plane`` apart from ``first`` on."""
    for line in range(WINDOW):
        _spread(source, corner + line * pitch, channels, work, half + line * SHORT, WINDOW * SHORT)
    for line in range(WINDOW):
        _spread(work, half + line * WINDOW * SHORT, SHORT, work, first + line * plane, WINDOW * plane)


@inlined
def _prefetch_line(image: Any, tile: int, line: int, across: int, pitch: int, channels: int) -> None:
    top, left = divmod(tile, across)
    for place in range(0, TILE * channels, SHORT):
        simd.prefetch(image, (TILE * top + line) * pitch + (TILE * left + 1) * channels + place)


@inner
def convolve(
    work: Any, target: Any, source: Any, shape: Any, tiles: range, weights: Any, bias: Any, is_second: bool
) -> None:
    """Some tiles of ``relu(source ⋆ weights + bias)``, or if ``is_second`` of ``target + source ⋆ weights + bias``.

    Both are flat images of ``shape`` (rows, columns, channels), inside a frame of zeros. The frame is one pixel wide,
    and wider at the ends to make whole tiles.
    """
    rows, columns, channels = shape
    across = (columns + TILE - 1) // TILE
    pitch, plane = (TILE * across + 2) * channels, TILES_AT_ONCE * channels + SHORT
    half = (WINDOW**2 + 1) * plane
    whole = half + WINDOW**2 * SHORT
    for first in range(tiles.start, tiles.stop, TILES_AT_ONCE):
        count = min(TILES_AT_ONCE, tiles.stop - first)
        for tile in range(count):
            top, left = divmod(first + tile, across)
            for channel in range(0, channels, SHORT):
                corner = TILE * (top * pitch + left * channels) + channel
                _spread_tile(source, corner, pitch, channels, work, half, plane + tile * channels + channel, plane)
        # Each product takes the place of the one before's input, so that all stay in the cache.
        for turn in range(WINDOW**2 * TILES_AT_ONCE // ROWS):
            # Meanwhile, a line of the next tiles and one of these tiles' target are on their way from memory.
            tile, line = divmod(turn, WINDOW)
            _prefetch_line(source, first + TILES_AT_ONCE + tile, line, across, pitch, channels)
            _prefetch_line(target, first + tile, line, across, pitch, channels)
            index, group = divmod(turn, TILES_AT_ONCE // ROWS)
            if group * ROWS < count:
                place = index * plane + group * ROWS * channels
                multiply(work, place, place + plane, ROWS, weights, index * channels**2, channels, channels)
        for tile in range(count):
            top, left = divmod(first + tile, across)
            for channel in range(0, channels, SHORT):
                for line in range(WINDOW):
                    place = line * WINDOW * plane + tile * channels + channel
                    _gather(work, place, plane, half + line * SHORT, WINDOW * SHORT)
                for line in range(TILE):
                    _gather(work, half + line * WINDOW * SHORT, SHORT, whole + line * SHORT, TILE * SHORT)
                for down in range(min(TILE, rows - TILE * top)):
                    for right in range(min(TILE, columns - TILE * left)):
                        place = (TILE * top + down + 1) * pitch + (TILE * left + right + 1) * channels + channel
                        value = load_short(work, whole + (TILE * down + right) * SHORT) + load_short(bias, channel)
                        if is_second:
                            store(target, place, value + load_short(target, place))
                        else:
                            store(target, place, maximum(value, splat_short(work, 0.0)))


@inlined
def _scatter(source: Any, start: int, step: int, work: Any, target: int, stride: int) -> None:
    """The adjoint of `_gather`."""
    a, b = load_short(source, start), load_short(source, start + step)
    c, d = load_short(source, start + 2 * step), load_short(source, start + 3 * step)
    even, odd = a + splat_short(work, 4.0) * c, splat_short(work, 2.0) * b + splat_short(work, 8.0) * d
    store(work, target, a)
    store(work, target + stride, (a + c) + (b + d))
    store(work, target + 2 * stride, (a + c) - (b + d))
    store(work, target + 3 * stride, even + odd)
    store(work, target + 4 * stride, even - odd)
    store(work, target + 5 * stride, d)


@inner
def _add_outer_products(sums: Any, first: int, work: Any, left: int, right: int, count: int, channels: int) -> None:
    """Add ``leftᵀ right``, of two ``(count, channels)`` matrices in ``work``, to the one at ``first``."""
    for row in range(0, channels, 4):
        for column in range(0, channels, SHORT):
            place = first + row * channels + column
            a, b = load_short(sums, place), load_short(sums, place + channels)
            c, d = load_short(sums, place + 2 * channels), load_short(sums, place + 3 * channels)
            for tile in range(count):
                factor, start = load_short(work, right + tile * channels + column), left + tile * channels + row
                a = a + factor * splat_short(work, work[np.uint64(start)])
                b = b + factor * splat_short(work, work[np.uint64(start + 1)])
                c = c + factor * splat_short(work, work[np.uint64(start + 2)])
                d = d + factor * splat_short(work, work[np.uint64(start + 3)])
            store(sums, place, a)
            store(sums, place + channels, b)
            store(sums, place + 2 * channels, c)
            store(sums, place + 3 * channels, d)


@inner
def add_weight_gradient(work: Any, sums: Any, sources: Any, gradients: Any, shape: Any, tiles: range) -> None:
    """Add to ``sums`` the gradient of `convolve`'s weights, from some tiles of a batch of framed images."""
    rows, columns, channels = shape
    across = (columns + TILE - 1) // TILE
    pitch, plane = (TILE * across + 2) * channels, GRADIENT_TILES * channels + SHORT
    second, half = WINDOW**2 * plane, 2 * WINDOW**2 * plane
    for first in range(tiles.start, tiles.stop, GRADIENT_TILES):
        count = min(GRADIENT_TILES, tiles.stop - first)
        for tile in range(count):
            image, within = divmod(first + tile, across * ((rows + TILE - 1) // TILE))
            top, left = divmod(within, across)
            source, gradient = sources[image], gradients[image]
            for channel in range(0, channels, SHORT):
                corner, place = TILE * (top * pitch + left * channels) + channel, tile * channels + channel
                _spread_tile(source, corner, pitch, channels, work, half, place, plane)
                for line in range(TILE):
                    start = corner + (line + 1) * pitch + channels
                    _scatter(gradient, start, channels, work, half + line * SHORT, TILE * SHORT)
                for line in range(WINDOW):
                    target = second + line * plane + place
                    _scatter(work, half + line * TILE * SHORT, SHORT, work, target, WINDOW * plane)
        for index in range(WINDOW**2):
            _add_outer_products(sums, index * channels**2, work, index * plane, second + index * plane, count, channels)
