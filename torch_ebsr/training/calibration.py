"""Fitting the factor that makes error bars cover what they claim."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from numpy.random import Generator
from torch import Tensor

from ..priors import Prior
from ..priors.base import describe_degradation
from ..solver import EBSRSolver
from .degradations import random_batch

COVERAGE = 0.9
BATCHES = 64
FIT_STEPS = 200


def fit_calibration(prior: Prior, images: Sequence[Tensor], random: Generator) -> Tensor:
    """The `Prior.calibration` with which nominal 90% intervals cover 90% of the pixels of random problems.

    It is a quantile regression of ``log(|error| / posterior_std)`` on the degradation.
    """
    ratios, features = [], []
    for _ in range(BATCHES):
        batch = random_batch(images, 4, random)
        solver = EBSRSolver(batch.taps.scale, prior=prior, data_range=255, noise_std=batch.noise_std)
        solver.taps = batch.taps
        error = (solver(batch.observed) - batch.sharp).abs()
        ratios.append((error / solver.posterior_std(batch.observed, calibrated=False)).flatten(1))
        features.append(describe_degradation(batch.taps, batch.noise_std))
    needed = (torch.cat(ratios) / NormalDist().inv_cdf((1 + COVERAGE) / 2)).log()
    design = torch.nn.functional.pad(torch.cat(features), (1, 0), value=1.0)
    inverse, weights = torch.linalg.pinv(design), torch.zeros(design.shape[1])
    for _ in range(FIT_STEPS):
        covered = (needed <= (design @ weights)[:, None]).float().mean(1)
        weights += inverse @ (COVERAGE - covered)
    return weights
