"""The ingredients of the protocols: families of kernels, and seeded randomness."""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...degradation.value import Degradation
from ...operators.kernels import Array, cubic
from ...simulation.presets import PRESETS

# The narrowest and the widest σ of Gaussian8 (Gu et al., 2019) at each scale, and the side of its kernels.
GAUSSIAN8_RANGES = {2: (0.8, 1.6), 3: (1.35, 2.4), 4: (1.8, 3.2)}
GAUSSIAN8_SIZE = 21
# The variances of FKP's kernels (Liang et al., 2021), as multiples of the scale.
ANISOTROPIC_VARIANCES = (0.175, 2.5)
# Above ×4 they stop growing: their largest variance, and their longest side.
ANISOTROPIC_LIMITS = (10, 21)
# Each use of randomness has a stream of its own, so that adding noise leaves the kernel and the motion as they were.
_STREAMS = {"noise": [], "kernel": [1], "motion": [2], "history": [3], "photons": [9]}


def seeded(seed: int, name: str, use: str) -> np.random.Generator:
    """A generator that depends on the seed, an image's name and its use alone."""
    return np.random.default_rng([seed, zlib.crc32(name.encode(errors="surrogateescape")), *_STREAMS[use]])


def _centred(size: int) -> Array:
    return np.arange(size, dtype=np.float64) - (size - 1) / 2


def gaussian8_kernels(scale: int, _: np.random.Generator) -> list[Array]:
    """Eight Gaussians, each followed by MATLAB's bicubic reduction."""
    reduction = cubic(_centred(4 * scale + scale % 2) / scale)
    profiles = [
        np.convolve(np.exp(-0.5 * (_centred(GAUSSIAN8_SIZE) / sigma) ** 2), reduction)
        for sigma in np.linspace(*GAUSSIAN8_RANGES[scale], 8)
    ]
    return [np.outer(profile, profile) / profile.sum() ** 2 for profile in profiles]


def anisotropic_kernels(scale: int, random: np.random.Generator) -> list[Array]:
    """One Gaussian with random axes. At even scales its middle lies between pixels, which takes one more of them."""
    (least, most), (widest, longest) = ANISOTROPIC_VARIANCES, ANISOTROPIC_LIMITS
    variances, angle = scale * random.uniform(least, min(most, widest / scale), 2), random.uniform(0, np.pi)
    x = _centred(min(4 * scale + 3, longest) + 1 - scale % 2)
    along, across = x * np.cos(angle) + x[:, None] * np.sin(angle), x[:, None] * np.cos(angle) - x * np.sin(angle)
    kernel = np.exp(-0.5 * (along**2 / variances[0] + across**2 / variances[1]))
    return [kernel / kernel.sum()]


#: The kernels that a protocol tries on one image.
KERNEL_FAMILIES: dict[str, Callable[[int, np.random.Generator], list[Array]]] = {
    "gaussian8": gaussian8_kernels,
    "anisotropic": anisotropic_kernels,
}


def through_preset(images: Tensor, preset: str, scale: int, random: np.random.Generator) -> Tensor:
    """The input under one history that is drawn from a preset of `RandomDegrade`."""
    drawn = replace(Degradation.of(scale), histories=(tuple(PRESETS[preset](scale, random)),))
    return drawn.apply(images.cpu(), generator=torch.Generator().manual_seed(int(random.integers(2**62)))).to(images)
