"""Large images as overlapping tiles, and large batches as chunks, so that memory stays bounded."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..operators.boundary import source_index
from ..operators.kernels import Taps, as_tensor, has_gaps
from ..priors import Prior
from ..utils.devices import constant

# The side of a tile in output pixels. On a CPU, one tile's stencil then stays in the last-level cache.
# On an accelerator a piece then needs about 1 GB.
CPU_TILE, ACCELERATOR_TILE = 560, 1024
# A piece may hold this many times a tile's area: cutting an image that is only a little larger would not pay.
AREA_SLACK = 1.6
# Input pixels of context on each side of a cut, beyond twice the kernel's reach and what the prior needs.
CONTEXT_INPUT = 2
# The most output pixels of context that a hole adds.
MOST_HOLE_CONTEXT = 192
# Pixels whose kernel crosses a cut count as this noisy, on the 0–255 scale. At full weight they would ring. With none,
# the cut's free pixels would slow CG, and change the whole tile's result.
CUT_NOISE_STD = 6.0
# Under a kernel that `has_gaps`, they would ring far into the tile, so they count as this noisy. The context then grows
# by this many times the kernel's spread, and a tile's default side is at least this many contexts.
RINGING_NOISE_STD, RINGING_SPREADS, LEAST_CONTEXTS = 200.0, 16, 5


class Span(NamedTuple):
    """One axis of a tile, in input pixels: it reads ``start:stop``, and its result is kept for ``first:last``."""

    start: int
    stop: int
    first: int
    last: int
    size: int
    #: Pixels at each end whose kernel reaches past the tile, which therefore cannot model them.
    unmodelled: tuple[int, int]
    boundary: str
    #: The noise that the unmodelled pixels are taken to have.
    cut_noise_std: float = CUT_NOISE_STD

    @property
    def turn(self) -> int:
        """How far a circular tile is rotated, so that the image's own edge is where the tile wraps around."""
        edge = 0 if self.first <= self.size - self.last else self.size
        return edge - self.start if self.boundary == "circular" and self.start < edge < self.stop else 0

    def _positions(self) -> NDArray[np.int64]:
        return np.roll(np.arange(self.start, self.stop), -self.turn)

    def pixels(self) -> NDArray[np.int64]:
        """The image's pixels that the tile reads. It reads past a circular or open boundary."""
        return source_index(self._positions(), self.size, self.boundary)

    def has_data(self) -> NDArray[np.bool_]:
        """False for the pixels that the tile reads beyond an open boundary."""
        position = self._positions()
        return (self.boundary != "open") | ((position >= 0) & (position < self.size))

    def precision_limits(self, like: Tensor) -> Tensor:
        """The most precision that each pixel may have."""
        position = self._positions()
        modelled = (position >= self.start + self.unmodelled[0]) & (position < self.stop - self.unmodelled[1])
        return as_tensor(np.where(self.has_data(), np.where(modelled, np.inf, self.cut_noise_std**-2), 0), like)


class Piece(NamedTuple):
    """One tile of one chunk of the batch."""

    images: slice
    rows: Span
    columns: Span
    scale: int

    def read(self, planes: Tensor) -> Tensor:
        """This piece of the input ``(N, C, h, w)``, with its context."""
        if all(span.start >= 0 and span.stop <= span.size for span in (self.rows, self.columns)):
            inside = planes[self.images, :, self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]
            return inside.clone(memory_format=torch.contiguous_format)
        rows, columns = (constant(span.pixels(), torch.int64, planes.device) for span in (self.rows, self.columns))
        return planes[self.images].index_select(2, rows).index_select(3, columns)

    def read_planes(self, all_planes: Tensor, planes: slice) -> Tensor:
        """`read` for some of the planes, as a batch ``(images · planes, 1, h, w)``."""
        return self.read(all_planes[:, planes]).flatten(0, 1).unsqueeze(1)

    def precision(self, noise_std: Tensor) -> Tensor:
        """τ for the pixels that `read` returns, from noise levels that broadcast to them. It broadcasts too."""
        if not any(self.rows.unmodelled + self.columns.unmodelled):
            return noise_std**-2
        rows, columns = (span.precision_limits(noise_std) for span in (self.rows, self.columns))
        return rows[:, None].minimum(columns).minimum(noise_std**-2)

    def write(self, target: Tensor, result: Tensor) -> None:
        """Copy a result without its context into ``target``, whose first axis is the whole batch."""
        for dim, span in ((-2, self.rows), (-1, self.columns)):
            length = self.scale * (span.last - span.first)
            offset = (span.first - span.start - span.turn) % (span.stop - span.start)
            result = result.narrow(dim, self.scale * offset, length)
            target = target.narrow(dim, self.scale * span.first, length)
        target[self.images] = result


