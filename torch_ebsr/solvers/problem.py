"""From the user's tensors to the observations that inference works on, and back."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..estimation.levels.white import clipped_pixels, estimate_noise
from ..estimation.missing import fill_missing
from ..inference.loop import Iterate
from ..inference.tiling import Piece, pieces
from ..observations import MIN_NOISE_STD, Frame, Observation
from ..operators.color import COLOR_SPACES, Colors
from ..operators.kernels import Taps, as_tensor
from ..utils.checks import DataRange, one_or_each, value_range
from ..utils.tensors import has_values, to_dtype, working_dtype
from .method import Method


def _levels_like(levels: Tensor, like: Tensor) -> Tensor:
    is_on_host = levels.device.type == "cpu" != like.device.type and has_values(levels) and not levels.requires_grad
    return as_tensor(levels.numpy(), like) if is_on_host else levels.to(like)


class Problem:
    """A batch ``(..., C, h, w)`` as ``N`` images of centred planes on the 0–255 scale, with each plane's noise level.

    Three channels become luma and chroma, and only luma is a *leading* plane, one that the prior is applied to.
    With any other number of channels, every channel is. A subclass gives the loop another kind of observation.
    """

    def __init__(
        self,
        images: Tensor,
        taps: Taps,
        noise_std: Tensor | None,
        color: str,
        data_range: DataRange,
        *,
        mask: Tensor | None = None,
        backend: str = "auto",
        least_estimate: float = 0.0,
    ) -> None:
        self.batch_shape = images.shape[:-3]
        self.dtype = images.dtype
        self.taps = taps
        self.least_estimate = least_estimate
        black, white = value_range(images, data_range)
        self.unit = (white - black) / 255
        self.color_space = self._color_space(color) if images.shape[-3] == 3 else None
        self.solves_chroma = color == "all"
        self.leading = 1 if self.color_space else images.shape[-3]
        one_or_each("kernels", len(taps), self.batch_shape.numel())

        planes = images.reshape(-1, *images.shape[-3:]).to(working_dtype(images.dtype)) / self.unit
        #: True where a pixel of a plane is valid, or None if all are.
        self.valid = None if mask is None else mask.expand(images.shape).reshape(planes.shape)
        if self.valid is not None and len(planes):
            if self.color_space:
                self.valid = self.valid.all(1, keepdim=True).expand_as(planes)
            planes = fill_missing(planes, self.valid, backend)
        # A filled pixel shows no noise, like a clipped one.
        clipped = clipped_pixels(planes) if self.valid is None else clipped_pixels(planes).where(self.valid, 1)
        if self.color_space:
            planes, clipped = self.color_space.split(planes), self.color_space.split(clipped)
        # The filters ignore a constant. Removing one saves digits, and the mid-range leaves flat images exactly zero.
        self.offset = (planes.amin((2, 3), keepdim=True) + planes.amax((2, 3), keepdim=True)).detach() / 2
        self.planes = planes - self.offset

        self.noise_gains = as_tensor(self.color_space.noise_gains if self.color_space else [1.0], planes)
        self.noise_is_given = noise_std is not None
        if noise_std is not None:
            one_or_each("noise levels", len(noise_std), len(planes))
            levels = _levels_like(noise_std, planes)[:, None] / self.unit
        else:
            levels = self._estimate_levels(clipped) if len(planes) else planes.new_zeros(0, 1)
        self.levels = levels.expand(len(planes), -1)
        self.plane_noise = (self.levels * self.noise_gains).clamp_min(MIN_NOISE_STD).expand(planes.shape[:2])

    def _color_space(self, color: str) -> Colors:
        return COLOR_SPACES[color]

    def _estimate_levels(self, clipped: Tensor) -> Tensor:
        """The noise in the input's channels that each solved plane implies, as ``(N, planes)``."""
        solved = self.planes.shape[1] if self.solves_chroma else self.leading
        observed, clipped = (part[:, :solved].flatten(0, 1) for part in (self.planes, clipped))
        estimates = estimate_noise(observed, clipped, self.taps.repeat(solved)).clamp_min(self.least_estimate)
        levels = estimates.view(-1, solved) / self.noise_gains[:solved]
        # Fine texture passes for noise in luma, and chroma has less of it.
        return levels.minimum(levels[:, :1]) if self.color_space else levels

    def pieces(self, method: Method) -> Iterator[Piece]:
        """The tiles and chunks that are solved one after the other."""
        return pieces(self.planes, self.leading, self.taps, method.boundary, method.tile, method.prior)

    def _precision(self, piece: Piece, planes: slice, noise_std: Tensor) -> Tensor:
        precision = piece.precision(noise_std)
        return precision if self.valid is None else precision * piece.read_planes(self.valid, planes)

    def observe(self, piece: Piece, planes: slice, method: Method) -> Observation:
        """Some planes of a piece, as a batch of their own."""
        taps = self.taps.select(piece.images).repeat(planes.stop - planes.start)
        noise_std = self.plane_noise[piece.images, planes].reshape(-1, 1, 1, 1)
        backend = method.make_backend(taps, self._precision(piece, planes, noise_std))
        backend.is_uniform = self.valid is None and not any(piece.rows.doubtful + piece.columns.doubtful)
        return Frame(piece.read_planes(self.planes, planes), backend, noise_std)

    def observe_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Observation:
        """The two chroma planes of a piece whose luma is solved."""
        return self.observe(piece, slice(1, 3), method)

    def note(self, piece: Piece, luma: Iterate) -> None:
        """Keep what is to be reported of a solved piece, beside the image."""

    def input_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Tensor:
        """The ``(N, 2, h, w)`` chroma that is interpolated where it is not solved."""
        return piece.read(self.planes[:, 1:])

    def noise_std(self, plane_noise: Tensor) -> Tensor:
        """One level for each image in the input's units: as given, or from the leading planes' ``(N, ·)`` levels."""
        levels = self.levels if self.noise_is_given else plane_noise / self.noise_gains[0]
        return self.unflatten(levels.square().mean(1).sqrt() * self.unit)

    def canvas(self, dtype: torch.dtype, *extra: int) -> Tensor:
        """Room for ``(N, *extra, C, H, W)`` results."""
        count, channels, height, width = self.planes.shape
        scale = self.taps.scale
        return self.planes.new_empty(count, *extra, channels, scale * height, scale * width, dtype=dtype)

    def channels(self, planes: Tensor) -> Tensor:
        """The linear part of the way back: planes ``(..., C, H, W)`` to the input's channels and units."""
        return (self.color_space.merge(planes) if self.color_space else planes) * self.unit

    def restore(self, planes: Tensor, images: slice, dtype: torch.dtype | None = None) -> Tensor:
        """Solved planes of some of the images, in the input's channels and units, and by default in its dtype."""
        return to_dtype(self.channels(planes + self.offset[images]), dtype or self.dtype)

    def unflatten(self, x: Tensor, dim: int = 0) -> Tensor:
        """Give the batch axis ``dim`` the shape that the input's had."""
        return x.reshape((*x.shape[:dim], *self.batch_shape, *x.shape[dim + 1 :]))
