"""`VarianceNetwork`, compiled."""

from typing import Any, NamedTuple

from .ends import FIRST, RESPONSES, RUN, SECOND, decode, respond
from .products import TILE, convolve, multiply
from .simd import SHORT, absolute, load_short, splat_short, square_root, store
from .team import barrier, inner, join, kernel, share

CHANNELS, READ = 48, 32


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


@inner
def _encode(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int, start: int) -> None:
    """The first features of ``count`` blocks of a row, which go to ``start``."""
    features, log_energy = maps.features[image], maps.log_energy[row, SHORT * left :]
    respond(work, weights, maps.padded[image], log_energy, row, left, count)
    for block in range(count):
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
                levels, count = maps.log_energy[row, SHORT * left :], min(RUN, columns - left)
                decode(work, weights, features[start:], levels, maps.variances[image], row, left, count)