def _spans(
    size: int,
    side: int,
    margins: tuple[int, int],
    scale: int,
    boundary: str,
    prior: Prior | type[Prior],
    ringing: float,
    reach: int,
) -> list[Span]:
    # Cuts and margins come in steps that keep the prior's blocks in the same place from tile to tile.
    step = max(2, prior.block_side // math.gcd(prior.block_side, scale))
    before, after = (step * math.ceil(margin / scale / step) for margin in margins)
    context = step * math.ceil(((2 * max(margins) + prior.context + ringing + reach) / scale + CONTEXT_INPUT) / step)
    count = math.ceil(size * scale / side)
    cuts = sorted({size * part // count // step * step for part in range(count)} | {size})
    # The solver's boundary holds at the image's own edges, unless it is open, or circular and the axis is cut.
    outside = (
        (before, after)
        if boundary == "open"
        else (context, context)
        if boundary == "circular" and count > 1
        else (0, 0)
    )
    spans, cut_noise_std = [], RINGING_NOISE_STD if ringing else CUT_NOISE_STD
    for first, last in pairwise(cuts):
        start, stop = max(first - context, -outside[0]), min(last + context, size + outside[1])
        unmodelled = (before if outside[0] or start > 0 else 0, after if outside[1] or stop < size else 0)
        spans.append(Span(start, stop, first, last, size, unmodelled, boundary, cut_noise_std))
    return spans


def pieces(
    planes: Tensor,
    planes_per_image: int,
    taps: Taps,
    boundary: str,
    tile: int | None,
    prior: Prior | type[Prior] = Prior,
    hole_depth: int = 0,
) -> Iterator[Piece]:
    """Cover ``(N, C, h, w)``. ``tile`` is the largest side kept from a tile: None chooses it, and 0 never cuts.

    Tiles overlap by the depth of a hole too, so that they fill it alike.
    """
    count, _, height, width = planes.shape
    ringing = RINGING_SPREADS * taps.spread * has_gaps(taps)
    usual = CPU_TILE if planes.device.type == "cpu" else ACCELERATOR_TILE
    if ringing:
        usual = max(usual, min(round(LEAST_CONTEXTS * (ringing + 2 * np.max(taps.margins))), 2 * usual))
    budget = AREA_SLACK * usual**2 / taps.scale**2
    if tile is None:
        tile = usual if height * width > budget else 0
    reach = min(2 * hole_depth * taps.scale, MOST_HOLE_CONTEXT)
    rows, columns = (
        _spans(size, tile or size * taps.scale, margins, taps.scale, boundary, prior, ringing, reach)
        for size, margins in zip((height, width), taps.margins, strict=True)
    )
    for row, column in product(rows, columns):
        area = planes_per_image * (row.stop - row.start) * (column.stop - column.start)
        chunk = max(1, int(budget / area / (2 if planes.is_cpu else 1)))  # Chroma's two planes fit the cache too.
        for first in range(0, count, chunk):
            yield Piece(slice(first, first + chunk), row, column, taps.scale)
