"""The linear part of a degradation: its blur, and the grid on which the result is sampled."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..estimation.kernel.shake import MAX_SIZE
from ..operators import BlurDecimate, sizes
from ..operators.boundary import BOUNDARIES
from ..operators.grid import Grid
from ..operators.interpolation import interpolate
from ..operators.kernels import ALIGNMENTS, CORNER_ADVICE, Taps, split_kernels, starts_in_the_corner
from ..operators.resize import resize
from ..utils import checks

# A side that every usual scale divides. It stands in where no input's size is known.
NOMINAL_SIDE = 840
# Rounding a small picture's size changes its scale by up to this share.
SCALE_SLACK = 0.05


def blind_search(kernel: Any) -> tuple[str, int | None] | None:
    """The family and size that a kernel such as ``"auto:motion:51"`` asks `estimate_kernel` for, or None."""
    if not isinstance(kernel, str) or kernel.split(":")[0] != "auto":
        return None
    if not (parts := re.fullmatch(r"auto(?::(smooth|photo)|:(motion)(?::(\d+))?)?", kernel)):
        raise ValueError(f"kernel {kernel!r} must be 'auto', 'auto:photo', 'auto:motion' or 'auto:motion:SIZE'")
    size = parts[3] and checks.whole_number("the size of a motion kernel", int(parts[3]), 3, MAX_SIZE)
    return parts[1] or parts[2] or "smooth", size or None


@dataclass(frozen=True, eq=False)
class Decimation:
    """The ratio of the sharp image's size to the input's, and where in its block an input pixel lies."""

    scale: sizes.Scale
    align: str = "center"
    #: The (height, width) of the input on which it was found, which settles how a fractional scale was rounded.
    input_size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        vars(self).update(scale=sizes.checked_scale(self.scale))
        checks.one_of("align", self.align, ALIGNMENTS)
        if self.input_size is not None:
            sides = checks.pair("input_size", self.input_size)
            vars(self).update(input_size=tuple(checks.whole_number("input_size", side, 1) for side in sides))

    @property
    def grid(self) -> Grid:
        size = self.input_size or (NOMINAL_SIDE, NOMINAL_SIDE)
        return Grid(size, sizes.enlarged(size, self.scale, None), self.align)

    def check_fits(self, scale: sizes.Scale) -> None:
        """Refuse another scale, because a kernel lies on the output grid."""
        pairs = zip(sizes.factors(self.scale), sizes.factors(scale), strict=True)
        if any(abs(own / wanted - 1) > SCALE_SLACK for own, wanted in pairs):
            distinct = (dict.fromkeys(sizes.factors(each)) for each in (self.scale, scale))
            own, wanted = ("×".join(f"{factor:.3g}" for factor in factors) for factors in distinct)
            raise ValueError(f"the degradation is for scale {own}, but this is scale {wanted}: find it again there")


@dataclass(frozen=True, eq=False)
class Blur:
    """Kernels on the output grid, and how the image continues past its edge."""

    #: A tuple of names or arrays, one for all images or one for each. ``"auto"`` is still to be estimated.
    kernels: Any = ("bicubic",)
    boundary: str = "symmetric"
    #: For each kernel, the noise on the 0–255 scale that its own error acts like. No estimate of the noise is lower.
    doubts: tuple[float, ...] = (0.0,)
    #: For all images or for each, how far an enlargement is `hedged`, from 0 to 1. A stated kernel has none.
    caution: tuple[float, ...] = field(default=(0.0,), kw_only=True)
    #: Whether the kernel is only the default, which the input may refute. It is not saved.
    is_assumed: bool = field(default=False, repr=False, metadata={"saved": False})
    #: Above 1, each image has this many kernels, one for each channel. An array ``(1 or N, C, k, k)`` sets it.
    channels: int = 1
    #: The kernels as the tensor that was given, if gradients are to reach it. It is not saved.
    tracked: Tensor | None = field(default=None, repr=False, metadata={"saved": False})

    def __post_init__(self) -> None:
        kernels = tuple(split_kernels(self.kernels))
        given = self.kernels if isinstance(self.kernels, list | tuple) else [self.kernels]
        if torch.is_grad_enabled() and any(isinstance(part, Tensor) and part.requires_grad for part in given):
            if len({getattr(part, "shape", None) for part in given}) > 1 or not all(map(torch.is_tensor, given)):
                raise ValueError("kernels that require gradients must all be tensors of one shape")
            vars(self).update(tracked=torch.stack(list(given)).flatten(0, -3))
        for kernel in kernels:
            if not isinstance(kernel, str):
                kernel.flags.writeable = False
                if starts_in_the_corner(kernel):
                    warnings.warn(CORNER_ADVICE, stacklevel=1)
        blind_search(kernels[0])
        if len(shape := checks.shape_of(self.kernels)) == 4:
            vars(self).update(channels=shape[1])
        if len(kernels) % checks.whole_number("channels", self.channels, 1):
            raise ValueError(f"got {len(kernels)} kernels for images that each have {self.channels}")
        vars(self).update(
            kernels=kernels, doubts=tuple(map(float, self.doubts)), caution=tuple(map(float, self.caution))
        )
        if not all(0 <= share <= 1 for share in self.caution):
            raise ValueError(f"caution must be from 0 to 1, got {self.caution}")
        checks.one_of("boundary", self.boundary, BOUNDARIES)
        checks.one_or_each("doubts", len(self.doubts), len(kernels))

    @property
    def search(self) -> tuple[str, int | None] | None:
        """`blind_search`, if the kernel is still to be estimated."""
        return blind_search(self.kernels[0]) if len(self.kernels) == 1 else None

    def taps(self, grid: Grid) -> Taps:
        """The kernels on the grid that is solved."""
        if self.search:
            raise ValueError(f"this needs a known kernel, not {self.kernels[0]!r}: pass one as an argument")
        # One call asks several times, so the last answer is kept.
        last, taps = vars(self).get("_placed", (None, None))
        if last != grid:
            vars(self)["_placed"] = grid, (taps := grid.place(self.kernels))
        return grid.place_tracked(self.tracked) if self.tracked is not None and torch.is_grad_enabled() else taps

    def plane_taps(self, grid: Grid, count: int, channels: int) -> Taps:
        """`taps` for so many images: one for all or one for each, or else one for each channel of each image."""
        taps = self.taps(grid)
        checks.one_or_each("kernels", len(taps) // self.channels, count)
        if self.channels == 1:
            return taps
        if self.channels != channels:
            raise ValueError(f"the kernel is for {self.channels} channels, but the images have {channels}")
        return taps.select([place % len(taps) for place in range(count * channels)])

    def _planes(self, images: Tensor) -> Tensor:
        return images if self.channels == 1 else images.flatten(0, 1)[:, None]

    def interpolate(self, images: Tensor, grid: Grid) -> Tensor:
        """Enlarge floats ``(N, C, h, w)`` onto the grid that the kernels' centroids define, without deblurring."""
        taps = (Blur() if self.search else self).plane_taps(grid, *images.shape[:2])
        large = grid.reduce(interpolate(self._planes(images), taps, self.boundary), self.boundary)
        return large.reshape(*images.shape[:2], *grid.size)

    def reduce(self, images: Tensor, grid: Grid) -> Tensor:
        """Blur and decimate floats ``(N, C, H, W)``."""
        taps, shape = self.plane_taps(grid, *images.shape[:2]), (*images.shape[:2], *grid.input_size)
        if not images.numel():
            return images.new_empty(shape)
        if not grid.is_whole and all(isinstance(kernel, str) and kernel == "bicubic" for kernel in self.kernels):
            return resize(images, grid.input_size, grid.align, self.boundary)
        planes = resize(self._planes(images), grid.solved_size, grid.align, self.boundary)
        return BlurDecimate(taps, self.boundary)(planes).reshape(shape)
