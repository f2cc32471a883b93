"""The preconditioner of `torch_ebsr.backends.factoring`, compiled, a row at a time."""

from typing import Any

from ..factoring import DIAGONAL
from .plan import NEIGHBOURS, PRECONDITIONER, PRODUCT, RESIDUAL, SHIFT, SOLUTION, Layout
from .rows import fetch_next_row, row_start
from .simd import SHORT, load_short, maximum, splat_short, square_root, store, total
from .team import inlined, inner

# Before a solve, these planes hold the scale that gives each pixel a diagonal of 1, and the root of the data's share.
SCALES, SHARES = SOLUTION, RESIDUAL


@inlined
def _entry(work: Any, at: Layout, coupling: Any, first: int, second: int, offset: int) -> Any:
    """The scaled entry of ``W`` between two pixels. ``offset`` is the place of their offset in `OFFSETS`."""
    scales = load_short(work, SCALES * at.plane + first) * load_short(work, SCALES * at.plane + second)
    shares = load_short(work, SHARES * at.plane + first) * load_short(work, SHARES * at.plane + second)
    return scales * load_short(work, offset * at.plane + first + SHIFT) + shares * splat_short(work, coupling[offset])


@inner
def factor_row(work: Any, at: Layout, coupling: Any, row: int) -> None:
    """One row of ``G``, by Gaussian elimination. The pixels ``a`` to ``e`` are those of `PATTERN`."""
    unit, zero = splat_short(work, DIAGONAL), splat_short(work, 0.0)
    for e in range(row_start(at, 0, row), row_start(at, 0, row) + at.width, SHORT):
        a, b, c, d = e - at.pitch - 1, e - at.pitch, e - at.pitch + 1, e - 1
        ab, ac = _entry(work, at, coupling, a, b, 1), _entry(work, at, coupling, a, c, 2)
        ad, ae = _entry(work, at, coupling, a, d, 5), _entry(work, at, coupling, a, e, 6)
        ba, ca, da, ea = ab / unit, ac / unit, ad / unit, ae / unit
        bb, bc = unit - ba * ab, _entry(work, at, coupling, b, c, 1) - ba * ac
        bd, be = _entry(work, at, coupling, b, d, 4) - ba * ad, _entry(work, at, coupling, b, e, 5) - ba * ae
        cb, db, eb = bc / bb, bd / bb, be / bb
        cc = unit - ca * ac - cb * bc
        cd = _entry(work, at, coupling, c, d, 3) - ca * ad - cb * bd
        ce = _entry(work, at, coupling, c, e, 4) - ca * ae - cb * be
        dc, ec = cd / cc, ce / cc
        de = _entry(work, at, coupling, d, e, 1) - da * ae - db * be - dc * ce
        ed = de / (unit - da * ad - db * bd - dc * cd)
        pivot = maximum(unit - ea * ae - eb * be - ec * ce - ed * de, splat_short(work, DIAGONAL - 1))
        ec = ec - ed * dc
        eb = eb - ed * db - ec * cb
        ea = ea - ed * da - ec * ca - eb * ba
        scales, first = SCALES * at.plane, NEIGHBOURS * at.plane + e
        # A pixel outside the image has a scale of zero, and so a row of zeros.
        gain = splat_short(work, -1.0) / square_root(pivot)
        store(work, PRECONDITIONER * at.plane + e, (zero - gain) * load_short(work, scales + e))
        store(work, first, gain * ea * load_short(work, scales + a))
        store(work, first + at.plane, gain * eb * load_short(work, scales + b))
        store(work, first + 2 * at.plane, gain * ec * load_short(work, scales + c))
        store(work, first + 3 * at.plane, gain * ed * load_short(work, scales + d))


@inner
def gather_row(work: Any, at: Layout, row: int, line: Any) -> float:
    """Put a row of ``G r`` in ``line``, between zeros, and add what it gives the same row of ``Gᵀ G r`` to the product.

    Returns the row's part of ``r · Gᵀ G r``.
    """
    dot, start = splat_short(work, 0.0), row_start(at, 0, row)
    store(line, 0, dot)
    for column in range(0, at.width, SHORT):
        own, weights = RESIDUAL * at.plane + start + column, NEIGHBOURS * at.plane + start + column
        value = load_short(work, PRECONDITIONER * at.plane + start + column) * load_short(work, own)
        value = value + load_short(work, weights) * load_short(work, own - at.pitch - 1)
        value = value + load_short(work, weights + at.plane) * load_short(work, own - at.pitch)
        value = value + load_short(work, weights + 2 * at.plane) * load_short(work, own - at.pitch + 1)
        value = value + load_short(work, weights + 3 * at.plane) * load_short(work, own - 1)
        store(line, SHORT + column, value)
        dot = dot + value * value
    store(line, SHORT + at.width, splat_short(work, 0.0))
    for column in range(0, at.width, SHORT):
        pixel, place = start + column, SHORT + column
        fetch_next_row(work, at, pixel, RESIDUAL, NEIGHBOURS + 4)
        value = load_short(work, PRECONDITIONER * at.plane + pixel) * load_short(line, place)
        value = value + load_short(work, (NEIGHBOURS + 3) * at.plane + pixel + 1) * load_short(line, place + 1)
        store(work, PRODUCT * at.plane + pixel, load_short(work, PRODUCT * at.plane + pixel) + value)
    return total(dot)


@inner
def scatter_row(work: Any, at: Layout, row: int, line: Any) -> None:
    """Add what the ``line`` of `gather_row` gives the row above."""
    for column in range(0, at.width if row else 0, SHORT):
        weights, place = row_start(at, NEIGHBOURS, row) + column, SHORT + column
        value = load_short(work, weights + 1) * load_short(line, place + 1)
        value = value + load_short(work, weights + at.plane) * load_short(line, place)
        value = value + load_short(work, weights + 2 * at.plane - 1) * load_short(line, place - 1)
        target = row_start(at, PRODUCT, row - 1) + column
        store(work, target, load_short(work, target) + value)
