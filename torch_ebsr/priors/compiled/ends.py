"""The first and the last steps of the compiled network, on a run of blocks in one row.

A block of 2×2 pixels has 16 filters, so one short vector holds a pixel's responses.
"""

import math
from typing import Any

from ...backends.fused.simd import SHORT, load_short, maximum, minimum, splat_short, store
from ...backends.fused.team import inlined, inner
from ..limits import LOG_VARIANCE_RANGE, MEMORY_LIMIT
from .products import ROWS, multiply

RESPONSES = 64
# Blocks of a row that go through a layer together.
RUN = 4 * ROWS
# Places in a thread's scratch space.
FIRST, SECOND, THIRD = 0, 4 * RUN * RESPONSES, 8 * RUN * RESPONSES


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
def respond(work: Any, weights: Any, padded: Any, log_energy: Any, row: int, left: int, count: int) -> None:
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
        store(work, THIRD + place, load_short(work, THIRD + place) + load_short(weights.floor, 0))
    for place in range(count * SHORT):
        log_energy[place] = math.log(work[THIRD + place])


@inner
def decode(
    work: Any, weights: Any, features: Any, log_energy: Any, variances: Any, row: int, left: int, count: int
) -> None:
    """γ from the features, which are then limited. They stay at `FIRST` as they were."""
    channels = len(weights.carry)
    for place in range(0, channels * count, SHORT):
        value = load_short(features, place)
        store(work, FIRST + place, value)
        store(features, place, _clamp(work, value, -MEMORY_LIMIT, MEMORY_LIMIT))
    multiply(work, SECOND, FIRST, count, weights.decode, 0, channels, RESPONSES)
    for block in range(count):
        level = load_short(log_energy, SHORT * block)
        for pixel in range(0, RESPONSES, SHORT):
            place = SECOND + RESPONSES * block + pixel
            exponent = load_short(work, place) + load_short(weights.decode_bias, pixel) + level
            store(work, place, _exp(work, _clamp(work, exponent, LOG_VARIANCE_RANGE[0], LOG_VARIANCE_RANGE[1])))
    for index in range(SHORT):
        for down in range(2):
            target, values = variances[index, 2 * row + down, 2 * left :], work[SECOND + 2 * SHORT * down + index :]
            for block in range(count):
                target[2 * block], target[2 * block + 1] = values[RESPONSES * block], values[RESPONSES * block + SHORT]
