"""The compiled variance update."""

from typing import Any

from .plan import Layout
from .rows import copy
from .simd import LANES, load, splat, store
from .team import inlined, join, kernel, share


@inlined
def _filter(lines: Any, position: int, pitch: int, taps: Any) -> Any:
    result = splat(lines, 0.0)
    for down in range(3):
        for right in range(3):
            result = result + splat(lines, taps[down, right]) * load(lines, position + down * pitch + right)
    return result


@kernel
def response_energy(
    team: Any, scratch: Any, at: Layout, inputs: Any, taps: Any, floors: Any, result: Any, _: int
) -> None:
    """``(taps[0] ⋆ inputs[0])² + taps[1] ⋆ inputs[1] + floors``. A thread's scratch space holds seven rows."""
    rank, size = join(team)
    if rank >= size:
        return
    lines, output = scratch[rank], 6 * at.pitch
    for index in share(len(result) * at.height, rank, size):
        image, row = divmod(index, at.height)
        sources = (row - 1 if row else at.above, row, row + 1 if row + 1 < at.height else at.below)
        for line in range(6):
            start, values = line * at.pitch, inputs[line // 3][image, 0, sources[line % 3]]
            copy(lines, start + 1, values)
            lines[start], lines[start + 1 + at.width] = values[at.before], values[at.after]
        for which in range(len(floors)):
            for column in range(0, at.width, LANES):
                response = _filter(lines, column, at.pitch, taps[0, which])
                spread = _filter(lines, 3 * at.pitch + column, at.pitch, taps[1, which])
                store(lines, output + column, response * response + spread + splat(lines, floors[which]))
            copy(result[image, which, row], 0, lines[output : output + at.width])
