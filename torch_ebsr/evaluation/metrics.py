"""PSNR and SSIM, by the conventions of the super-resolution literature."""

import numpy as np
import torch
from torch import Tensor

from ..operators.filters import weighted_mean
from ..utils import checks

SSIM_WINDOW = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
SCORED_COLORS = ("rgb", "luma", "rounded-luma")
# Levin et al. (2009) try shifts in quarters of a pixel.
STEPS_PER_PIXEL = 4


def studio_luma(rgb: Tensor) -> Tensor:
    """The Y of MATLAB's ``rgb2ycbcr``, unrounded, for values in 0–1. It spans 16/255 to 235/255."""
    red, green, blue = rgb.split(1, -3)
    return (16 + 65.481 * red + 128.553 * green + 24.966 * blue) / 255


def quantise(image: Tensor, levels: int) -> Tensor:
    """Clamp to 0–1 and round to multiples of ``1 / levels``."""
    return (image.clamp(0, 1) * levels).round() / levels


def to_unit_range(image: Tensor, data_range: float = 1.0) -> Tensor:
    """As float64 with white at 1. Integers use their type's range."""
    checks.check_images(image, data_range)
    return image.double() / (data_range if image.is_floating_point() else torch.iinfo(image.dtype).max)


def compared(
    images: tuple[Tensor, Tensor], data_range: float, color: str, border: int, levels: int | None, least: int
) -> list[Tensor]:
    """The parts of two images that a score compares, which must have ``least`` pixels on each side."""
    checks.one_of("color", color, SCORED_COLORS)
    border = checks.whole_number("border", border, 0)
    pair = [to_unit_range(image, checks.positive_number("data_range", data_range)) for image in images]
    if pair[0].shape != pair[1].shape:
        raise ValueError(f"the images differ in shape: {tuple(pair[0].shape)} and {tuple(pair[1].shape)}")
    channels, height, width = pair[0].shape[-3:]
    if min(height, width) - 2 * border < least:
        raise ValueError(f"a border of {border} leaves less than {least}×{least} pixels of a {height}×{width} image")
    if color != "rgb" and channels not in (1, 3):
        raise ValueError(f"luma needs 1 or 3 channels, got {channels}")
    # One memory layout gives one order of summation, so a saved result scores the same to the last digit.
    pair = [image[..., border : height - border, border : width - border].contiguous() for image in pair]
    if levels is not None:
        pair = [quantise(image, checks.whole_number("levels", levels, 1)) for image in pair]
    if color == "rgb" or channels == 1:
        return pair
    return [quantise(luma, 255) if color == "rounded-luma" else luma for luma in map(studio_luma, pair)]


def psnr(
    image: Tensor,
    reference: Tensor,
    *,
    data_range: float = 1.0,
    color: str = "rgb",
    border: int = 0,
    levels: int | None = None,
) -> Tensor:
    """Peak signal-to-noise ratio in dB, for each image of ``(..., C, H, W)``. Equal images give infinity.

    Args:
        data_range: The value of white in float images. Integer images use their type's range.
        color: ``"rgb"`` scores all channels. ``"luma"`` scores `studio_luma`, and a grey image as it is.
            ``"rounded-luma"`` rounds that luma to 8 bits, as MATLAB's ``rgb2ycbcr`` does for ``uint8``.
        border: Pixels left out on each side.
        levels: 255 clamps and rounds both images to 8 bits first, as benchmarks do. None leaves them alone.
    """
    first, second = compared((image, reference), data_range, color, border, levels, least=1)
    return -10 * (first - second).square().mean((-3, -2, -1)).log10()


def ssim(
    image: Tensor,
    reference: Tensor,
    *,
    data_range: float = 1.0,
    color: str = "rgb",
    border: int = 0,
    levels: int | None = None,
) -> Tensor:
    """Structural similarity (Wang et al., 2004) with an 11×11 Gaussian window, where it fits. Arguments as `psnr`."""
    first, second = compared((image, reference), data_range, color, border, levels, least=len(SSIM_WINDOW))
    first_mean, second_mean = weighted_mean(first, SSIM_WINDOW), weighted_mean(second, SSIM_WINDOW)
    cross, power = first_mean * second_mean, first_mean.square() + second_mean.square()
    covariance = weighted_mean(first * second, SSIM_WINDOW) - cross
    variance = weighted_mean(first.square() + second.square(), SSIM_WINDOW) - power
    brightness = (2 * cross + 0.01**2) / (power + 0.01**2)
    return (brightness * (2 * covariance + 0.03**2) / (variance + 0.03**2)).mean((-3, -2, -1))


def aligned(
    images: Tensor, references: Tensor, reach: int, *, color: str, border: int, levels: int | None
) -> tuple[Tensor, Tensor]:
    """What is scored of both ``(..., C, H, W)``, each image at its best bilinear shift within ``±reach`` pixels.

    Blind deblurring cannot know the position, so its scores allow for such a shift.
    """
    if not 0 < reach <= border:
        raise ValueError(f"a border of {border} cannot hold shifts of {reach}")
    targets = compared((images, references), 1.0, color, border, levels, least=1)[1]
    wider = compared((images, references), 1.0, color, border - reach, levels, least=1)[0]
    pairs = zip(wider.reshape(-1, *wider.shape[-3:]), targets.reshape(-1, *targets.shape[-3:]), strict=True)
    return torch.stack([_best_shifted(image, target) for image, target in pairs]).view(targets.shape), targets


def _sliding_sums(planes: Tensor, window: Tensor) -> Tensor:
    """The inner product of ``(C, h, w)`` with each part of ``(..., C, H, W)`` that has its size."""
    size = planes.shape[-2:]
    sums = torch.fft.irfft2((torch.fft.rfft2(planes) * torch.fft.rfft2(window, size).conj()).sum(-3), size)
    return sums[..., : size[0] - window.shape[-2] + 1, : size[1] - window.shape[-1] + 1]


def _best_shifted(image: Tensor, target: Tensor) -> Tensor:
    """A shifted image is a mix of four whole shifts, so its error follows from their inner products."""
    corners = torch.stack([image[:, :-1, :-1], image[:, :-1, 1:], image[:, 1:, :-1], image[:, 1:, 1:]])
    fractions = torch.linspace(0, 1, STEPS_PER_PIXEL + 1, dtype=image.dtype, device=image.device)
    along = torch.stack([1 - fractions, fractions], 1)
    mixes = torch.kron(along, along)
    products = _sliding_sums(corners[:, None] * corners, torch.ones_like(target))
    errors = torch.einsum("ma,mb,abyx->myx", mixes, mixes, products)
    errors -= 2 * torch.einsum("ma,ayx->myx", mixes, _sliding_sums(corners, target))
    mix, top, left = map(int, torch.unravel_index(errors.argmin(), errors.shape))
    height, width = target.shape[-2:]
    return torch.tensordot(mixes[mix], corners[..., top : top + height, left : left + width], 1)
