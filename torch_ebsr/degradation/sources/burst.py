"""The source of one burst."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...estimation.registration.register import Registration
from ...estimation.registration.warping import gradients, grid_of, pixel_grid, positions
from ...inference.loop import Iterate
from ...inference.tiling import Piece
from ...observations import Observation
from ...observations.burst import Burst, CompressedBurst
from ...observations.jpeg import Cells, Errors
from ...observations.photon import Uneven
from ...operators import local_mean
from ...operators.blocks import BLOCK, BlockAxis, BlockTransform
from ...operators.interpolation import interpolate
from ...operators.kernels import place_kernel
from ...operators.reduction import Reduction
from ...operators.sampling import Sampling
from .frame import Pixels, Source
from .jpeg import JpegSource

# A tile's part of each frame is found on a grid of this spacing.
SEARCH_STRIDE = 8
# The squared gradient assumed where the reference is missing. What fills its holes must not discredit another frame.
UNKNOWN_SLOPE = 255.0**2
# Flow is taken to be off by this many input pixels. It was chosen on simulated clips of held-out training images.
FLOW_ERROR = 0.05


class _Window(NamedTuple):
    """The same number of pixels from each frame, among them all that fall in a piece."""

    #: Indexes ``(F, h, w)`` planes.
    pixels: tuple[Tensor, Tensor, Tensor]
    #: ``(F, ·, ·)``: where they lie, in the piece's input pixels.
    rows: Tensor
    columns: Tensor

    def read(self, frames: Tensor) -> Tensor:
        """These pixels of ``(F, C, h, w)``."""
        return frames.movedim(1, -1)[self.pixels].movedim(-1, 1)


def _one_below_another(frames: Tensor) -> Tensor:
    """``(F, C, h, w)`` as ``(C, 1, F·h, w)``."""
    return frames.transpose(0, 1).flatten(1, 2)[:, None]


class BurstSource(Source):
    """The frames ``(F, C, h, w)`` that belong to the reference add to its data. ``alone`` has the reference only."""

    def __init__(
        self, alone: Source, frames: Tensor, valid: Tensor | None, reference: int, registration: Registration
    ) -> None:
        super().__init__(alone.planes, alone.taps, alone.boundary, alone.noises)
        self.alone, self.frames = alone, frames
        #: All frames were stored as the reference was.
        self.jpeg = alone if isinstance(alone, JpegSource) else None
        self.frames_valid = self.planes.known(valid)
        self.used = registration.belongs.nonzero()[:, 0]
        self.is_reference = (self.used == reference)[:, None, None]
        self.registration = Registration._make(part[self.used] for part in registration)

    def chroma_scale(self, prefers_coarse: bool) -> int:
        return self.taps.scale

    def _window(self, piece: Piece) -> _Window:
        motion, size = self.registration.motion, self.frames.shape[2:]
        coarse = grid_of(self.planes.values, SEARCH_STRIDE)
        x, y = positions(motion, coarse).unbind(1)
        near = (y > piece.rows.start - SEARCH_STRIDE) & (y < piece.rows.stop + SEARCH_STRIDE)
        near &= (x > piece.columns.start - SEARCH_STRIDE) & (x < piece.columns.stop + SEARCH_STRIDE)
        axes = []
        for along, side in zip(coarse.flip(0), size, strict=True):
            first = along.where(near, side).amin((1, 2)) - SEARCH_STRIDE // 2
            length = min(max(int((along.where(near, 0).amax((1, 2)) - first).max()) + SEARCH_STRIDE, 1), side)
            if self.jpeg:  # Every frame's blocks must lie at the same places in its window.
                length += BLOCK - 1
                first, length = first // BLOCK * BLOCK, min(length + (side - length) % BLOCK, side)
            axes.append(first.clamp(0, side - length)[:, None] + torch.arange(length, device=first.device))
        x, y = positions(motion, pixel_grid(*axes)).unbind(1)
        index = (self.used[:, None, None], axes[0].long()[:, :, None], axes[1].long()[:, None])
        return _Window(index, y - piece.rows.start, x - piece.columns.start)

    def _values(self, window: _Window, chosen: slice) -> Tensor:
        """``(planes, 1, F·h, w)``, at the reference's exposure and centred as it is."""
        pixels = window.read(self.frames).to(self.planes.values.dtype) / self.planes.unit
        if self.frames_valid is not None:
            pixels = pixels.where(window.read(self.frames_valid), 0)
        pixels = pixels * self.registration.gain.view(-1, 1, 1, 1) + self.registration.offset.view(-1, 1, 1, 1)
        return _one_below_another((self.planes.split(pixels) - self.planes.offset)[:, chosen])

    def _observe(self, piece: Piece, chosen: slice, luma: Iterate | None) -> Burst:
        window, scale = self._window(piece), self.taps.scale
        reference, values = piece.read_planes(self.planes.values, chosen), self._values(window, chosen)
        height, width = reference.shape[2:]
        rows, columns = (scale * part.flatten(0, 1).expand(len(values), -1, -1) for part in window[1:])
        sampling = Sampling(rows, columns, (scale * height, scale * width))
        nearest = (window.rows.round().long().clamp(0, height - 1), window.columns.round().long().clamp(0, width - 1))

        def at_samples(plane: Tensor) -> Tensor:
            return plane[:, 0, nearest[0], nearest[1]].view(-1, *values.shape[1:])

        inside = (rows > -0.5) & (rows < scale * height - 0.5)
        inside &= (columns > -0.5) & (columns < scale * width - 0.5)
        limits = at_samples(piece.precision(values.new_zeros(1, 1, height, width))).where(inside[:, None], 0)
        slopes = local_mean(gradients(reference.detach()).square().sum(2), 3, "symmetric")
        if self.registration.motion.ndim == 4:
            # The residuals cannot show all of this error, because false detail in the image absorbs some.
            is_moved = ~self.is_reference.expand_as(window.rows).flatten(0, 1)
            limits = 1 / (1 / limits + FLOW_ERROR**2 * at_samples(slopes) * is_moved)
        if self.frames_valid is not None:
            limits = limits.where(_one_below_another(window.read(self.frames_valid)[:, chosen]), 0)
        if self.planes.valid is not None:
            slopes = slopes.where(piece.read_planes(self.planes.valid, chosen), UNKNOWN_SLOPE)
        noise_std = self.plane_noise[0, chosen].reshape(-1, 1, 1, 1)
        if self.jpeg:
            errors = self.jpeg.chroma_errors if luma else self.jpeg.leading_errors
            noise_std = noise_std.hypot(errors.quantisation.view_as(noise_std))
        operator = Reduction(self.taps, self.boundary, values, sampling)
        start = interpolate(reference, self.taps, self.boundary)
        parts = (self.is_reference, limits, at_samples(slopes), noise_std, self.learns_noise)
        burst = Burst(values, operator, limits.minimum(noise_std**-2), noise_std, *parts, start=start)
        if luma:  # Chroma takes luma's weights.
            weighed = luma.observation
            assert isinstance(weighed, Burst)
            noise_std = noise_std * weighed.noise_std / weighed.least_noise_std
            precision = weighed.weights.view_as(weighed.values) / noise_std.square()
            return replace(burst, precision=precision, noise_std=noise_std, limits=precision)
        # The first weights come from comparing each frame with the reference.
        burst = burst.renewed(sampling(interpolate(reference, place_kernel("none", scale, "corner"))))
        return self._compressed(burst, self.jpeg, chosen) if self.jpeg else burst

    def _read(self, piece: Piece, chosen: slice, planes: Tensor) -> Tensor:
        """All frames come from one sensor."""
        return _one_below_another(self._window(piece).read(planes[:, chosen].expand(len(self.frames), -1, -1, -1)))

    def _compressed(self, burst: Burst, jpeg: JpegSource, chosen: slice) -> CompressedBurst:
        """Each frame's coefficients are known only to lie in their cells, which its exposure has scaled."""
        count = len(self.used)
        frames = burst.values.reshape(len(burst.values) * count, 1, -1, burst.values.shape[3])
        rows, columns = (
            BlockAxis.of(start + np.arange(side), np.ones(side, bool))
            for start, side in zip(jpeg.grid_offset, frames.shape[2:], strict=True)
        )
        blocks = BlockTransform(rows, columns, frames)
        steps = (jpeg.steps(slice(None), chosen) * self.registration.gain.abs()[:, None]).flatten(0, 1)[:, None]
        errors = Errors._make(part.repeat_interleave(count) for part in jpeg.leading_errors)
        cells = Cells.of(blocks(frames), steps, errors, self.taps.scale)
        parts = {field.name: getattr(burst, field.name) for field in fields(burst) if field.init}
        return CompressedBurst(**parts, decoded=burst.values, blocks=blocks, cells=cells)

    def noise_std(self, solved: Tensor) -> Tensor:
        return self.alone.noise_std(solved)

    def stored_chroma(self, piece: Piece) -> Observation | None:
        return self.alone.stored_chroma(piece)

    def frame_pixels(self, piece: Piece) -> list[Pixels]:
        _, rows, columns = (part.flatten(1).cpu().numpy() for part in self._window(piece).pixels)
        return list(zip(rows, columns, strict=True))

    def note_trust(self, weights: Tensor, reference: int, piece: Piece, observation: Observation) -> None:
        observation = observation.even if isinstance(observation, Uneven) else observation
        assert isinstance(observation, Burst)
        window = self._window(piece)
        kept = torch.ones_like(window.rows, dtype=torch.bool)
        for place, span in ((window.rows, piece.rows), (window.columns, piece.columns)):
            kept &= (place + span.start >= span.first - 0.5) & (place + span.start < span.last - 0.5)
        weights[0][window.pixels] = observation.trust.mean(0).where(kept, weights[0][window.pixels])
