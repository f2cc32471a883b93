"""The layers of `TwoGridNetwork` that look at no neighbours, compiled, on a run of blocks in one row.

A block of 2×2 pixels has 16 filters, so one short vector holds a pixel's responses.
"""

import math
from typing import Any, NamedTuple

from ...backends.fused.arithmetic import ROWS, clamp, exp, log, multiply
from ...backends.fused.rows import copy
from ...backends.fused.simd import SHORT, load_short, splat_short, square_root, store, total
from ...backends.fused.team import inner, join, kernel, share
from ..limits import FLAT_ENERGY, LOG_VARIANCE_RANGE, MEMORY_LIMIT

CHANNELS = RESPONSES = 64
# Blocks of a row that go through a layer together.
RUN = 4 * ROWS
# Places in a thread's scratch space.
FIRST, SECOND, THIRD = 0, 4 * RUN * RESPONSES, 8 * RUN * RESPONSES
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
def _respond(work: Any, weights: Weights, padded: Any, log_energy: Any, row: int, left: int, count: int) -> None:
    """Put the filters' responses at `SECOND`, their energies at `THIRD`, and the logarithms in ``log_energy``."""
    for block in range(count):
        for down in range(4):
            for right in range(4):
                work[FIRST + SHORT * block + 4 * down + right] = padded[2 * row + down, 2 * (left + block) + right]
    multiply(work, SECOND, FIRST, count, weights.filters, 0, SHORT, RESPONSES)
    for place in range(0, count * RESPONSES, SHORT):
        store(work, FIRST + place, load_short(work, SECOND + place) * load_short(work, SECOND + place))
    multiply(work, THIRD, FIRST, count, weights.pooling, 0, RESPONSES, SHORT)
    for place in range(0, count * SHORT, SHORT):
        energy = load_short(work, THIRD + place) + load_short(weights.floor, 0)
        store(work, THIRD + place, energy)
        store(log_energy, place, log(work, energy))


@inner
def _read(work: Any, weights: Weights, maps: Maps, image: int, row: int, left: int, count: int) -> None:
    """The first features, in the place of the last call's."""
    features = maps.fine[image, row + 1, CHANNELS * (left + 1) :]
    log_energy = maps.log_energy[image, row, SHORT * left :]
    planes = maps.evidence.shape[1]
    depth = RESPONSES + SHORT + 4 * planes
    _respond(work, weights, maps.padded[image], log_energy, row, left, count)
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
    for plane in range(planes):
        for pixel in range(4):
            shown = maps.evidence[image, plane, 2 * row + pixel // 2, 2 * left + pixel % 2 :]
            for block in range(count):
                work[FIRST + depth * block + RESPONSES + SHORT + planes * pixel + plane] = shown[2 * block]
    multiply(work, SECOND, FIRST, count, weights.encode, 0, depth, CHANNELS)
    for channel in range(0, CHANNELS, SHORT):
        bias, carry = load_short(weights.encode_bias, channel), load_short(weights.carry, channel)
        gain = load_short(weights.gain, CHANNELS * image + channel)
        offset = load_short(weights.offset, CHANNELS * image + channel)
        for place in range(channel, CHANNELS * count, CHANNELS):
            fresh = (load_short(work, SECOND + place) + bias) * gain + offset
            store(features, place, fresh + load_short(features, place) * carry)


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
    """γ and the mean from the features, which are then limited."""
    features = maps.fine[image, row + 1, CHANNELS * (left + 1) :]
    log_energy, variances = maps.log_energy[image, row, SHORT * left :], maps.variances[image]
    for place in range(0, CHANNELS * count, SHORT):
        value = load_short(features, place)
        store(work, FIRST + place, value)
        store(features, place, clamp(work, value, -MEMORY_LIMIT, MEMORY_LIMIT))
    multiply(work, SECOND, FIRST, count, weights.decode, 0, CHANNELS, RESPONSES)
    for block in range(count):
        level = load_short(log_energy, SHORT * block)
        for pixel in range(0, RESPONSES, SHORT):
            place = SECOND + RESPONSES * block + pixel
            exponent = load_short(work, place) + load_short(weights.decode_bias, pixel) + level
            store(work, place, exp(work, clamp(work, exponent, LOG_VARIANCE_RANGE[0], LOG_VARIANCE_RANGE[1])))
    for index in range(SHORT):
        for down in range(2):
            target, values = variances[index, 2 * row + down, 2 * left :], work[SECOND + 2 * SHORT * down + index :]
            for block in range(count):
                target[2 * block], target[2 * block + 1] = values[RESPONSES * block], values[RESPONSES * block + SHORT]
    multiply(work, SECOND, FIRST, count, weights.centre, 0, CHANNELS, SHORT)
    for block in range(count):
        reach = maps.reach[image, row, left + block]
        for pixel in range(4):
            mean = work[SECOND + SHORT * block + pixel] + weights.centre_bias[pixel]
            maps.centre[image, 0, 2 * row + pixel // 2, 2 * (left + block) + pixel % 2] = mean * reach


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
