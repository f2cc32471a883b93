"""Random problems for the kernel network: an original, a smooth kernel, and noise or JPEG."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from ...estimation.kernel.smooth_family import REACH, normalised, positions, smooth_kernels
from ...operators.kernels import Array, cubic
from ..degradations import drawn_by_size
from .loss import Truth, describe_originals
from .originals import random_original, random_turn

KERNEL_SHARES = {"bicubic": 0.22, "reduced": 0.31, "sampled": 0.41, "other": 0.06}
NOISE_SHARES = {"none": 0.05, "rounding": 0.28, "colour rounding": 0.42, "noise": 0.11, "jpeg": 0.1, "both": 0.04}
# The luma of rounded colours is as exact as grey that is rounded to steps of this size.
LUMA_STEP = 0.65
# Making an original takes far longer than reducing it, so each is used with this many kernels.
REPEATS = 8


class KernelBatch(NamedTuple):
    """Inputs ``(N, h, w)`` on the 0–255 scale, and what a kernel for them is judged by."""

    observed: Tensor
    truth: Truth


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
    turn = random_turn(random)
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


def corrupted(clean: Tensor, kind: str, random: Generator) -> Tensor:
    """``(h, w)`` on the 0–255 scale, with one of the kinds of noise in `NOISE_SHARES`."""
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


def random_kernel_batches(
    images: Sequence[Tensor], count: int, side: int, scale: int, random: Generator
) -> list[KernelBatch]:
    """`REPEATS` batches of ``count`` inputs, about ``side`` pixels wide, which share their originals."""
    # A multiple of 16 suits the Fourier transform.
    span = 16 * math.ceil(scale * (side + 2 * REACH + 1) / 16)
    sharp = torch.stack([random_original(image, span, random) for image in drawn_by_size(images, count, random)])
    kernels = _kernels(count * REPEATS, scale, random).unflatten(0, (count, REPEATS))
    reduced = [F.conv2d(one[None], own[:, None], stride=scale) for one, own in zip(sharp, kernels, strict=True)]
    originals = describe_originals(F.pad(sharp, (-scale * (REACH - 1),) * 4), scale)
    batches = []
    for clean, used in zip(torch.stack(reduced, 1), kernels.transpose(0, 1), strict=True):
        kinds = _draw(NOISE_SHARES, count, random)
        observed = torch.stack([corrupted(image, kind, random) for image, kind in zip(clean, kinds, strict=True)])
        truth = Truth(scale, *originals, used, (observed - clean).square().mean((1, 2)))
        # JPEG's blocks may start anywhere in a tile.
        top, left = random.integers(3, size=2)
        batches.append(KernelBatch(observed[:, top:, left:], truth))
    return batches
