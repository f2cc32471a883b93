"""Random problems for the kernel network's other task: to tell a shaken or blurred picture from a sharp one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...operators.kernels import Array
from ..degradations import WALK_STEPS, drawn_by_size, motion_kernel
from .originals import random_original
from .smooth_data import NOISE_SHARES, REPEATS, corrupted

# This share of the blurs are a lens's, and the others a shake's.
LENS_SHARE = 0.2
# Pixels that are cut off, because the blur wraps around.
MARGIN = 48


class ShakeBatch(NamedTuple):
    """Inputs ``(N, h, w)`` on the 0–255 scale, and 1 for each that was blurred, or else 0."""

    observed: Tensor
    blurred: Tensor


def _kernel(random: Generator) -> Array:
    if random.random() < LENS_SHARE:
        distance = np.hypot(*np.mgrid[-8:9, -8:9]) / np.exp(random.uniform(np.log(0.7), np.log(3)))
        return np.exp(-0.5 * distance**2) if random.random() < 0.5 else np.clip(4.5 - 2 * distance, 0, 1)
    # A hand lingers and hurries, which leaves bright spots along the trace.
    pace = np.exp(random.normal(0, random.uniform(0, 0.4), WALK_STEPS).cumsum())
    return motion_kernel(random, np.exp(random.uniform(0, 1.1)) * pace / pace.mean())


def _blurred(sharp: Tensor, random: Generator) -> Tensor:
    """Light adds up before a camera's tone curve, so some pictures are blurred in linear light."""
    kernel, gamma = torch.tensor(_kernel(random)).to(sharp), random.choice([1, 2.2])
    spectrum = torch.fft.rfft2(sharp.clamp_min(0) ** gamma) * torch.fft.rfft2(kernel / kernel.sum(), sharp.shape)
    return torch.fft.irfft2(spectrum, sharp.shape).clamp_min(0) ** (1 / gamma)


def random_shake_batches(images: Sequence[Tensor], count: int, side: int, random: Generator) -> list[ShakeBatch]:
    """`REPEATS` batches of ``count`` inputs of ``side × side`` pixels, which share their originals."""
    originals = [random_original(image, side + MARGIN, random) for image in drawn_by_size(images, count, random)]
    batches = []
    for _ in range(REPEATS):
        blurred = random.random(count) < 0.5
        clean = [_blurred(sharp, random) if blur else sharp for sharp, blur in zip(originals, blurred, strict=True)]
        observed = [corrupted(image[MARGIN:, MARGIN:], random.choice(list(NOISE_SHARES)), random) for image in clean]
        batches.append(ShakeBatch(torch.stack(observed), torch.tensor(blurred, dtype=torch.float32)))
    return batches
