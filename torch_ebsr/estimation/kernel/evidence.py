"""Where a grey image ``(h, w)`` on the 0–255 scale says most about its kernel, and whether it says anything."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .edge_features import CYCLES, WAVE, window_energies

# An image is flat, or an even ramp, if its second differences over this many pixels are no more than rounding leaves.
FLAT_LAG, FLAT_BEND = 4, 2.01
# Neighbouring pixels of a photograph correlate by far more than this, even under strong noise.
LEAST_CORRELATION = 0.1
# The correlation must also exceed that of white noise by this many standard errors.
STANDARD_ERRORS = 4
# In a pattern, this many frequencies have this share of the power of the slopes.
PEAK_BINS, PEAK_SHARE = 24, 0.85
# Edges are of colour alone if they are this many times stronger in one channel than in the mean of all.
COLOURED = 4.0
MAX_TILES_PER_AXIS = 32
# Regions are compared on a copy with this many pixels along a region's side, where edges count and noise does not.
REGION_CELLS = 64
# Clipped lights break the linear model of blur, so their edges are no evidence.
CLIPPED = 250.0
# A Wiener filter with this ratio of noise to signal leaves few pixels this far beyond black or white.
WIENER_NOISE, OVERSHOOT = 0.01, 20.0
# Detail is coarse below the first number of cycles per pixel, and fine above the second.
COARSE, FINE = 0.3, 0.38
# Noise alone reaches this many times its median amplitude.
NOISE_PEAK = 3.0


def is_pattern(tiles: Tensor) -> bool:
    """Whether a few waves are nearly all the detail of ``(..., h, w)``. No blur shows in them, and no grain."""
    rows, columns = (torch.hann_window(side - 1, dtype=tiles.dtype, device=tiles.device) for side in tiles.shape[-2:])
    slopes = torch.stack([tiles.diff(dim=-2)[..., 1:], tiles.diff(dim=-1)[..., 1:, :]]) * rows.outer(columns)
    power = torch.view_as_real(torch.fft.rfft2(slopes)).square().sum(-1).flatten(0, -3).sum(0)
    # The lowest frequencies are those of a scene's shading.
    total, power[:3, :3], power[-2:, :3] = power.sum(), 0, 0
    return bool(power.flatten().topk(min(PEAK_BINS, power.numel() // 50)).values.sum() > PEAK_SHARE * total)


def is_isoluminant(images: Tensor) -> Tensor:
    """For each of ``(..., C, h, w)``, whether its edges are of colour alone, which the networks misread."""
    steps = images.diff(dim=-1)
    return steps.abs().mean((-2, -1)).amax(-1) > COLOURED * steps.mean(-3).abs().mean((-2, -1))


def lack_of_evidence(tiles: Tensor, least_side: int) -> str | None:
    """Why no kernel can be estimated from the parts ``(..., h, w)`` of an image, or None if one can."""
    if min(tiles.shape[-2:]) < least_side:
        return f"less than {least_side} pixels high or wide"
    triples = (tiles.unfold(dim, 2 * FLAT_LAG + 1, 1)[..., ::FLAT_LAG].unbind(-1) for dim in (-2, -1))
    if all((first - 2 * middle + last).abs().max() <= FLAT_BEND for first, middle, last in triples):
        return "flat"
    if is_pattern(tiles):
        return "a regular pattern"
    centred = tiles - tiles.mean((-2, -1), keepdim=True)
    neighbours = (centred[..., 1:] * centred[..., :-1]).mean() + (centred[..., 1:, :] * centred[..., :-1, :]).mean()
    least = LEAST_CORRELATION + STANDARD_ERRORS / math.sqrt(2 * tiles.numel())
    return "nothing but noise" if neighbours / 2 <= least * centred.square().mean() else None


def sharpest_tiles(image: Tensor, side: int, pixels: int) -> Tensor:
    """``(T, h, w)``: the whole image if it has at most ``pixels``, or else as much in tiles with the steepest edges."""
    if image.numel() <= pixels:
        return image[None]
    tiles = image
    for dim, length in enumerate(image.shape):
        tiles = tiles.unfold(dim, min(side, length), max(side, math.ceil(length / MAX_TILES_PER_AXIS)))
    tiles = tiles.flatten(0, 1)
    steepness = sum(tiles.diff(dim=dim).square_().square_().sum((1, 2)) for dim in (1, 2))
    return tiles[torch.as_tensor(steepness).argsort(descending=True, stable=True)[: pixels // tiles[0].numel()]]


def richest_region(image: Tensor, side: int) -> Tensor:
    """The part of at most ``side × side`` pixels whose edges are strongest in their weakest direction."""
    cell = max(side // REGION_CELLS, 1)
    if max(image.shape) <= side or min(image.shape) < 2 * cell:
        return image[:side, :side]
    small = F.avg_pool2d(image[None], cell)[0]
    usable = F.max_pool2d(small[None], 2, 1)[0] < CLIPPED
    down, across = small.diff(dim=0)[:, :-1] * usable, small.diff(dim=1)[:-1] * usable
    window = [min(side // cell, length) for length in down.shape]
    stride = REGION_CELLS // 8
    a, b, c = F.avg_pool2d(torch.stack([down * down, down * across, across * across]), window, stride)
    weakest = a + c - torch.hypot(a - c, 2 * b)
    top, left = (cell * stride * index for index in divmod(int(weakest.argmax()), weakest.shape[1]))
    return image[top : top + side, left : left + side]


def overshoot_share(image: Tensor, kernel: Tensor) -> float:
    """The share of pixels that undoing an odd, square ``kernel`` takes well beyond black or white.

    It is large if the image has contrast that could not have survived that blur.
    """
    side = len(kernel)
    padded = F.pad(image[None], (side,) * 4, "reflect")[0]
    response = torch.fft.rfft2(kernel.to(image), padded.shape)
    inverse = (1 + WIENER_NOISE) * response.conj() / (response.abs().square() + WIENER_NOISE)
    # The result is shifted by the kernel's radius, so this cuts that much from each side of the image.
    inner = slice(side, 1 - 2 * side)
    restored = torch.fft.irfft2(torch.fft.rfft2(padded) * inverse, padded.shape)[inner, inner]
    return float(((restored - restored.clamp(0, 255)).abs() > OVERSHOOT).float().mean())


def fine_contrasts(tiles: Tensor, kernel: Tensor) -> tuple[float, float]:
    """The strongest fine detail in ``(T, h, w)``, above the noise and relative to the image's range, in two senses.

    The first is that of any detail once a symmetric ``kernel`` is undone. The second is that of stripes as they are:
    unlike an edge, they have no coarse detail in the same place.
    """
    frequencies = tiles.new_tensor(CYCLES) / WAVE
    radii, amplitudes = frequencies.norm(dim=1), window_energies(tiles[None])[0].sqrt() / (tiles.max() - tiles.min())
    fine = amplitudes[:, radii > FINE]
    fine = fine - NOISE_PEAK * fine.median(0).values.min()
    # The waves weaken low frequencies by this square.
    coarse = (amplitudes / (2 * radii) ** 2)[:, radii < COARSE].amax(1, keepdim=True)
    taps = torch.arange(len(kernel), device=tiles.device).to(tiles) - len(kernel) // 2
    phases = 2 * math.pi * torch.cartesian_prod(taps, taps) @ frequencies[radii > FINE].T
    response = (kernel.to(tiles).flatten() @ phases.cos()).abs()
    return float((fine * response / (response.square() + WIENER_NOISE)).max()), float((fine - coarse).max())
