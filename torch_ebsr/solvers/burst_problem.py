"""The problem of fusing one burst."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..estimation.registration.register import Registration
from ..estimation.registration.warping import gradients, grid_of, pixel_grid, positions
from ..inference.loop import Iterate
from ..inference.tiling import Piece
from ..observations import Observation
from ..observations.burst import Burst
from ..operators import local_mean
from ..operators.interpolation import interpolate
from ..operators.kernels import place_kernel
from ..operators.sampling import Sampling
from ..utils.progress import Progress
from .method import Method
from .problem import Problem

# A tile's part of each frame is found on a grid of this spacing.
SEARCH_STRIDE = 8
# The squared gradient assumed where the reference is missing. What fills its holes is no reason to doubt another frame.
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


class ReferenceProblem(Problem):
    """The `Problem` of the reference alone, of ``(F, C, h, w)`` frames that are ``valid`` where that is true."""

    def __init__(
        self, frames: Tensor, valid: Tensor | None, reference: int, *arguments: Any, progress: Progress, **options: Any
    ) -> None:
        mask = None if valid is None or valid[reference].all() else valid[reference, None]
        super().__init__(frames[reference, None], *arguments, mask=mask, **options)
        self.progress = progress
        #: ``(F, h, w)``: each pixel's `Burst.trust`, once its piece is solved.
        self.weights = self.planes.new_zeros(len(frames), *frames.shape[2:])
        self.weights[reference] = 1 if self.valid is None else self.valid[0].to(self.weights.dtype).mean(0)

    def pieces(self, method: Method) -> Iterator[Piece]:
        return iter(self.progress(list(super().pieces(method)), "solving"))


class BurstProblem(ReferenceProblem):
    """The other frames that belong to the reference add to its data."""

    def __init__(
        self,
        registration: Registration,
        frames: Tensor,
        valid: Tensor | None,
        reference: int,
        *arguments: Any,
        **options: Any,
    ) -> None:
        super().__init__(frames, valid, reference, *arguments, **options)
        self.frames = frames
        self.frames_valid = (
            valid.all(1, keepdim=True).expand_as(valid) if valid is not None and self.color_space else valid
        )
        self.used = registration.belongs.nonzero()[:, 0]
        self.is_reference = (self.used == reference)[:, None, None]
        self.registration = Registration._make(part[self.used] for part in registration)

    def _window(self, piece: Piece) -> _Window:
        motion, size = self.registration.motion, self.planes.shape[2:]
        coarse = grid_of(self.planes, SEARCH_STRIDE)
        x, y = positions(motion, coarse).unbind(1)
        near = (y > piece.rows.start - SEARCH_STRIDE) & (y < piece.rows.stop + SEARCH_STRIDE)
        near &= (x > piece.columns.start - SEARCH_STRIDE) & (x < piece.columns.stop + SEARCH_STRIDE)
        axes = []
        for along, side in zip(coarse.flip(0), size, strict=True):
            first = along.where(near, side).amin((1, 2)) - SEARCH_STRIDE // 2
            length = min(max(int((along.where(near, 0).amax((1, 2)) - first).max()) + SEARCH_STRIDE, 1), side)
            axes.append(first.clamp(0, side - length)[:, None] + torch.arange(length, device=first.device))
        x, y = positions(motion, pixel_grid(*axes)).unbind(1)
        index = (self.used[:, None, None], axes[0].long()[:, :, None], axes[1].long()[:, None])
        return _Window(index, y - piece.rows.start, x - piece.columns.start)

    def _values(self, window: _Window, planes: slice) -> Tensor:
        """``(planes, 1, F·h, w)``, at the reference's exposure and centred as it is."""
        pixels = window.read(self.frames).to(self.planes.dtype) / self.unit
        if self.frames_valid is not None:
            pixels = pixels.where(window.read(self.frames_valid), 0)
        pixels = pixels * self.registration.gain.view(-1, 1, 1, 1) + self.registration.offset.view(-1, 1, 1, 1)
        values = (self.color_space.split(pixels) if self.color_space else pixels) - self.offset
        return _one_below_another(values[:, planes])

    def observe(self, piece: Piece, planes: slice, method: Method) -> Burst:
        window, scale = self._window(piece), self.taps.scale
        reference, values = piece.read_planes(self.planes, planes), self._values(window, planes)
        height, width = reference.shape[2:]
        places = [scale * part.flatten(0, 1).expand(len(values), -1, -1) for part in (window.rows, window.columns)]
        sampling = Sampling(places[0], places[1], (scale * height, scale * width))
        nearest = (window.rows.round().long().clamp(0, height - 1), window.columns.round().long().clamp(0, width - 1))

        def at_samples(plane: Tensor) -> Tensor:
            return plane[:, 0, nearest[0], nearest[1]].view(-1, *values.shape[1:])

        inside = (
            (places[0] > -0.5)
            & (places[0] < scale * height - 0.5)
            & (places[1] > -0.5)
            & (places[1] < scale * width - 0.5)
        )
        limits = at_samples(piece.precision(values.new_zeros(1, 1, 1, 1))).where(inside[:, None], 0)
        slopes = local_mean(gradients(reference.detach()).square().sum(2), 3, "symmetric")
        if self.registration.motion.ndim == 4:
            # The residuals cannot show all of this error, because false detail in the image absorbs some.
            is_moved = ~self.is_reference.expand_as(window.rows).flatten(0, 1)
            limits = 1 / (1 / limits + FLOW_ERROR**2 * at_samples(slopes) * is_moved)
        if self.frames_valid is not None:
            limits = limits.where(_one_below_another(window.read(self.frames_valid)[:, planes]), 0)
        if self.valid is not None:
            slopes = slopes.where(piece.read_planes(self.valid, planes), UNKNOWN_SLOPE)
        noise_std = self.plane_noise[0, planes].reshape(-1, 1, 1, 1)
        backend = method.make_backend(self.taps, limits.minimum(noise_std**-2), sampling)
        start = interpolate(reference, self.taps, method.boundary)
        burst = Burst(
            values,
            backend,
            noise_std,
            start,
            self.is_reference,
            limits,
            at_samples(slopes),
            noise_std,
            not self.noise_is_given,
        )
        # The first weights come from comparing each frame with the reference.
        return burst.renewed(sampling(interpolate(reference, place_kernel("none", scale, "corner"))))

    def observe_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Observation:
        """Chroma takes luma's weights."""
        burst = self.observe(piece, slice(1, 3), method)
        noise_std = burst.least_noise_std * luma.noise_std / luma.observation.least_noise_std
        precision = luma.observation.weights.view_as(luma.observation.values) / noise_std.square()
        return replace(burst, backend=burst.backend.with_precision(precision), noise_std=noise_std, limits=precision)

    def note(self, piece: Piece, luma: Iterate) -> None:
        window = self._window(piece)
        kept = torch.ones_like(window.rows, dtype=torch.bool)
        for place, span in ((window.rows, piece.rows), (window.columns, piece.columns)):
            kept &= (place + span.start >= span.first - 0.5) & (place + span.start < span.last - 0.5)
        self.weights[window.pixels] = luma.observation.trust.mean(0).where(kept, self.weights[window.pixels])
