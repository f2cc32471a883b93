"""`VarianceNetwork`, compiled. A block of 2×2 pixels has 16 filters, so one short vector holds a pixel's responses."""

import math
from typing import Any, NamedTuple

from ..limits import LOG_VARIANCE_RANGE, MEMORY_LIMIT
from .products import ROWS, TILE, convolve, multiply
from .simd import SHORT, absolute, load_short, maximum, minimum, splat_short, square_root, store
from .team import barrier, inlined, inner, join, kernel, share

CHANNELS, RESPONSES, READ = 48, 64, 32
# Blocks of a row that go through the first and the last layer together.
RUN = 4 * ROWS
# Places in a thread's scratch space.
FIRST, SECOND, THIRD = 0, RUN * RESPONSES, 2 * RUN * RESPONSES


class Weights(NamedTuple):
    """Flat arrays, with matrices as (inputs, outputs)."""

    filters: Any
    pooling: Any
    floor: Any
    encode: Any
    carry: Any
    #: ``(4, ·)``: the convolutions, transformed.
    layers: Any
    #: Its outputs are ordered by pixel, then by filter.
    decode: Any
    decode_bias: Any


class Maps(NamedTuple):
    """Arguments, results and work space. Feature maps are flat, in the frame that `convolve` needs."""

    padded: Any
    #: ``(N, 5, CHANNELS)``: the biases of the first layer and of the convolutions.
    biases: Any
    #: ``(N, ·)``, or empty.
    memory: Any
    features: Any
    variances: Any
    hidden: Any
    log_energy: Any


@inlined
def _clamp(work: Any, value: Any, low: float, high: float) -> Any:
    return minimum(maximum(value, splat_short(work, low)), splat_short(work, high))


@inlined
def _exp(work: Any, value: Any) -> Any:
    """For values from 0 to 16: the series of a 32nd of the value, squared five times."""
    small, result = value * splat_short(work, 1 / 32), splat_short(work, 1.0)
    for order in range(7, 0, -1):
        result = splat_short(work, 1.0) + result * small * splat_short(work, 1 / order)
    for _ in range(5):
        result = result * result
    return result


@inner
def _encode(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int, start: int) -> None:
    """The first features of ``count`` blocks of a row, which go to ``start``."""
    padded, features = maps.padded[image], maps.features[image]
    for block in range(count):
        for down in range(4):
            for right in range(4):
                work[FIRST + SHORT * block + 4 * down + right] = padded[2 * row + down, 2 * (left + block) + right]
    multiply(work, SECOND, FIRST, count, weights.filters, 0, SHORT, RESPONSES)
    for place in range(0, count * RESPONSES, SHORT):
        store(work, FIRST + place, load_short(work, SECOND + place) * load_short(work, SECOND + place))
    multiply(work, THIRD, FIRST, count, weights.pooling, 0, RESPONSES, SHORT)
    log_energy = maps.log_energy[row, SHORT * left :]
    for block in range(count):
        for index in range(SHORT):
            log_energy[SHORT * block + index] = math.log(work[THIRD + SHORT * block + index] + weights.floor[index])
        for part in range(0, READ, SHORT):
            response = load_short(work, SECOND + RESPONSES * block + part)
            size = splat_short(work, 4.0) * absolute(response) + splat_short(work, 16.0)
            store(work, FIRST + CHANNELS * block + part, response / square_root(size))
        level = splat_short(work, 0.4) * load_short(log_energy, SHORT * block) - splat_short(work, 2.4)
        store(work, FIRST + CHANNELS * block + READ, level)
    multiply(work, SECOND, FIRST, count, weights.encode, 0, CHANNELS, CHANNELS)
    for block in range(0, CHANNELS * count, CHANNELS):
        for channel in range(0, CHANNELS, SHORT):
            value = load_short(work, SECOND + block + channel) + load_short(maps.biases[image, 0], channel)
            if maps.memory.size:
                value = value + load_short(maps.memory[image], start + block + channel) * load_short(
                    weights.carry, channel
                )
            store(features, start + block + channel, value)


@inner
def _decode(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int, start: int) -> None:
    """γ of ``count`` blocks of a row from their features at ``start``, which are then limited."""
    features, variances = maps.features[image], maps.variances[image]
    for place in range(0, CHANNELS * count, SHORT):
        value = load_short(features, start + place)
        store(work, FIRST + place, value)
        store(features, start + place, _clamp(work, value, -MEMORY_LIMIT, MEMORY_LIMIT))
    multiply(work, SECOND, FIRST, count, weights.decode, 0, CHANNELS, RESPONSES)
    for block in range(count):
        log_energy = load_short(maps.log_energy[row], SHORT * (left + block))
        for pixel in range(0, RESPONSES, SHORT):
            place = SECOND + RESPONSES * block + pixel
            exponent = load_short(work, place) + load_short(weights.decode_bias, pixel) + log_energy
            store(work, place, _exp(work, _clamp(work, exponent, LOG_VARIANCE_RANGE[0], LOG_VARIANCE_RANGE[1])))
    for index in range(SHORT):
        for down in range(2):
            target, values = variances[index, 2 * row + down, 2 * left :], work[SECOND + 2 * SHORT * down + index :]
            for block in range(count):
                target[2 * block], target[2 * block + 1] = values[RESPONSES * block], values[RESPONSES * block + SHORT]


@kernel
def variance_network(team: Any, scratch: Any, weights: Weights, maps: Maps, _: int) -> None:
    """The threads share the rows of each image in turn."""
    rank, size = join(team)
    if rank >= size:
        return
    work, rows, columns = scratch[rank], maps.variances.shape[2] // 2, maps.variances.shape[3] // 2
    across = (columns + TILE - 1) // TILE
    shape, tiles = (rows, columns, CHANNELS), share(across * ((rows + TILE - 1) // TILE), rank, size)
    for image in range(len(maps.variances)):
        features, biases = maps.features[image], maps.biases[image]
        for row in share(rows, rank, size):
            for left in range(0, columns, RUN):
                start = ((row + 1) * (TILE * across + 2) + left + 1) * CHANNELS
                _encode(work, weights, maps, image, row, left, min(RUN, columns - left), start)
        for layer in range(len(weights.layers)):
            barrier(team, size)
            target, source = (features, maps.hidden) if layer % 2 else (maps.hidden, features)
            convolve(work, target, source, shape, tiles, weights.layers[layer], biases[layer + 1], layer % 2 == 1)
        barrier(team, size)
        for row in share(rows, rank, size):
            for left in range(0, columns, RUN):
                start = ((row + 1) * (TILE * across + 2) + left + 1) * CHANNELS
                _decode(work, weights, maps, image, row, left, min(RUN, columns - left), start)
