"""The loss for training the generative prior by contrastive divergence (Hinton, 2002)."""

import torch
from numpy.random import Generator
from torch import Tensor

from ..inference.gibbs import sample_prior
from ..priors import MixturePrior
from ..utils import distributed
from .data import Data
from .scenes import random_patches
from .settings import Settings

PATCH = 46
SWEEPS = 5


def contrastive_divergence_loss(prior: MixturePrior, data: Data, settings: Settings, random: Generator) -> Tensor:
    """The energy of patches, less that of short Gibbs chains that start from them."""
    generator = torch.Generator().manual_seed(int(random.integers(2**62)))
    patches = random_patches(data.images, settings.batch_size, PATCH, random)
    # Undo the rounding to whole levels, whose spike at zero no mixture can fit.
    patches = patches - patches.mean((2, 3), keepdim=True) + torch.rand(patches.shape, generator=generator) - 0.5
    device, mine = prior.raw_filters.device, distributed.my_slice()
    if distributed.count() > 1 or device.type != "cpu":
        patches = patches[mine].to(device)
        generator = torch.Generator(device).manual_seed(int(random.integers(2**62)) + (mine.start or 0))
    samples = sample_prior(prior, patches, SWEEPS, generator)
    return (prior.energy(patches, "symmetric") - prior.energy(samples, "symmetric")).mean()
