"""`estimate_kernel`: the blur of an image, from the image alone."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators import sizes
from ..operators.color import COLOR_SPACES
from ..operators.filling import fill
from ..operators.kernels import ALIGNMENTS, Array, Taps, kernel_array
from ..operators.sizes import ScaleLike
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.ranges import found_ranges, levels
from ..utils.tensors import has_values, plain_tensor
from .kernel import shake, smooth_kernel
from .kernel.evidence import is_isoluminant, lack_of_evidence, overshoot_share, richest_region, sharpest_tiles
from .kernel.smooth_family import REACH, enlarged
from .photo.family import FILTER_REACH
from .photo.reading import NoiseReading, Photograph
from .screen.network import LEAST_SCALE, screen
from .screen.outliers import clipped_lights

FAMILIES = ("smooth", "motion", "photo")
# An image is sharp if the network finds blur less likely than the first share. Below the second, a shake's kernel is
# checked. Above it the kernel is trusted, because black print on white overshoots under the right kernel too.
SHARP, UNCERTAIN = 0.01, 0.9
# The check fails if one tap has the first share of the kernel, or if the second share of the pixels overshoot.
POINT_SHARE, PATTERN_SHARE = 0.22, 0.02
# A kernel with this share this near its middle is no trace but a soft lens, which the network over-sharpens less.
CORE_SHARE, CORE_RADIUS = 0.9, 2
# The error of an estimated shake acts like noise of this deviation on the 0–255 scale, and rings if it is ignored.
SHAKE_NOISE_STD = 2.4
# A shake that spreads over more input pixels than this is known less well, and repeats its errors further away.
LONG_SPREAD, MOST_GROWTH = 7.0, 3.0
# A `Screening.aliasing` above this overrules an estimate.
ALIASED = 0.8
# Shake leaves no step of more levels than this between pixels. Lamps cover less than this share of a picture.
SHAKEN_STEP, MOST_LIT = 80.0, 0.2


class Found(NamedTuple):
    """Of one image."""

    kernel: Tensor
    #: The noise on the 0–255 scale that the kernel's error acts like.
    error: float = 0.0
    #: What was read of a photograph's noise on the way.
    noise: NoiseReading | None = None


class _Search(NamedTuple):
    """What is looked for in each image of a batch."""

    family: str
    scale: tuple[float, float]
    between_pixels: tuple[bool, bool]
    #: Of a motion kernel, in input pixels.
    side: int

    def default(self) -> Tensor:
        """The bicubic kernel, with the shape of the estimates."""
        point = torch.ones(1, 1, dtype=torch.float64, device="cpu")
        if self.family == "motion":
            return enlarged(F.pad(point, (self.side // 2,) * 4), self.scale, self.between_pixels)
        kernel = enlarged(point, self.scale, self.between_pixels, REACH)
        rows, columns = (math.ceil(FILTER_REACH * factor) * (self.family == "photo") for factor in self.scale)
        return F.pad(kernel, (columns, columns, rows, rows))

    def narrowed(self, found: Found, image: Tensor, align: str) -> Found:
        """With an aliased kernel in its place, if the image calls for one. The estimators find none so narrow."""
        if self.family == "motion" or min(self.scale) < LEAST_SCALE:
            return found
        if (screened := screen(image[None], min(self.scale))[0]).aliasing <= ALIASED:
            return found
        name, doubt = screened.kernel
        kernel = torch.from_numpy(kernel_array(name, self.scale, align))
        rows, columns = ((own - other) // 2 for own, other in zip(found.kernel.shape, kernel.shape, strict=True))
        return found._replace(kernel=F.pad(kernel, (columns, columns, rows, rows)), error=doubt)

    def estimate(self, image: Tensor, valid: Tensor | None) -> Found | str:
        """The kernel of ``(C, h, w)`` on the 0–255 scale, or the reason why it has none to give."""
        grey = (COLOR_SPACES["luma"].split(image)[0] if len(image) == 3 else image.mean(0)).float()
        if self.family == "motion":
            region = richest_region(_without_lights(grey), shake.region_side(self.side)).cpu()
            return lack_of_evidence(region, shake.LEAST_SIDE) or Found(self._shake(region))
        tiles = sharpest_tiles(grey, smooth_kernel.TILE, smooth_kernel.PIXELS).cpu()
        if lack := lack_of_evidence(tiles, smooth_kernel.LEAST_SIDE):
            return lack
        if len(image) == 3 and is_isoluminant(image):
            return "made of edges that hardly differ in brightness"
        if self.family == "smooth":
            return Found(smooth_kernel.estimate_smooth(tiles, self.scale, self.between_pixels))
        photograph = Photograph(image, valid, min(self.scale))
        kernel, error = photograph.blur(tiles, self.scale, self.between_pixels) or (self.default(), 0.0)
        return Found(kernel, error, photograph.noise)

    def _shake(self, region: Tensor) -> Tensor:
        """In a sharp image the search takes soft edges and patterns for blur, so the network must see blur too."""
        tiles = sharpest_tiles(region, smooth_kernel.TILE, smooth_kernel.PIXELS)
        blurred = smooth_kernel.blur_probability(tiles)
        if blurred < SHARP:
            return self.default()
        kernel = shake.estimate_shake(region, self.side)
        if blurred < UNCERTAIN and (kernel.max() > POINT_SHARE or overshoot_share(region, kernel) > PATTERN_SHARE):
            return self.default()
        if F.pad(kernel, (CORE_RADIUS - self.side // 2,) * 4).sum() > CORE_SHARE:
            smooth = smooth_kernel.estimate_smooth(tiles, (1, 1), (False, False))
            kernel = F.pad(smooth, (self.side // 2 - REACH,) * 4)
        return enlarged(kernel.double(), self.scale, self.between_pixels)


def _without_lights(grey: Tensor) -> Tensor:
    """The rim of a clipped lamp is sharp under any shake, and would hide it."""
    lights = clipped_lights(grey[None, None], SHAKEN_STEP, shake.DEFAULT_SIZES[0] // 2)[0, 0]
    return fill(grey, ~lights) if 0 < lights.float().mean() < MOST_LIT else grey


def estimate_kernel(
    lr: Tensor,
    scale: ScaleLike,
    family: str = "smooth",
    *,
    size: int | None = None,
    align: str = "center",
    data_range: DataRange | None = None,
) -> Tensor:
    """The kernel of each image of ``(..., C, h, w)``, as ``(..., kh, kw)`` in the form that ``kernel=`` takes.

    The kernels lie on the output grid, are centred and sum to 1. The estimate is deterministic, treats each image
    alone, and records no gradient. An image that is flat, tiny or nothing but noise gets the default kernel, bicubic,
    and a warning. In the family ``"motion"``, a sharp image gets it without one.

    Args:
        scale: Any number from 1 to 8, or (vertical, horizontal).
        family: ``"smooth"`` for the blur of a lens or of resizing, ``"motion"`` for camera shake, or ``"photo"`` for
            a real camera's blur and sharpening, or an earlier enlargement.
        size: The longest shake to look for, in input pixels. The default is a tenth of the image's shorter side,
            from 35 to 75. No more than a third of that side is searched.
        align: As for the solver that will be given the kernel.
        data_range: The value of white, or (black, white). None finds it in each image.
    """
    data_range = None if data_range is None else checks.checked_range(data_range)
    checks.check_images(lr := plain_tensor(lr), data_range)
    images = lr.reshape(-1, *lr.shape[-3:])
    found = search_kernels(images := levels(images, found_ranges(images, data_range)), None, scale, family, size, align)
    kernels = torch.stack([one.kernel.to(images) for one in found])[: len(images)]
    return kernels.reshape(*lr.shape[:-3], *kernels.shape[1:])


def search_kernels(
    images: Tensor, valid: Tensor | None, scale: ScaleLike, family: str, size: int | None, align: str
) -> list[Found]:
    """`estimate_kernel` for floats ``(N, C, h, w)`` on the 0–255 scale. An empty batch gives the default kernel."""
    vertical, horizontal = sizes.factors(sizes.checked_scale(scale))
    checks.one_of("family", family, FAMILIES)
    centred = checks.one_of("align", align, ALIGNMENTS) == "center"
    if size is not None:
        if family != "motion":
            raise ValueError(f"size goes with the family 'motion', not {family!r}")
        size = checks.whole_number("the size of a motion kernel", size, 3, shake.MAX_SIZE)
    between_pixels = (centred and vertical % 2 == 0, centred and horizontal % 2 == 0)
    search = _Search(family, (vertical, horizontal), between_pixels, shake.kernel_side(images.shape[-2:], size))
    results = [Found(search.default())] * max(len(images), 1)
    with torch.autocast("cpu", enabled=False):
        for index, image in enumerate(images if has_values(images) else []):
            found = search.estimate(image, None if valid is None else valid[index])
            if isinstance(found, str):
                name = f"image {index} of the batch" if len(images) > 1 else "the image"
                warnings.warn(f"no kernel can be estimated, as {name} is {found}: using the default", stacklevel=3)
            else:
                results[index] = search.narrowed(found, image, align)
    return results


def shake_errors(taps: Taps) -> Array:
    """The noise that the error of each estimated shake acts like, on the 0–255 scale.

    It goes with the share of light that the kernel spreads, so that a sharp image is not smoothed.
    """
    spreads = taps.spreads / taps.scale
    growth = np.clip((spreads / LONG_SPREAD) ** 2, 1, MOST_GROWTH)
    return SHAKE_NOISE_STD * growth * (1 - taps.scale**2 * taps.weights.max((1, 2))).clip(min=0)
