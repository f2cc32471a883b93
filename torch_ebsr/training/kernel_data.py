"""Random problems for the kernel network: an original, a smooth kernel, and noise or JPEG."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from ..estimation.smooth_family import normalised, positions, smooth_kernels
from ..operators.kernels import Array, cubic
from .degradations import drawn_by_size, random_patches, varied

# Input pixels that are cut from each side, because the blur wraps around.
MARGIN = 4
KERNEL_SHARES = {"bicubic": 0.22, "reduced": 0.31, "sampled": 0.41, "other": 0.06}
NOISE_SHARES = {"none": 0.05, "rounding": 0.28, "colour rounding": 0.42, "noise": 0.11, "jpeg": 0.1, "both": 0.04}
# The luma of rounded colours is as exact as grey that is rounded to steps of this size.
LUMA_STEP = 0.65
SOFT_SHARE, SHALLOW_SHARE = 0.28, 0.15
# This share of the softened originals, and of those alone, gets grain. It comes after the blur, so it stays sharp.
GRAINY_SHARE = 0.7
NEGATIVE_SHARE = 0.25
# A network that has met no fine stripes takes them for the mark of a slanted blur.
STRIPED_SHARE = 0.1


class KernelBatch(NamedTuple):
    """Originals ``(N, H, W)`` on the 0–255 scale, their kernels, the inputs, and the variance of each one's noise."""

    sharp: Tensor
    kernels: Tensor
    observed: Tensor
    noise: Tensor


def _draw(shares: dict[str, float], count: int, random: Generator) -> list[str]:
    return list(random.choice(list(shares), count, p=list(shares.values())))


def _parameters(kind: str, random: Generator) -> list[float]:
    """A member of the family: bicubic alone, or a Gaussian before a bicubic reduction or before bare sampling."""
    if kind == "bicubic":
        return [0, 0, 0, 1, 0]
    reduced = kind == "reduced"
    widest = 1.5 if random.random() < 0.08 else 0.9 if reduced else random.choice([0.85, 1.15])
    widths = np.sqrt(random.uniform(0.2**2, widest**2, 2)) if random.random() < 0.5 else random.uniform(0.2, widest, 2)
    if random.random() < (0.8 if reduced else 0.25):
        widths[1] = widths[0]
    angle = random.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    root = turn * widths @ turn.T
    return [root[0, 0], root[1, 1], root[0, 1], reduced, 0]


def _other_kernel(distance: Array, scale: int, random: Generator) -> Array:
    """A kernel outside the family, at taps that are ``distance`` input pixels from the middle."""
    if random.random() < 0.25:
        defocus = random.uniform(0.5, 1.6) - np.hypot(distance[:, None], distance)
        return np.clip(scale * defocus + 0.5, 0, 1)
    box = np.clip(scale * (0.5 - np.abs(distance)) + 0.5, 0, 1)
    lanczos = np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)
    profiles = [box, lanczos, np.maximum(1 - np.abs(distance), 0), cubic(distance / random.uniform(0.6, 1.5))]
    profile = profiles[random.integers(len(profiles))]
    return np.outer(profile, profile)


def _kernels(count: int, scale: int, random: Generator) -> Tensor:
    between_pixels = scale % 2 == 0 and random.random() < 0.6
    kinds = _draw(KERNEL_SHARES, count, random)
    parameters = torch.tensor([_parameters(kind, random) for kind in kinds], dtype=torch.float32)
    kernels = smooth_kernels(parameters, (scale, scale), (between_pixels, between_pixels))
    distance = positions(scale, between_pixels) / scale
    for kernel, kind in zip(kernels, kinds, strict=True):
        if kind == "other":
            kernel.copy_(torch.tensor(_other_kernel(distance, scale, random)))
        elif kind == "sampled" and random.random() < 0.5:
            kept = torch.tensor(np.abs(distance) < random.uniform(2.3, 3.2))
            kernel.mul_(kept[:, None] & kept)
    return normalised(kernels)


