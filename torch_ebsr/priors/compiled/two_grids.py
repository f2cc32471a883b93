"""The layers of `TwoGridNetwork` that look at no neighbours, compiled."""

import math
from typing import Any, NamedTuple

from ...backends.fused.rows import copy
from ...backends.fused.simd import SHORT, load_short, splat_short, square_root, store, total
from ...backends.fused.team import inner, join, kernel, share
from ..limits import FLAT_ENERGY
from .ends import FIRST, RESPONSES, RUN, SECOND, THIRD, decode, respond
from .products import multiply

CHANNELS = 64
# The work space has room for so many planes of evidence.
MOST_PLANES = 8
READ, DOWN, UP, WRITE = range(4)


class Weights(NamedTuple):
    """Flat arrays, with matrices as (inputs, outputs). The mean's four outputs are padded to `SHORT`."""

    filters: Any
    pooling: Any
    floor: Any
    encode: Any
    encode_bias: Any
    gain: Any
    offset: Any
    carry: Any
    down: Any
    up: Any
    up_bias: Any
    decode: Any
    decode_bias: Any
    centre: Any
    centre_bias: Any


class Maps(NamedTuple):
    """Arguments, results and work space. Features are ``(N, rows, ·)``, in the frame that `convolve` needs."""

    padded: Any
    evidence: Any
    fine: Any
    coarse: Any
    log_energy: Any
    #: How far each block's mean may move.
    reach: Any
    variances: Any
    centre: Any


@inner
def _read(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int) -> None:
    """The first features, in the place of the last call's."""
    features, log_energy = (
        maps.fine[image, row + 1, CHANNELS * (left + 1) :],
        maps.log_energy[image, row, SHORT * left :],
    )
    planes = maps.evidence.shape[1]
    depth = RESPONSES + SHORT + 4 * planes
    respond(work, weights, maps.padded[image], log_energy, row, left, count)
    for block in range(count):
        inputs, energy = FIRST + depth * block, load_short(work, THIRD + SHORT * block)
        activity = max(total(energy - load_short(weights.floor, 0)) / SHORT, 0)
        maps.reach[image, row, left + block] = (
            0.05 * math.sqrt(total(energy) / SHORT) * activity / (activity + FLAT_ENERGY)
        )
        factor = splat_short(work, 3.0) / square_root(energy)
        for pixel in range(0, RESPONSES, SHORT):
            store(work, inputs + pixel, load_short(work, SECOND + RESPONSES * block + pixel) * factor)
        level = splat_short(work, 0.4) * load_short(log_energy, SHORT * block) - splat_short(work, 2.4)
        store(work, inputs + RESPONSES, level)
        for index in range(4 * planes):
            pixel, plane = divmod(index, planes)
            shown = maps.evidence[image, plane, 2 * row + pixel // 2, 2 * (left + block) + pixel % 2]
            work[inputs + RESPONSES + SHORT + index] = shown
    multiply(work, SECOND, FIRST, count, weights.encode, 0, depth, CHANNELS)
    for channel in range(0, CHANNELS, SHORT):
        bias, carry = load_short(weights.encode_bias, channel), load_short(weights.carry, channel)
        gain, offset = (
            load_short(weights.gain, CHANNELS * image + channel),
            load_short(weights.offset, CHANNELS * image + channel),
        )
        for place in range(channel, CHANNELS * count, CHANNELS):
            store(
                features,
                place,
                (load_short(work, SECOND + place) + bias) * gain + offset + load_short(features, place) * carry,
            )


@inner
def _down(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int) -> None:
    for down in range(2):
        fine = maps.fine[image, 2 * row + down + 1, CHANNELS * (2 * left + 1) :]
        for block in range(count):
            for place in range(0, 2 * CHANNELS, SHORT):
                value = load_short(fine, 2 * CHANNELS * block + place)
                store(work, FIRST + 2 * CHANNELS * (2 * block + down) + place, value)
    multiply(work, SECOND, FIRST, count, weights.down, 0, 4 * CHANNELS, CHANNELS)
    copy(maps.coarse[image, row + 1], CHANNELS * (left + 1), work[SECOND : SECOND + CHANNELS * count])


@inner
def _up(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int) -> None:
    copy(work, FIRST, maps.coarse[image, row + 1, CHANNELS * (left + 1) : CHANNELS * (left + 1 + count)])
    multiply(work, SECOND, FIRST, count, weights.up, 0, CHANNELS, 4 * CHANNELS)
    for down in range(2):
        fine = maps.fine[image, 2 * row + down + 1, CHANNELS * (2 * left + 1) :]
        for block in range(count):
            for place in range(0, 2 * CHANNELS, SHORT):
                output, target = 2 * CHANNELS * down + place, 2 * CHANNELS * block + place
                added = load_short(work, SECOND + 4 * CHANNELS * block + output) + load_short(weights.up_bias, output)
                store(fine, target, load_short(fine, target) + added)


@inner
def _write(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int) -> None:
    features, log_energy = (
        maps.fine[image, row + 1, CHANNELS * (left + 1) :],
        maps.log_energy[image, row, SHORT * left :],
    )
    decode(work, weights, features, log_energy, maps.variances[image], row, left, count)
    multiply(work, SECOND, FIRST, count, weights.centre, 0, CHANNELS, SHORT)
    for block in range(count):
        for pixel in range(4):
            mean = (work[SECOND + SHORT * block + pixel] + weights.centre_bias[pixel]) * maps.reach[
                image, row, left + block
            ]
            maps.centre[image, 0, 2 * row + pixel // 2, 2 * (left + block) + pixel % 2] = mean


@kernel
def run_layer(team: Any, scratch: Any, weights: Weights, maps: Maps, layer: int, _: int) -> None:
    """The threads share the rows of all images."""
    rank, size = join(team)
    if rank >= size:
        return
    work, (images, rows, columns) = scratch[rank], maps.reach.shape
    if DOWN <= layer <= UP:
        rows, columns = rows // 2, columns // 2
    for number in share(images * rows, rank, size):
        image, row = divmod(number, rows)
        for left in range(0, columns, RUN):
            count = min(RUN, columns - left)
            if layer == READ:
                _read(work, weights, maps, image, row, left, count)
            elif layer == DOWN:
                _down(work, weights, maps, image, row, left, count)
            elif layer == UP:
                _up(work, weights, maps, image, row, left, count)
            else:
                _write(work, weights, maps, image, row, left, count)
