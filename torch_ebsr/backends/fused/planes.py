"""The compiled solve: build the stencil, then run conjugate gradients, with the rows shared among a team.

Dot products are summed row by row in a fixed order, so the result does not depend on the number of threads.
"""

import math
from typing import Any, NamedTuple

from .factoring import SCALES, SHARES, factor_row, gather_row, scatter_row
from .plan import (
    BLUR,
    BLUR_ADJOINT,
    DIRECTION,
    DOWN,
    DOWN_ADJOINT,
    MIDDLE,
    PRECONDITIONER,
    PRODUCT,
    RESIDUAL,
    SHIFT,
    SOLUTION,
    STRIP_PADDING,
    Layout,
    Plan,
)
from .rows import (
    apply_table,
    clear,
    copy,
    extend_row,
    fold_row,
    invert,
    row_start,
    stencil_planes,
    stencil_row,
    weighted_sum,
)
from .samples import Samples, resample, row_curvature
from .simd import LANES, SHORT, load, splat, store, total
from .team import barrier, inner, join, kernel, share


class Arrays(NamedTuple):
    """The arguments and results of a solve. Absent ones are empty, and γ has one row if all are the same."""

    variances: Any
    precision: Any
    data_diagonal: Any
    observed: Any
    source: Any
    start: Any
    image: Any
    pixel_variances: Any
    steps: Any
    #: ``A x`` of each solution.
    predicted: Any
    #: The operator's correlations, times `factoring.DATA_WEIGHT`. Without them, the preconditioner is the diagonal.
    couplings: Any


class Member(NamedTuple):
    """One thread's place among those that work on the same plane."""

    team: Any
    rank: int
    size: int
    work: Any
    #: Each row's part of the two dot products of a step.
    curvatures: Any
    energies: Any
    #: This thread's own scratch space: a strip of 1/γ, and two rows.
    strip: Any
    line: Any


class System(NamedTuple):
    """One plane's ``A``: its kernel's number, and for a burst its samples with their τ and ``y``."""

    which: int
    corners: Any
    weights: Any
    precision: Any
    observed: Any
    is_factored: bool


@inner
def _build(me: Member, at: Layout, stencil: Any, variances: Any, diagonal: Any, pixel_variances: Any) -> None:
    """Fill the stencil's planes and the preconditioner."""
    work, one = me.work, variances.dtype.type(1)
    filters, pitch = len(variances), at.pitch + STRIP_PADDING
    rows = share(at.height + 2, me.rank, me.size)
    for row in range(rows.start - 3, rows.stop - 1):
        # Each row of 1/γ is made just before its first use, in the place of the oldest.
        newest, oldest = (row + 3) % 3 * filters, (row + 4) % 3 * filters
        for index in range(filters):
            start = LANES + (newest + index) * pitch
            if 0 <= row + 1 < at.height:
                invert(me.strip, start + 1, variances[index, min(row + 1, variances.shape[1] - 1)])
            else:
                clear(me.strip, start, at.pitch)
        if row < rows.start - 1:
            continue
        for column in range(0, at.width + 2, SHORT):
            pixel = row_start(at, 0, row) + column - 1
            stencil_planes(work, at, pixel, me.strip, LANES + column, oldest, stencil, 0)
            stencil_planes(work, at, pixel, me.strip, LANES + column, oldest, stencil, 1)
            stencil_planes(work, at, pixel, me.strip, LANES + column, oldest, stencil, 2)
        copy(work, row_start(at, PRODUCT, row) - 1, work[row_start(at, 0, row) + SHIFT - 1 :][: at.width + 2])
    barrier(me.team, me.size)
    for row in share(at.height, me.rank, me.size):
        fold_row(work, at, PRODUCT, row)
        prior, data, target = work[row_start(at, PRODUCT, row) :], diagonal[row], pixel_variances[row]
        for column in range(len(target)):
            target[column] = one / (prior[column] + data[column])
        copy(work, row_start(at, PRECONDITIONER, row), target)