def _softened(patch: Tensor, random: Generator) -> Tensor:
    """``(H, H)`` as a softer lens would have taken it, or with much of it out of focus, or as it is."""
    soft, shallow = random.random() < SOFT_SHARE, random.random() < SHALLOW_SHARE
    if not (soft or shallow):
        return patch
    exponent = -2 * np.pi**2 * (torch.fft.fftfreq(len(patch))[:, None] ** 2 + torch.fft.rfftfreq(len(patch)) ** 2)
    spectrum = torch.fft.rfft2(patch)
    if soft:
        sigma = random.uniform(0.3, 0.75)
        # Cameras and editors sharpen, which restores the middle frequencies but not the highest.
        sharpening = random.uniform(0, 1.2) * (random.random() < 0.5)
        lens = (exponent * sigma**2 * (1 + sharpening)).exp()
        spectrum = spectrum * (lens * (1 + sharpening * (1 - lens)))
        patch = torch.fft.irfft2(spectrum, patch.shape)
    if shallow:
        background = torch.fft.irfft2(spectrum * (exponent * random.uniform(1.5, 6) ** 2).clamp_min(-30).exp())
        depth = torch.tensor(random.standard_normal((1, 1, 4, 4)), dtype=torch.float32)
        depth = F.interpolate(depth - depth.quantile(random.uniform(0.2, 0.6)), patch.shape, mode="bilinear")
        patch = patch.lerp(background, (4 * depth[0, 0]).clamp(0, 1))
    if random.random() < GRAINY_SHARE:
        grain = torch.from_numpy(random.standard_normal(patch.shape, dtype=np.float32))
        patch = patch + np.exp(random.uniform(np.log(0.4), np.log(4))) * grain
    return patch


def _original(image: Tensor, side: int, random: Generator) -> Tensor:
    """``(side, side)`` from the image, under another tone curve and perhaps with stripes or softer."""
    patch = random_patches([image], 1, side, random)[0].clamp_min(0) / 255
    patch = (255 * random.uniform(0.65, 1.1) * (patch + 0.02) ** np.exp(random.uniform(-0.4, 0.4))).clamp_max(255)
    if random.random() < NEGATIVE_SHARE:
        patch = 255 - patch
    return _softened(varied(patch, STRIPED_SHARE, 0, random)[0].clamp(0, 255), random)


def _corrupted(clean: Tensor, kind: str, random: Generator) -> Tensor:
    if kind == "none":
        return clean
    if kind == "colour rounding":
        return (clean / LUMA_STEP).round() * LUMA_STEP
    pixels = clean.numpy()
    if kind in ("noise", "both"):
        pixels = pixels + np.exp(random.uniform(np.log(0.7), np.log(14))) * random.standard_normal(pixels.shape)
    pixels = pixels.round().clip(0, 255).astype(np.uint8)
    if kind in ("jpeg", "both"):
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=int(random.triangular(20, 80, 98)))
        pixels = np.array(Image.open(file))
    return torch.tensor(pixels, dtype=torch.float32)


def random_kernel_batch(images: Sequence[Tensor], count: int, side: int, scale: int, random: Generator) -> KernelBatch:
    """``count`` inputs of ``side × side`` pixels, from those grey images that are large enough."""
    span = scale * (side + 2 * MARGIN)
    large = [image for image in images if min(image.shape) >= span]
    if not large:
        raise ValueError(f"the kernel network needs images of at least {span}×{span} pixels, and none is that large")
    sharp = torch.stack([_original(image, span, random) for image in drawn_by_size(large, count, random)])
    kernels = _kernels(count, scale, random)
    blurred = torch.fft.irfft2(torch.fft.rfft2(sharp) * torch.fft.rfft2(kernels, (span, span)), (span, span))
    clean = blurred.roll((-(kernels.shape[1] // 2),) * 2, (1, 2))[:, ::scale, ::scale]
    kinds = _draw(NOISE_SHARES, count, random)
    observed = torch.stack([_corrupted(image, kind, random) for image, kind in zip(clean, kinds, strict=True)])
    # JPEG's blocks may start anywhere in a tile.
    top, left = MARGIN + random.integers(-1, 2, 2)
    inner = slice(scale * MARGIN, -scale * MARGIN)
    observed, clean = (part[:, top : top + side, left : left + side] for part in (observed, clean))
    return KernelBatch(sharp[:, inner, inner], kernels, observed, (observed - clean).square().mean((1, 2)))
