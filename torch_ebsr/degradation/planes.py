"""From the user's tensors to the planes that inference works on, and back."""

from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from ..estimation.levels.sky import sky_level
from ..estimation.levels.white import is_extreme
from ..estimation.missing import fill_missing
from ..operators.color import Colors
from ..operators.kernels import as_tensor
from ..utils.checks import DataRange, value_range
from ..utils.tensors import to_dtype, working_dtype

Valid = TypeVar("Valid", Tensor, None, Tensor | None)


class Planes:
    """Images ``(N, C, h, w)`` as centred planes on the 0–255 scale.

    In a ``color_space`` three channels become luma and chroma, and only luma is a *leading* plane, one that the prior
    is applied to. Without one, every channel is. ``valid`` has the images' shape, and is false at missing pixels.
    So has ``impulses``, which is true at values that seem wild.
    """

    def __init__(
        self,
        images: Tensor,
        data_range: DataRange,
        color_space: Colors | None = None,
        solves_chroma: bool = False,
        valid: Tensor | None = None,
        bounds: Tensor | None = None,
        impulses: Tensor | None = None,
    ) -> None:
        self.dtype, self.color_space, self.solves_chroma = images.dtype, color_space, solves_chroma
        self.black, white = value_range(images, data_range)
        #: The input's units in one level of the planes.
        self.unit = (white - self.black) / 255
        self.leading = 1 if color_space else images.shape[1]
        self.valid = self.known(valid)
        #: The input's own channels in levels, with any holes filled.
        self.filled = given = images.contiguous().to(working_dtype(images.dtype)) / self.unit
        if self.valid is not None and len(images):
            self.filled = given = fill_missing(given, self.valid)
        if impulses is not None:
            self.filled = fill_missing(given, ~impulses)
        #: Where each plane has an impulse, and how far its value lies from what has filled its place.
        self.impulses = None if impulses is None else (~self.known(~impulses), self.split(given - self.filled))
        planes = self.split(self.filled)
        # The filters ignore a constant. Removing one saves digits, and the mid-range leaves flat images exactly zero.
        self.offset = (planes.amin((2, 3), keepdim=True) + planes.amax((2, 3), keepdim=True)).detach() / 2
        self.values = planes - self.offset
        #: The lowest and the highest value of each plane, from the images' ``(2, N)``. They do not hold for chroma.
        self.bounds = None if bounds is None else bounds[..., None, None, None] / self.unit - self.offset
        #: The noise in each plane when the channels have independent noise of 1.
        self.noise_gains = as_tensor(color_space.noise_gains if color_space else [1.0], planes)

    def known(self, valid: Valid) -> Valid:
        """Where each plane is known, from where each channel is. Luma and chroma need all three."""
        return valid.all(1, keepdim=True).expand_as(valid) if self.color_space and valid is not None else valid

    def split(self, channels: Tensor) -> Tensor:
        """The input's channels as planes."""
        return self.color_space.split(channels) if self.color_space else channels

    @cached_property
    def clipped(self) -> Tensor:
        """How far each pixel of each plane is clipped. A filled pixel shows no noise either, and counts as clipped."""
        clipped = is_extreme(self.filled).to(self.filled.dtype)
        return self.split(clipped if self.valid is None else clipped.where(self.valid, 1))

    @cached_property
    def sky(self) -> Tensor:
        """``(N, C)``: the `sky_level` of each plane."""
        return sky_level(self.values, self.valid)

    def canvas(self, scale: int, dtype: torch.dtype, *extra: int) -> Tensor:
        """Room for ``(N, *extra, C, H, W)`` results."""
        count, channels, height, width = self.values.shape
        return self.values.new_empty(count, *extra, channels, scale * height, scale * width, dtype=dtype)

    def channels(self, planes: Tensor) -> Tensor:
        """The linear part of the way back: planes ``(..., C, H, W)`` to the input's channels and units."""
        return (self.color_space.merge(planes) if self.color_space else planes) * self.unit

    def shown(self, planes: Tensor, images: slice) -> Tensor:
        """Planes of some of the images in the input's channels, with 0 for black and 1 for white."""
        return (self.channels(planes + self.offset[images]) - self.black) / (255 * self.unit)

    def from_shown(self, shown: Tensor, images: slice) -> Tensor:
        """The inverse of `shown`."""
        return self.split(255 * shown + self.black / self.unit) - self.offset[images]

    def restore(self, planes: Tensor, images: slice, dtype: torch.dtype | None = None) -> Tensor:
        """Solved planes of some of the images, in the input's channels and units, and by default in its dtype."""
        return to_dtype(self.channels(planes + self.offset[images]), dtype or self.dtype)
