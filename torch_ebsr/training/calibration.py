"""Fitting the factor that makes error bars cover what they claim."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from numpy.random import Generator
from torch import Tensor

from ..inference.spread import spread_features
from ..operators.reduction import Reduction
from ..priors import Prior
from ..solvers.single import EBSRSolver
from .degradations import random_batch
from .settings import recipe_for

COVERAGE = 0.9
BATCHES = 160
# Neighbours tell much the same, so one pixel in this many is used.
PIXEL_STEP = 7
FIT_STEPS = 100
# Added to a patch's detail, on the 0–255 scale, so that a flat one still has a weight.
LEAST_DETAIL = 0.1


def fit_calibration(prior: Prior, images: Sequence[Tensor], random: Generator, narrow: float) -> Tensor:
    """The `Prior.calibration` with which nominal 90% intervals cover 90% of the pixels of random problems.

    It is a quantile regression of ``log(|error| / posterior_std)`` on the pairwise products of `spread_features`.
    Each patch counts with its mean difference between neighbouring pixels, to the `Recipe.detail_power`.
    """
    ratios, features, details = [], [], []
    for _ in range(BATCHES):
        batch = random_batch(images, 4, random, narrow)
        kernels = batch.taps.kernels("center")
        solver = EBSRSolver(batch.taps.scale, kernels, prior=prior, data_range=255, noise_std=batch.noise_std)
        solution = solver.solve(batch.observed)
        error = (solution.image - batch.sharp).abs()
        ratios.append((error / solver.posterior_std(batch.observed, calibrated=False)).flatten())
        state = (batch.noise_std, prior.filters.detach(), solution.variances[:, 0], solution.image)
        features.append(spread_features(Reduction(batch.taps, solver.boundary, batch.observed), *state).flatten(0, 2))
        details.append(batch.sharp.diff().abs().mean((1, 2, 3), keepdim=True).expand_as(error).flatten())
    needed = (torch.cat(ratios)[::PIXEL_STEP] / NormalDist().inv_cdf((1 + COVERAGE) / 2)).log()
    importance = (torch.cat(details)[::PIXEL_STEP, None] + LEAST_DETAIL) ** recipe_for(prior).detail_power
    return fit_quantile(torch.cat(features)[::PIXEL_STEP], needed, importance)


def fit_quantile(features: Tensor, needed: Tensor, importance: Tensor | float = 1.0) -> Tensor:
    """The symmetric ``C`` for which ``fᵀ C f`` exceeds ``needed`` at the share `COVERAGE` of the rows ``f``."""
    linear = features.double()
    design = (linear[:, :, None] * linear[:, None]).flatten(1)
    weighted = design * importance
    inverse, weights = torch.linalg.pinv(weighted.T @ design, rtol=1e-7), design.new_zeros(design.shape[1])
    for _ in range(FIT_STEPS):
        weights += inverse @ ((COVERAGE - (needed <= design @ weights).double()) @ weighted)
    return weights.view(features.shape[1], -1)
