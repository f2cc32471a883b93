"""`estimate_kernel`: the blur of an image, from the image alone."""

import math
import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators import sizes
from ..operators.color import COLOR_SPACES
from ..operators.kernels import ALIGNMENTS, Array, Taps
from ..operators.sizes import ScaleLike
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.tensors import has_values, plain_tensor, working_dtype
from .kernel import shake, smooth_kernel
from .kernel.evidence import lack_of_evidence, overshoot_share, richest_region, sharpest_tiles
from .kernel.smooth_family import REACH, enlarged
from .photo.family import FILTER_REACH
from .photo.reading import read_blur, spread_crops

FAMILIES = ("smooth", "motion", "photo")
# An image is sharp if the network finds blur less likely than the first share. Below the second, a shake's kernel is
# checked. Above it the kernel is trusted, because black print on white overshoots under the right kernel too.
SHARP, DOUBTFUL = 0.01, 0.9
# The check fails if one tap has the first share of the kernel, or if the second share of the pixels overshoot.
POINT_SHARE, PATTERN_SHARE = 0.22, 0.02
# A kernel with this share this near its middle is no trace but a soft lens, which the network over-sharpens less.
CORE_SHARE, CORE_RADIUS = 0.9, 2
# The error of an estimated shake acts like noise of this deviation on the 0–255 scale, and rings if it is ignored.
SHAKE_NOISE_STD = 2.4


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

    def estimate(self, image: Tensor, data_range: DataRange) -> tuple[Tensor, float] | str:
        """The kernel of ``(C, h, w)`` and the doubt about it, or the reason why it has none to give."""
        grey = _grey(image, data_range)
        if self.family == "motion":
            region = richest_region(grey, shake.region_side(self.side)).cpu()
            return lack_of_evidence(region, shake.LEAST_SIDE) or (self._shake(region), 0.0)
        tiles = sharpest_tiles(grey, smooth_kernel.TILE, smooth_kernel.PIXELS).cpu()
        if lack := lack_of_evidence(tiles, smooth_kernel.LEAST_SIDE):
            return lack
        if self.family == "smooth":
            return smooth_kernel.estimate_smooth(tiles, self.scale, self.between_pixels), 0.0
        black, white = checks.value_range(image, data_range)
        crops = (spread_crops(image) - black) * (255 / (white - black))
        return read_blur(crops, tiles, self.scale, self.between_pixels) or (self.default(), 0.0)

    def _shake(self, region: Tensor) -> Tensor:
        """In a sharp image the search takes soft edges and patterns for blur, so the network must see blur too."""
        tiles = sharpest_tiles(region, smooth_kernel.TILE, smooth_kernel.PIXELS)
        blurred = smooth_kernel.blur_probability(tiles)
        if blurred < SHARP:
            return self.default()
        kernel = shake.estimate_shake(region, self.side)
        if blurred < DOUBTFUL and (kernel.max() > POINT_SHARE or overshoot_share(region, kernel) > PATTERN_SHARE):
            return self.default()
        if F.pad(kernel, (CORE_RADIUS - self.side // 2,) * 4).sum() > CORE_SHARE:
            smooth = smooth_kernel.estimate_smooth(tiles, (1, 1), (False, False))
            kernel = F.pad(smooth, (self.side // 2 - REACH,) * 4)
        return enlarged(kernel.double(), self.scale, self.between_pixels)


def _grey(image: Tensor, data_range: DataRange) -> Tensor:
    """The luma of ``(C, h, w)``, or the mean of channels that are not RGB, in float32 on the 0–255 scale."""
    black, white = checks.value_range(image, data_range)
    image = image.detach().to(working_dtype(image.dtype))
    grey = COLOR_SPACES["luma"].split(image)[0] if len(image) == 3 else image.mean(0)
    return ((grey - black) * (255 / (white - black))).float()


def estimate_kernel(
    lr: Tensor,
    scale: ScaleLike,
    family: str = "smooth",
    *,
    size: int | None = None,
    align: str = "center",
    data_range: DataRange = 1.0,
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
        data_range: The value of white in float images, or (black, white).
    """
    return kernels_and_doubts(lr, scale, family, size, align, data_range)[0]


def kernels_and_doubts(
    lr: Tensor, scale: ScaleLike, family: str, size: int | None, align: str, data_range: DataRange
) -> tuple[Tensor, list[float]]:
    """`estimate_kernel`, and for each photograph the noise on the 0–255 scale that its kernel's error acts like."""
    vertical, horizontal = sizes.factors(sizes.checked_scale(scale))
    checks.one_of("family", family, FAMILIES)
    centred = checks.one_of("align", align, ALIGNMENTS) == "center"
    if size is not None:
        if family != "motion":
            raise ValueError(f"size goes with the family 'motion', not {family!r}")
        size = checks.whole_number("the size of a motion kernel", size, 3, shake.MAX_SIZE)
    data_range = checks.checked_range(data_range)
    checks.check_images(lr := plain_tensor(lr), data_range)
    between_pixels = (centred and vertical % 2 == 0, centred and horizontal % 2 == 0)
    search = _Search(family, (vertical, horizontal), between_pixels, shake.kernel_side(lr.shape[-2:], size))

    images = lr.reshape(-1, *lr.shape[-3:])
    kernels, doubts = search.default().repeat(len(images), 1, 1), [0.0] * len(images)
    with torch.autocast("cpu", enabled=False):
        for index, image in enumerate(images if has_values(lr) else []):
            found = search.estimate(image, data_range)
            if isinstance(found, str):
                name = f"image {index} of the batch" if len(images) > 1 else "the image"
                warnings.warn(f"no kernel can be estimated, as {name} is {found}: using the default", stacklevel=3)
            else:
                kernels[index], doubts[index] = found
    return kernels.to(lr.device, working_dtype(lr.dtype)).reshape(*lr.shape[:-3], *kernels.shape[1:]), doubts


def shake_doubts(taps: Taps) -> Array:
    """The noise that the error of each estimated shake acts like, on the 0–255 scale.

    It goes with the share of light that the kernel spreads, so that a sharp image is not smoothed.
    """
    return SHAKE_NOISE_STD * (1 - taps.scale**2 * taps.weights.max((1, 2))).clip(min=0)
