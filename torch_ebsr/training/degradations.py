"""Random training problems: a patch, a scale, a kernel and a noise level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..observations import MIN_NOISE_STD
from ..operators import BlurDecimate
from ..operators.kernels import ALIGNMENTS, Taps, place_kernel
from ..simulation.kernels import random_kernel
from .scenes import random_patches, varied

# The side of a patch, a multiple of every training scale.
PATCH = 60
SCALE_SHARES = {1: 0.08, 2: 0.27, 3: 0.40, 4: 0.25}
MAX_NOISE_STD = 15.0
ROUNDING_STD = 12**-0.5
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
