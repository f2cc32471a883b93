"""The source of plain frames, which the other sources extend."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backends import Backend, choose_backend
from ...estimation.levels.white import estimate_noise
from ...inference.loop import Iterate
from ...inference.tiling import Piece, pieces
from ...observations import MIN_NOISE_STD, Frame, Observation
from ...operators.kernels import Taps
from ...operators.sampling import Sampling
from ...priors import Prior
from ...utils.devices import placed_like
from ..noise import Noise, Part
from ..planes import Planes

CHROMA = slice(1, 3)
#: The rows and the columns of one frame that an observation holds.
Pixels = tuple[NDArray[np.int64], NDArray[np.int64]]


class Source:
    """Planes with their kernels and their noise, of which there is one for each image, all of one kind.

    Until the noise is known, a source only serves to estimate it.
    """

    is_compressed = False

    def __init__(self, planes: Planes, taps: Taps, boundary: str, noises: Sequence[Noise] = ()) -> None:
        self.planes, self.taps, self.boundary, self.noises = planes, taps, boundary, noises
        self.learns_noise = any(noise.estimated and noise.is_even for noise in noises)

    def white_levels(self, least: float) -> Tensor:
        """The white noise in the channels that each solved plane implies, as ``(N, planes)`` on the 0–255 scale."""
        planes = self.planes
        solved = planes.values.shape[1] if planes.solves_chroma else planes.leading
        observed, clipped = (part[:, :solved].flatten(0, 1) for part in (planes.values, planes.clipped))
        estimates = estimate_noise(observed, clipped, self.taps.repeat(solved)).clamp_min(least)
        levels = estimates.view(-1, solved) / planes.noise_gains[:solved]
        # Fine texture passes for noise in luma, and chroma has less of it.
        return levels.minimum(levels[:, :1]) if planes.color_space else levels

    @cached_property
    def levels(self) -> Tensor:
        """``(N, C)``: `Noise.levels` on the 0–255 scale."""
        values = self.planes.values
        if not self.noises:
            return values.new_zeros(values.shape[:2])
        levels = [placed_like(noise.levels_of(self, place), values) for place, noise in enumerate(self.noises)]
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

    def make_backend(self, taps: Taps, precision: Tensor, sampling: Sampling | None = None) -> Backend:
        return choose_backend(self.planes.backend, precision)(taps, self.boundary, precision, sampling)

    def _precision(self, piece: Piece, chosen: slice, noise_std: Tensor) -> Tensor:
        precision, valid = piece.precision(noise_std), self.planes.valid
        return precision if valid is None else precision * piece.read_planes(valid, chosen)

    def _observe(self, piece: Piece, chosen: slice, luma: Iterate | None) -> Observation:
        taps = self.taps.select(piece.images).repeat(chosen.stop - chosen.start)
        noise_std = self.plane_noise[piece.images, chosen].reshape(-1, 1, 1, 1)
        backend = self.make_backend(taps, self._precision(piece, chosen, noise_std))
        backend.is_uniform = self.planes.valid is None and not any(piece.rows.doubtful + piece.columns.doubtful)
        return Frame(piece.read_planes(self.planes.values, chosen), backend, noise_std)

    def _read(self, piece: Piece, chosen: slice, planes: Tensor) -> Tensor:
        return piece._replace(images=slice(None)).read_planes(planes, chosen)

    def observe(self, piece: Piece, luma: Iterate | None = None) -> Observation:
        """A piece's leading planes as a batch of their own, or its two chroma planes once ``luma`` is solved."""
        chosen, noises = CHROMA if luma else slice(0, self.planes.leading), self.noises[piece.images]
        part = Part(self.planes, piece, chosen, noises, partial(self._read, piece, chosen))
        observation = noises[0].observed(self._observe(piece, chosen, luma), part)
        if self.planes.bounds is None or luma:
            return observation
        low, high = (bound[piece.images, chosen].reshape(-1, 1, 1, 1) for bound in self.planes.bounds)
        # What the noise implies of the lowest value holds only where nothing else is said.
        return replace(
            observation, bounds=(low.where(low.isfinite(), (observation.bounds or [low])[0].minimum(high)), high)
        )

    def pieces(self, tile: int | None, prior: Prior | type[Prior] = Prior, singly: bool = False) -> list[Piece]:
        """The tiles and chunks that are solved one after the other. ``singly`` puts one image in each."""
        values = self.planes.values
        found = list(pieces(values, self.planes.leading, self.taps, self.boundary, tile, prior))
        places = range(len(values))
        return (
            [each._replace(images=slice(i, i + 1)) for each in found for i in places[each.images]] if singly else found
        )

    def observe_whole(self, prior: Prior | type[Prior] = Prior) -> Observation:
        """`observe` for all images at once, uncut."""
        return self.observe(self.pieces(0, prior)[0]._replace(images=slice(None)))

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
