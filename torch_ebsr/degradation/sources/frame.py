"""The source of plain frames, which the other sources extend."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...estimation.screen.outliers import clipped_lights_under
from ...inference.hedging import hedged
from ...inference.loop import Iterate
from ...inference.tiling import Piece, pieces
from ...observations import MIN_NOISE_STD, Observation
from ...observations.base import Traits
from ...observations.outliers import WithOutliers
from ...operators.filling import hole_depths
from ...operators.interpolation import interpolate
from ...operators.kernels import Taps, as_tensor
from ...operators.reduction import reduction
from ...priors import Prior
from ...utils.devices import placed_like
from ..noise import Noise, Part
from ..noise.camera import CameraNoise
from ..planes import Planes
from ..sample import Sample

CHROMA = slice(1, 3)
#: The rows and the columns of one frame that an observation holds.
Pixels = tuple[NDArray[np.int64], NDArray[np.int64]]


class Source(Sample):
    """A sample with its noise, of which there is one for each image, all of one kind. It may be still unknown."""

    #: `Blur.doubts` and `Blur.caution` for each image, or none.
    doubts: Sequence[float] = ()
    caution: Sequence[float] = ()
    #: Whether the planes are red, green and blue, of which the data mix luma and chroma.
    in_color = False
    #: `Traits.is_general`, apart from that, and `Traits.is_mosaic`.
    is_general = is_mosaic = False
    #: `hole_depths`, which is the same for all its images.
    hole_depth = 0
    #: The input pixels from one sample of chroma to the next, on the finer axis.
    chroma_step = 1
    #: The kernel of each channel of each image in turn, if they differ. `taps` then holds their means.
    channel_taps: Taps | None = None

    def __init__(
        self, planes: Planes, taps: Taps, boundary: str, noises: Sequence[Noise] = (), outliers: bool = False
    ) -> None:
        super().__init__(planes, taps)
        self.boundary, self.noises, self.outliers = boundary, noises, outliers
        self.learns_noise = any(noise.estimated and noise.is_even for noise in noises)

    @cached_property
    def levels(self) -> Tensor:
        """``(N, C)``: `Noise.levels` on the 0–255 scale."""
        values = self.planes.values
        if not self.noises:
            return values.new_zeros(values.shape[:2])
        levels = [placed_like(noise.levels(self, place), values) for place, noise in enumerate(self.noises)]
        return torch.stack(levels) / self.planes.unit

    @cached_property
    def plane_noise(self) -> Tensor:
        """``(N, C)``: the noise in each plane."""
        return (self.levels * self.planes.noise_gains).clamp_min(MIN_NOISE_STD)

    def noise_std(self, solved: Tensor) -> Tensor:
        """One level for each image in the input's units, given those at which its leading planes were ``solved``."""
        if self.noises and not self.noises[0].is_even:
            return torch.stack([placed_like(noise.level, solved) for noise in self.noises])
        levels = solved / self.planes.noise_gains[0] if self.learns_noise else self.levels[:, : self.planes.leading]
        return levels.square().mean(1).sqrt() * self.planes.unit

    @cached_property
    def suspects(self) -> Tensor | None:
        """True where a plane's value may be clipped or wild. None if none is, or if the noise is uneven anyway."""
        planes = self.planes
        if not (self.outliers and self.noises[0].is_even):
            return None
        nowhere = torch.zeros((), dtype=torch.bool, device=planes.values.device)
        found = planes.impulses[0] if planes.impulses else nowhere
        found = found | clipped_lights_under(planes.filled.detach() - planes.black / planes.unit, self.taps)
        return found.expand_as(planes.values) if found.any() else None

    def chroma_scale(self, prefers_coarse: bool) -> int:
        """About half of luma's, where the data hold so little chroma that such a grid loses next to none."""
        scale = self.taps.scale
        has_little = scale * self.chroma_step > 2 if prefers_coarse else scale > 2 and scale % 2 == 0
        return (scale + 1) // 2 if has_little and self.taps.tracked is None else scale

    def _taps_beside(self, luma: Iterate | None, piece: Piece) -> Taps:
        """The kernels on the grid of ``luma``, which may have been reduced to the `chroma_scale`."""
        scale = luma.image.shape[2] // (piece.rows.stop - piece.rows.start) if luma else self.taps.scale
        return self.taps.coarser(scale) if scale < self.taps.scale else self.taps

    def _precision(self, piece: Piece, chosen: slice, noise_std: Tensor) -> Tensor:
        precision, valid = piece.precision(noise_std), self.planes.valid
        return precision if valid is None else precision * piece.read_planes(valid, chosen)

    def _observe(self, piece: Piece, chosen: slice, luma: Iterate | None) -> Observation:
        taps = self._taps_beside(luma, piece).select(piece.images).repeat(chosen.stop - chosen.start)
        if self.channel_taps:
            places = np.arange(len(self.channel_taps)).reshape(-1, self.planes.leading)
            taps = self.channel_taps.select(places[piece.images].ravel().tolist())
        noise_std = self.plane_noise[piece.images, chosen].reshape(-1, 1, 1, 1)
        values, precision = piece.read_planes(self.planes.values, chosen), self._precision(piece, chosen, noise_std)
        return Observation(values, reduction(taps, self.boundary, values), precision, noise_std)

    def _read(self, piece: Piece, chosen: slice, planes: Tensor) -> Tensor:
        return piece._replace(images=slice(None)).read_planes(planes, chosen)

    def _traits(self, piece: Piece, chosen: slice) -> Traits:
        doubts, count = self.doubts[piece.images], chosen.stop - chosen.start
        doubted = as_tensor(np.repeat(doubts, count), self.planes.values) if any(doubts) else None
        valid, is_general = self.planes.valid, self.is_general or self.in_color
        depth = self.taps.scale * max(hole_depths(piece.read(valid))) if valid is not None and self.hole_depth else 0
        is_correlated = isinstance(self.noises[0], CameraNoise)
        return Traits(self.is_compressed, is_correlated, is_general, doubted, depth, self.is_mosaic)

    def _first_chroma(self, piece: Piece) -> Tensor:
        return interpolate(piece.read(self.planes.values[:, CHROMA]), self.taps.select(piece.images), self.boundary)

    def observe(self, piece: Piece, luma: Iterate | None = None) -> Observation:
        """A piece's leading planes as a batch of their own, or its two chroma planes once ``luma`` is solved."""
        chosen, noises = CHROMA if luma else slice(0, self.planes.leading), self.noises[piece.images]
        part = Part(self.planes, piece, chosen, noises, partial(self._read, piece, chosen))
        observation = noises[0].observed(self._observe(piece, chosen, luma), part)
        if self.suspects is not None:
            suspect, impulses = piece.read_planes(self.suspects, chosen), self.planes.impulses
            excess = piece.read_planes(impulses[1], chosen) if impulses else observation.values.new_zeros(())
            observation = WithOutliers.of(observation, suspect, excess)
        observation = replace(observation, traits=self._traits(piece, chosen))
        if self.planes.color_space and not luma:
            observation = replace(observation, chroma=cache(partial(self._first_chroma, piece)))
        if self.planes.bounds is None or luma:
            return observation
        low, high = (bound[piece.images, chosen].reshape(-1, 1, 1, 1) for bound in self.planes.bounds)
        # What the noise implies of the lowest value holds only where nothing else is said.
        low = low.where(low.isfinite(), (observation.bounds or [low])[0].minimum(high))
        return replace(observation, bounds=(low, high))

    def pieces(self, tile: int | None, prior: Prior | type[Prior] = Prior, singly: bool = False) -> list[Piece]:
        """The tiles and chunks that are solved one after the other. ``singly`` puts one image in each."""
        values = self.planes.values
        found = list(pieces(values, self.planes.leading, self.taps, self.boundary, tile, prior, self.hole_depth))
        places = range(len(values))
        singles = (each._replace(images=slice(i, i + 1)) for each in found for i in places[each.images])
        return list(singles) if singly else found

    def cautious(self, piece: Piece, solved: Iterate, smoothing: float) -> Tensor:
        """The leading planes of an enlargement, `hedged` where their kernel is in doubt."""
        image, observation, shares = solved.image, solved.observation, self.caution[piece.images]
        if not any(shares) or observation.operator.scale == 1 or self.frame_pixels(piece):
            return image
        caution = as_tensor(np.repeat(shares, self.planes.leading), image).view(-1, 1, 1, 1)
        return hedged(image, observation, caution, smoothing * self.learns_noise).where(caution > 0, image)

    def stored_chroma(self, piece: Piece) -> Observation | None:
        """Chroma on the input's own grid, if it must be restored even where it is only interpolated."""
        return None

    def frame_pixels(self, piece: Piece) -> list[Pixels]:
        """Of a burst, the pixels of each frame that are observed, one below the other."""
        return []

    def note_trust(self, weights: Tensor, reference: int, piece: Piece, observation: Observation) -> None:
        """Write into ``(N, F, h, w)`` how far each pixel of each frame was trusted in the last ``observation``."""
        valid = self.planes.valid
        weights[piece.images, reference] = 1 if valid is None else valid[piece.images].to(weights.dtype).mean(1)