@inner
def _factor(me: Member, at: Layout, coupling: Any, diagonal: Any) -> None:
    """Replace the preconditioner of `_build` with the factored one."""
    work, one, weight = me.work, me.work.dtype.type(1), coupling[0]
    for row in share(at.height, me.rank, me.size):
        clear(work, row_start(at, SCALES, row), at.pitch)
        clear(work, row_start(at, SHARES, row), at.pitch)
        scales, shares = work[row_start(at, SCALES, row) :], work[row_start(at, SHARES, row) :]
        prior, data = work[row_start(at, PRODUCT, row) :], diagonal[row]
        for column in range(len(data)):
            inverse = one / (prior[column] + weight * data[column])
            scales[column], shares[column] = math.sqrt(inverse), math.sqrt(inverse * data[column])
    barrier(me.team, me.size)
    for row in share(at.height, me.rank, me.size):
        factor_row(work, at, coupling, row)
    barrier(me.team, me.size)


@inner
def _blur(me: Member, at: Layout, plan: Plan, system: System, subtract_observed: bool) -> None:
    """Put ``τ (A p − y)`` or ``τ A p`` in the misfit rows, and its product with ``A p`` among the curvatures."""
    which, is_burst = system.which, len(system.corners) > 0
    work, line, first_rows = me.work, me.line, plan.first_rows[which]
    for row in share(plan.middle_rows[which], me.rank, me.size):
        apply_table(line, 0, at.width, work, 0, plan.table, first_rows[DOWN] + row)
        for phase in range(at.scale):
            target, columns = work[at.phases + (row * at.scale + phase) * at.small_pitch :], plan.columns[phase]
            for column in range(len(columns)):
                target[column] = line[columns[column]]
    barrier(me.team, me.size)
    for row in share(at.height // at.scale, me.rank, me.size):
        dot = splat(work, 0.0)
        for column in range(0, at.width // at.scale, LANES):
            place = row * at.small_pitch + column
            blurred = weighted_sum(work, column, plan.table, first_rows[BLUR] + row)
            if is_burst:
                store(work, at.observed + place, blurred)
                continue
            if subtract_observed:
                blurred = blurred - load(work, at.observed + place)
            weighted = blurred * load(work, at.precision + place)
            store(work, at.misfit + place, weighted)
            dot = dot + weighted * blurred
        me.curvatures[at.height + 2 + row] = total(dot)
    barrier(me.team, me.size)
    if is_burst:
        rows, observed = share(at.height, me.rank, me.size), system.observed[: len(system.observed) * subtract_observed]
        resample(work, at, system.corners, system.weights, system.precision, observed, rows)
        for row in rows:
            me.curvatures[at.height + 2 + row] = row_curvature(work, at, row)
        barrier(me.team, me.size)


@inner
def _spread(me: Member, at: Layout, plan: Plan, which: int) -> None:
    """The adjoint of the last two stages of ``A``, from the misfit rows to the middle rows."""
    work, line = me.work, me.line
    for row in share(plan.middle_rows[which], me.rank, me.size):
        target = work[MIDDLE * at.plane + row * at.pitch :]
        clear(target, 0, at.pitch)
        for phase in range(at.scale):
            columns = plan.columns[phase]
            table_row = plan.first_rows[which, BLUR_ADJOINT] + row * at.scale + phase
            apply_table(line, 0, len(columns), work, 0, plan.table, table_row)
            for column in range(len(columns)):
                target[columns[column]] += line[column]
    barrier(me.team, me.size)


@inner
def _advance(me: Member, at: Layout, plan: Plan, system: System, step: float) -> None:
    """Complete ``W p``, move the residual by ``step``, and measure it.

    The preconditioned residual takes the product's place, so that the next sweep has two planes fewer to fetch.
    """
    work, rows = me.work, share(at.height, me.rank, me.size)
    length, table_row = splat(work, step), plan.first_rows[system.which, DOWN_ADJOINT]
    for row in rows:
        fold_row(work, at, PRODUCT, row)
        dot = splat(work, 0.0)
        for column in range(0, at.width, LANES):
            pixel = row_start(at, 0, row) + column
            product = load(work, PRODUCT * at.plane + pixel) + weighted_sum(work, column, plan.table, table_row + row)
            residual = load(work, RESIDUAL * at.plane + pixel) - length * product
            store(work, RESIDUAL * at.plane + pixel, residual)
            if system.is_factored:
                store(work, PRODUCT * at.plane + pixel, splat(work, 0.0))
                continue
            descent = residual * load(work, PRECONDITIONER * at.plane + pixel)
            store(work, PRODUCT * at.plane + pixel, descent)
            dot = dot + descent * residual
        me.energies[row] = total(dot)
        if system.is_factored and row > rows.start:
            me.energies[row] = gather_row(work, at, row, me.line)
            scatter_row(work, at, row, me.line)
    barrier(me.team, me.size)
    if system.is_factored:
        # A thread's first row needs another's last. If that is its only one, the two must not add to it at once.
        if len(rows):
            me.energies[rows.start] = gather_row(work, at, rows.start, me.line)
        if at.height < 2 * me.size:
            barrier(me.team, me.size)
        if len(rows):
            scatter_row(work, at, rows.start, me.line)
        barrier(me.team, me.size)


@inner
def _turn(work: Any, at: Layout, row: int, step: float, memory: float) -> None:
    """Add a row of the old direction to the solution, and replace it with the next."""
    length, kept = splat(work, step), splat(work, memory)
    for pixel in range(row_start(at, 0, row), row_start(at, 0, row) + at.width, LANES):
        direction = load(work, DIRECTION * at.plane + pixel)
        store(work, SOLUTION * at.plane + pixel, load(work, SOLUTION * at.plane + pixel) + length * direction)
        store(work, DIRECTION * at.plane + pixel, load(work, PRODUCT * at.plane + pixel) + kept * direction)
    extend_row(work, at, row)


@inner
def _sweep(me: Member, at: Layout, turns: bool, step: float, memory: float) -> None:
    """`_turn` if asked to, and apply the stencil to each row while it is in the cache."""
    rows = share(at.height, me.rank, me.size)
    # Other threads read the first two and the last two rows, so those turn beforehand.
    for row in rows:
        if turns and not rows.start + 2 <= row < rows.stop - 2:
            _turn(me.work, at, row, step, memory)
    barrier(me.team, me.size)
    first, last = rows.start - (me.rank == 0), rows.stop + (me.rank == me.size - 1)
    for row in range(first - 2, last):
        if turns and rows.start <= row < rows.stop - 4:
            _turn(me.work, at, row + 2, step, memory)
        curvature = stencil_row(me.work, at, row, me.line, row >= first)
        if row >= first:
            me.curvatures[row + 1] = curvature
    barrier(me.team, me.size)


@inner
def _conjugate_gradient(
    me: Member, at: Layout, plan: Plan, system: System, steps: int, tolerance: float
) -> tuple[int, float]:
    """Step 0 moves by 1 along the start, which yields the first residual.

    Returns the number of further steps, and how far the solution has still to move along the direction.
    """
    energy = target = memory = 0.0
    length = 1.0
    for step in range(steps + 1):
        _sweep(me, at, step > 0, length, memory)
        _blur(me, at, plan, system, step == 0)
        if step:
            curvature = me.curvatures.sum()
            if not curvature > 0:
                return step - 1, 0.0
            length = energy / curvature
        if step == steps:
            break
        _spread(me, at, plan, system.which)
        _advance(me, at, plan, system, length)
        previous, energy = energy, me.energies.sum()
        if step:
            memory = energy / previous
        else:
            target = energy * tolerance**2
        if not energy > target:
            return step, length
    return steps, length


@inner
def _finish(me: Member, at: Layout, step: float, image: Any) -> None:
    """Make the last move, and put the solution in ``image`` and in the direction's place."""
    work, length = me.work, splat(me.work, step)
    for row in share(at.height, me.rank, me.size):
        for pixel in range(row_start(at, 0, row), row_start(at, 0, row) + at.width, LANES):
            solution = load(work, SOLUTION * at.plane + pixel)
            if step:
                solution = solution + length * load(work, DIRECTION * at.plane + pixel)
            store(work, DIRECTION * at.plane + pixel, solution)
        copy(image[row], 0, work[row_start(at, DIRECTION, row) :][: at.width])


@inner
def _load(me: Member, at: Layout, data: Arrays, image: int, side: int, is_burst: bool) -> None:
    """Set up one right-hand side."""
    work = me.work
    for row in share(0 if is_burst else at.height // at.scale, me.rank, me.size):
        copy(work, at.precision + row * at.small_pitch, data.precision[image, 0, row])
        if data.observed.size:
            copy(work, at.observed + row * at.small_pitch, data.observed[image, side, row])
    for row in share(at.height, me.rank, me.size):
        for plane in (SOLUTION, RESIDUAL, DIRECTION, PRODUCT):
            clear(work, row_start(at, plane, row) - 1, at.pitch)
        if data.source.size:
            copy(work, row_start(at, RESIDUAL, row), data.source[image, side, row])
        if data.start.size:
            copy(work, row_start(at, DIRECTION, row), data.start[image, side, row])
        extend_row(work, at, row)
    barrier(me.team, me.size)


@inner
def _predict(me: Member, at: Layout, plan: Plan, system: System, predicted: Any) -> None:
    """Blur the solution once more, as a direction with a precision of 1."""
    work, rows = me.work, share(len(predicted), me.rank, me.size)
    for row in rows:
        work[at.precision + row * at.small_pitch :][: predicted.shape[1]] = 1
    barrier(me.team, me.size)
    _blur(me, at, plan, system, False)
    for row in rows:
        copy(predicted[row], 0, work[at.misfit + row * at.small_pitch :][: predicted.shape[1]])


@kernel
def solve_planes(
    team: Any,
    scratch: Any,
    at: Layout,
    plan: Plan,
    stencil: Any,
    data: Arrays,
    samples: Samples,
    steps: int,
    tolerance: float,
    _: int,
) -> None:
    """With a work array for each thread, each takes whole planes. With one, they share each plane's rows."""
    rank, size = join(team)
    if rank >= size:
        return
    work, sums, strips, lines = scratch
    count = samples.corners.shape[1]
    groups = min(len(work), size)
    group = rank % groups
    me = Member(
        team, rank // groups, size // groups, work[group], sums[group, 0], sums[group, 1], strips[rank], lines[rank]
    )
    for image in range(group, len(data.image), groups):
        _build(me, at, stencil, data.variances[image], data.data_diagonal[image, 0], data.pixel_variances[image, 0])
        which, is_factored = image % len(plan.middle_rows), len(data.couplings) > 0
        if is_factored:
            _factor(me, at, data.couplings[which], data.data_diagonal[image, 0])
        for side in range(data.image.shape[1]):
            _load(me, at, data, image, side, len(samples.corners[image]) > 0)
            plane = image * data.image.shape[1] + side
            observed = samples.observed[plane * count : (plane + 1) * count]
            precision = samples.precision[image * count : (image + 1) * count]
            system = System(which, samples.corners[image], samples.weights[image], precision, observed, is_factored)
            taken, length = _conjugate_gradient(me, at, plan, system, steps, tolerance)
            data.steps[image, side] = taken
            _finish(me, at, length, data.image[image, side])
            if data.predicted.size:
                _predict(me, at, plan, system, data.predicted[image, side])
