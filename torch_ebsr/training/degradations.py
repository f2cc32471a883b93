"""Random training problems: a patch, a scale, a kernel and a noise level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..observations import MIN_NOISE_STD
from ..operators import BlurDecimate, local_mean
from ..operators.kernels import ALIGNMENTS, Array, Taps, place_kernel

# The side of a patch, a multiple of every training scale.
PATCH = 60
SCALE_SHARES = {1: 0.08, 2: 0.27, 3: 0.40, 4: 0.25}
MAX_NOISE_STD = 15.0
ROUNDING_STD = 12**-0.5
WALK_STEPS = 40
BOUNDARY = "symmetric"


class Batch(NamedTuple):
    """Patches on the 0–255 scale with their means removed, their observations, and what the solver is told."""

    sharp: Tensor
    observed: Tensor
    taps: Taps
    noise_std: Tensor

    def part(self, patches: slice, device: torch.device) -> "Batch":
        """Some of the patches, on a device."""
        sharp, observed, noise_std = (part[patches].to(device) for part in (self.sharp, self.observed, self.noise_std))
        return Batch(sharp, observed, self.taps.select(patches), noise_std)


def random_patches(images: Sequence[Tensor], count: int, side: int, random: Generator) -> Tensor:
    """``(count, 1, side, side)`` from grey ``(H, W)`` images, turned and mirrored at random."""
    patches = []
    for index in random.integers(len(images), size=count):
        top, left = (random.integers(size - side + 1) for size in images[index].shape)
        patch = images[index][top : top + side, left : left + side].rot90(int(random.integers(4)))
        patches.append(patch.T if random.random() < 0.5 else patch)
    return torch.stack(patches).unsqueeze(1)


def drawn_by_size(images: Sequence[Tensor], count: int, random: Generator) -> list[Tensor]:
    """``count`` of the images. Large ones are drawn more often, but not in proportion."""
    weights = np.array([image.numel() for image in images]) ** 0.75
    return [images[index] for index in random.choice(len(images), count, p=weights / weights.sum())]


def add_stripes(patch: Tensor, random: Generator) -> Tensor:
    """Lay slightly bent stripes over the brighter or darker parts of ``(1, H, W)``.

    Fine regular patterns are rare in small training sets. A network that has met none sharpens their aliases.
    """
    rows, columns = np.indices(patch.shape[1:]) - patch.shape[1] / 2
    frequency, angle = random.uniform(0.06, 0.42), random.uniform(0, np.pi)
    bend = np.tensordot(random.normal(0, 0.002, 3), [rows**2, rows * columns, columns**2], 1)
    stripes = np.cos(
        2 * np.pi * (frequency * (np.cos(angle) * rows + np.sin(angle) * columns + bend) + random.random())
    )
    smooth = local_mean(patch, 9, BOUNDARY) * random.choice([1, -1])
    region = torch.sigmoid(smooth - smooth.quantile(random.uniform(0, 0.7)))
    return patch + region * torch.tensor(random.uniform(5, 45) * stripes).to(patch)


def soften(patch: Tensor, random: Generator) -> Tensor:
    """``(1, H, W)`` under a slight Gaussian blur. Training images were mostly reduced, and so are sharper than most."""
    taps = place_kernel(f"gaussian:{random.uniform(0.35, 0.9)}", 1)
    return BlurDecimate(taps, BOUNDARY)(patch[None])[0]


def varied(patch: Tensor, stripes: float, soft: float, random: Generator) -> Tensor:
    """``(1, H, W)``, with these chances of `add_stripes` and of `soften`."""
    for chance, change in ((stripes, add_stripes), (soft, soften)):
        if chance and random.random() < chance:
            patch = change(patch, random)
    return patch


def _anisotropic_gaussian(scale: int, random: Generator) -> Array:
    sigmas = random.uniform(0.5, 0.8 * scale + 1, 2)
    angle = random.uniform(0, np.pi)
    radius = int(np.ceil(2.5 * sigmas.max()))
    rows, columns = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    along, across = np.cos(angle) * rows + np.sin(angle) * columns, np.cos(angle) * columns - np.sin(angle) * rows
    return np.exp(-0.5 * ((along / sigmas[0]) ** 2 + (across / sigmas[1]) ** 2))


def motion_kernel(random: Generator, pace: Array | float = 1.0) -> Array:
    """The trace of a smooth random walk, drawn with a soft pen. ``pace`` scales its `WALK_STEPS` steps."""
    heading = random.uniform(0, 2 * np.pi) + random.normal(0, random.uniform(0.1, 0.5), WALK_STEPS).cumsum()
    path = (pace * np.stack([np.cos(heading), np.sin(heading)])).cumsum(1) * random.uniform(0.1, 0.55)
    path -= path.mean(1, keepdims=True)
    radius = int(np.abs(path).max()) + 2
    distance = np.arange(-radius, radius + 1)[:, None] - path[:, None]
    pen = np.maximum(1 - np.abs(distance) / random.uniform(1, 1.6), 0)
    return pen[0] @ pen[1].T


def random_kernel(scale: int, random: Generator, narrow: float) -> str | Array:
    """Bicubic, Gaussian (cut short or whole, round or not) or camera shake.

    A share ``narrow`` of the kernels are Gaussians too narrow to prevent aliasing.
    """
    if narrow and random.random() < narrow:
        return f"gaussian:{random.uniform(0.12, 0.35) * max(scale, 2)}"
    kind = random.random()
    if kind < 0.42:
        return "bicubic"
    sigma = random.uniform(0.35, 0.75) * max(scale, 2)
    if kind < 0.68:
        return f"gaussian:{sigma}:{2 * max(scale, 2) + 1}"
    if kind < 0.82:
        return f"gaussian:{sigma}"
    return _anisotropic_gaussian(scale, random) if kind < 0.89 else motion_kernel(random)


def random_batch(
    images: Sequence[Tensor],
    count: int,
    random: Generator,
    narrow: float = 0.0,
    striped: float = 0.0,
    soft: float = 0.0,
) -> Batch:
    """One scale, and a kernel and noise level for each patch: none, 8-bit rounding, or up to `MAX_NOISE_STD`."""
    scale = int(random.choice(list(SCALE_SHARES), p=list(SCALE_SHARES.values())))
    taps = place_kernel([random_kernel(scale, random, narrow) for _ in range(count)], scale, random.choice(ALIGNMENTS))
    patches = random_patches(images, count, PATCH, random)
    sharp = torch.stack([varied(patch, striped, soft, random) for patch in patches])
    gains = random.uniform(0.7, 1.3, count) * random.choice([1, -1], count, p=[0.8, 0.2])
    sharp = (sharp - sharp.mean((2, 3), keepdim=True)) * torch.tensor(gains).to(sharp).view(-1, 1, 1, 1)
    observed = BlurDecimate(taps, BOUNDARY)(sharp)

    noisy = np.exp(random.uniform(np.log(0.7), np.log(MAX_NOISE_STD), count))
    levels = np.choose(random.choice(3, count, p=[0.25, 0.35, 0.4]), [0, ROUNDING_STD, noisy])
    noise = random.standard_normal(observed.shape) * levels.reshape(-1, 1, 1, 1)
    # The solver will work from an estimate, so it is trained on a level that is a little off.
    told = np.maximum(levels * np.exp(random.normal(0.03, 0.08, count)), MIN_NOISE_STD)
    return Batch(sharp, observed + torch.tensor(noise).to(sharp), taps, torch.tensor(told).to(sharp).view(-1, 1, 1, 1))
