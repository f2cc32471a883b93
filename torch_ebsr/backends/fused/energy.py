"""The compiled variance update."""

from typing import Any

from .plan import Layout
from .rows import copy
from .simd import SHORT, load_short, splat_short, store
from .team import inlined, join, kernel, share

# The filters are padded with zeros to a multiple of this.
AT_ONCE = 4


@inlined
def _four_filters(lines: Any, position: int, pitch: int, taps: Any, which: int, sums: Any) -> tuple[Any, Any, Any, Any]:
    """``sums`` plus the responses of filter ``which`` and the next three, which share their loads."""
    a, b, c, d = sums
    weights = taps[9 * which :]
    for tap in range(9):
        value = load_short(lines, position + tap // 3 * pitch + tap % 3)
        a, b = a + value * splat_short(lines, weights[tap]), b + value * splat_short(lines, weights[9 + tap])
        c, d = c + value * splat_short(lines, weights[18 + tap]), d + value * splat_short(lines, weights[27 + tap])
    return a, b, c, d


@kernel
def response_energy(
    team: Any, scratch: Any, at: Layout, inputs: Any, taps: Any, floors: Any, result: Any, _: int
) -> None:
    """``(taps[0] ⋆ inputs[0])² + taps[1] ⋆ inputs[1] + floors``. The image is at least `SHORT` wide."""
    rank, size = join(team)
    if rank >= size:
        return
    lines, plane, zero = scratch[rank], at.height * at.width, splat_short(floors, 0.0)
    for number in share(len(result) * at.height, rank, size):
        image, row = divmod(number, at.height)
        sources = (row - 1 if row else at.above, row, row + 1 if row + 1 < at.height else at.below)
        for line in range(6):
            start, values = line * at.pitch, inputs[line // 3][image, 0, sources[line % 3]]
            copy(lines, start + 1, values)
            lines[start], lines[start + 1 + at.width] = values[at.before], values[at.after]
        for which in range(0, len(floors), AT_ONCE):
            count, first = result.shape[1] - which, which * plane + row * at.width
            for whole in range(0, at.width, SHORT):
                column = min(whole, at.width - SHORT)  # The last vector overlaps the one before.
                a, b, c, d = _four_filters(lines, column, at.pitch, taps[0], which, (zero, zero, zero, zero))
                squares = (a * a, b * b, c * c, d * d)
                energies = _four_filters(lines, 3 * at.pitch + column, at.pitch, taps[1], which, squares)
                for index in range(AT_ONCE):
                    if index < count:
                        floor = splat_short(lines, floors[which + index])
                        store(result[image], first + index * plane + column, energies[index] + floor)
