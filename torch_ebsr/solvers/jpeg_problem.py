"""The problem of restoring JPEGs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation.compression.errors import estimate_errors
from ..inference.loop import Iterate
from ..inference.tiling import Piece
from ..observations import Observation
from ..observations.jpeg import Cells, Compression, Errors, Jpeg
from ..operators.blocks import BLOCK, BlockAxis, BlockTransform, averaged, stored_samples
from ..operators.color import YCBCR, Colors
from ..operators.interpolation import interpolate
from ..operators.kernels import Taps, as_tensor, place_kernel
from ..utils.devices import constant
from .method import Method
from .problem import Problem

# Chroma's prior smooths more than luma's, so chroma is solved at this share of its noise level.
CHROMA_SHARE = 0.7


class JpegProblem(Problem):
    """Images whose ``compressions`` are complete, and differ at most in their tables."""

    def __init__(self, compressions: Sequence[Compression], *arguments: Any, **options: Any) -> None:
        self.compressions = compressions
        self.grid_offset = compressions[0].offset or (0, 0)
        super().__init__(*arguments, **options)

    def _color_space(self, color: str) -> Colors:
        return YCBCR

    def _subsampling(self, planes: slice) -> tuple[int, int]:
        return (self.compressions[0].subsampling if planes.start else None) or (1, 1)

    def _steps(self, images: slice, planes: slice) -> Tensor:
        """``(images · planes, 1, 64)``. Channels that are not RGB all have the first table."""
        tables = np.stack([compression.tables for compression in self.compressions[images]])
        chosen = tables[:, planes] if self.color_space else tables[:, :1].repeat(self.leading, 1)
        return as_tensor(chosen.reshape(-1, 1, BLOCK**2), self.planes)

    @cached_property
    def _stored_chroma(self) -> Tensor:
        return stored_samples(self.planes[:, 1:], self._subsampling(slice(1, 3)), self.grid_offset)

    def _errors(self, planes: slice, taps: Taps, noise_std: Tensor | None, clipped: Tensor | None = None) -> Errors:
        samples = (self._stored_chroma if planes.start else self.planes[:, planes]).flatten(0, 1)[:, None]
        axes = []
        for size, start, factor in zip(samples.shape[2:], self.grid_offset, self._subsampling(planes), strict=True):
            axes.append(BlockAxis.sampled(size, start // factor))
        blocks = BlockTransform(axes[0], axes[1], samples)
        # A block's first coefficient is its mean times its side.
        shares = None if clipped is None else blocks(clipped.reshape(samples.shape))[..., 0] / BLOCK
        errors = estimate_errors(blocks(samples), self._steps(slice(None), planes), taps, noise_std, shares)
        return Errors._make(part.view(len(self.planes), -1) for part in errors)

    @cached_property
    def _leading_errors(self) -> Errors:
        given = self.plane_noise[:, : self.leading].flatten() if self.noise_is_given else None
        return self._errors(slice(0, self.leading), self.taps.repeat(self.leading), given)

    @cached_property
    def _chroma_errors(self) -> Errors:
        rows, columns = self._subsampling(slice(1, 3))
        noise_std = self.plane_noise[:, 1:].flatten() / (rows * columns) ** 0.5
        return self._errors(slice(1, 3), place_kernel("box", 2), noise_std)

    def _estimate_levels(self, clipped: Tensor) -> Tensor:
        self._leading_errors = self._errors(
            slice(0, self.leading), self.taps.repeat(self.leading), None, clipped[:, : self.leading]
        )
        return self._leading_errors.noise / self.noise_gains[0]

    def noise_std(self, plane_noise: Tensor) -> Tensor:
        """The noise before compression."""
        return super().noise_std(self.plane_noise[:, : self.leading])

    def _observe(self, piece: Piece, planes: slice, method: Method, taps: Taps) -> Jpeg:
        factors, taps = self._subsampling(planes), taps.select(piece.images).repeat(planes.stop - planes.start)
        values = decoded = piece.read_planes(self.planes, planes)
        if planes.start:
            values = self._stored_chroma[piece.images].flatten(0, 1)[:, None]
        axes, sites = [], []
        for dim, span, start, factor in zip((2, 3), piece[1:3], self.grid_offset, factors, strict=True):
            sample, within = np.divmod(span.pixels() + start, factor)
            axes.append(BlockAxis.of(sample, (within == 0) & span.has_data()))
            sites.append(as_tensor(within == 0, values))
            if planes.start:
                values = values.index_select(dim, constant(sample - start // factor, torch.int64, values.device))
        blocks = BlockTransform(axes[0], axes[1], values)
        errors = Errors._make(
            part[piece.images] for part in (self._chroma_errors if planes.start else self._leading_errors)
        )
        cells = Cells.of(blocks(values), self._steps(piece.images, planes), errors, taps.scale)
        precision = self._precision(
            piece, planes, blocks.spread(cells.block_std) * (CHROMA_SHARE if planes.start else 1)
        ) * sites[0].outer(sites[1])
        backend = method.make_backend(averaged(taps, factors), precision)
        return Jpeg(
            values, backend, cells.noise_std[..., None], blocks, cells, interpolate(decoded, taps, method.boundary)
        )

    def observe(self, piece: Piece, planes: slice, method: Method) -> Observation:
        return self._observe(piece, planes, method, self.taps)

    def input_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Tensor:
        """Chroma restored on the input's grid, which for subsampled chroma is itself an enlargement."""
        scale = self.taps.scale
        variances = F.avg_pool2d(luma.variances.log(), scale).exp() * scale**2
        observation = self._observe(piece, slice(1, 3), method, place_kernel("none", 1))
        chroma = method.solve_chroma(
            observation, luma.observation.backend.blur(luma.image), variances, quick=True
        ).image
        return chroma.view(-1, 2, *chroma.shape[2:])
