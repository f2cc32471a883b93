"""The source of frames that were stored as JPEGs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimation.compression.errors import QuantisedBlocks
from ...inference.loop import Iterate
from ...inference.tiling import Piece
from ...observations import MIN_NOISE_STD
from ...observations.compression import Compression
from ...observations.jpeg import Cells, Errors, Jpeg
from ...operators.blocks import BLOCK, BlockAxis, BlockTransform, averaged, stored_samples
from ...operators.interpolation import interpolate
from ...operators.kernels import Taps, as_tensor, place_kernel
from ...operators.reduction import reduction
from ...utils.devices import constant
from .frame import CHROMA, Source

# Chroma's prior smooths more than luma's, so chroma is solved at this share of its noise level.
CHROMA_SHARE = 0.7


class JpegSource(Source):
    """Images whose ``compressions`` are complete, and differ at most in their tables."""

    is_compressed = True

    def __init__(self, compressions: Sequence[Compression], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.compressions = compressions
        self.grid_offset = compressions[0].offset or (0, 0)
        self.chroma_step = min(self._subsampling(CHROMA))

    def _subsampling(self, chosen: slice) -> tuple[int, int]:
        return (self.compressions[0].subsampling if chosen.start else None) or (1, 1)

    def steps(self, images: slice, chosen: slice) -> Tensor:
        """``(images · planes, 1, 64)``. Channels that are not RGB all have the first table."""
        tables = np.stack([compression.tables for compression in self.compressions[images]])
        tables = tables[:, chosen] if self.planes.color_space else tables[:, :1].repeat(self.planes.leading, 1)
        return as_tensor(tables.reshape(-1, 1, BLOCK**2), self.planes.values)

    @cached_property
    def _chroma_samples(self) -> Tensor:
        return stored_samples(self.planes.values[:, CHROMA], self._subsampling(CHROMA), self.grid_offset)

    def _transformed(self, samples: Tensor, chosen: slice) -> Tensor:
        """The coefficients ``(N · C, blocks, 64)`` of the ``chosen`` planes' samples."""
        sides = zip(samples.shape[2:], self.grid_offset, self._subsampling(chosen), strict=True)
        rows, columns = (BlockAxis.sampled(size, start // factor) for size, start, factor in sides)
        samples = samples.flatten(0, 1)[:, None]
        return BlockTransform(rows, columns, samples)(samples)

    def _blocks(self, samples: Tensor, chosen: slice, taps: Taps) -> QuantisedBlocks:
        return QuantisedBlocks(self._transformed(samples, chosen), self.steps(slice(None), chosen), taps)

    @cached_property
    def _leading_blocks(self) -> QuantisedBlocks:
        leading = self.planes.leading
        return self._blocks(self.planes.values[:, :leading], slice(0, leading), self.taps.repeat(leading))

    def _errors(self, blocks: QuantisedBlocks, noise_std: Tensor) -> Errors:
        return Errors._make(part.view(noise_std.shape) for part in blocks.errors(noise_std.flatten()))

    @cached_property
    def leading_errors(self) -> Errors:
        return self._errors(self._leading_blocks, self.plane_noise[:, : self.planes.leading])

    @cached_property
    def chroma_errors(self) -> Errors:
        rows, columns = self._subsampling(CHROMA)
        blocks = self._blocks(self._chroma_samples, CHROMA, place_kernel("box", 2))
        return self._errors(blocks, self.plane_noise[:, CHROMA] / (rows * columns) ** 0.5)

    def white_levels(self, least: float) -> Tensor:
        """The noise before compression. It needs no floor, because the compression's own error is added to it."""
        leading = slice(0, self.planes.leading)
        # A block's first coefficient is its mean times its side.
        clipped = self._transformed(self.planes.clipped[:, leading], leading)[..., 0] / BLOCK
        noise = self._leading_blocks.noise(clipped).view(-1, self.planes.leading)
        return noise.clamp_min(MIN_NOISE_STD) / self.planes.noise_gains[0]

    def noise_std(self, solved: Tensor) -> Tensor:
        """The noise before compression."""
        return super().noise_std(self.plane_noise[:, : self.planes.leading])

    def _jpeg(self, piece: Piece, chosen: slice, taps: Taps) -> Jpeg:
        factors, taps = self._subsampling(chosen), taps.select(piece.images).repeat(chosen.stop - chosen.start)
        values = decoded = piece.read_planes(self.planes.values, chosen)
        if chosen.start:
            values = self._chroma_samples[piece.images].flatten(0, 1)[:, None]
        axes, sites = [], []
        for dim, span, start, factor in zip((2, 3), piece[1:3], self.grid_offset, factors, strict=True):
            sample, within = np.divmod(span.pixels() + start, factor)
            axes.append(BlockAxis.of(sample, (within == 0) & span.has_data()))
            sites.append(as_tensor(within == 0, values))
            if chosen.start:
                values = values.index_select(dim, constant(sample - start // factor, torch.int64, values.device))
        blocks = BlockTransform(axes[0], axes[1], values)
        whole = self.chroma_errors if chosen.start else self.leading_errors
        errors = Errors._make(part[piece.images] for part in whole)
        cells = Cells.of(blocks(values), self.steps(piece.images, chosen), errors, taps.scale)
        block_std = blocks.spread(cells.block_std) * (CHROMA_SHARE if chosen.start else 1)
        precision = self._precision(piece, chosen, block_std) * sites[0].outer(sites[1])
        operator = reduction(averaged(taps, factors), self.boundary, values)
        guess = interpolate(decoded, taps, self.boundary)
        return Jpeg(values, operator, precision, cells.noise_std[..., None], blocks, cells, start=guess)

    def _observe(self, piece: Piece, chosen: slice, luma: Iterate | None) -> Jpeg:
        return self._jpeg(piece, chosen, self._taps_beside(luma, piece))

    def stored_chroma(self, piece: Piece) -> Jpeg:
        """For subsampled chroma, restoring it on the input's grid is itself an enlargement."""
        return self._jpeg(piece, CHROMA, place_kernel("none", 1))
