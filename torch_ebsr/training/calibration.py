"""Fitting the factor that makes error bars cover what they claim."""

from collections.abc import Sequence
from itertools import cycle, islice
from statistics import NormalDist

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..degradation.sources.frame import Source
from ..inference.spread import spread_features
from ..priors import Prior
from ..solvers.pieces import solved_pieces
from ..solvers.solve import Solve
from .data import Data
from .discriminative import random_problem, solve_of, usual_plan
from .problems import MIX
from .settings import Settings, recipe_for

COVERAGE = 0.9
BATCHES = 100
# As many as `posterior_std` takes by default, because its own error widens the intervals that are needed.
DRAWS = 24
# Neighbours tell much the same, so one pixel in this many is used.
PIXEL_STEP = 7
FIT_STEPS = 100
# Added to a patch's detail, on the 0–255 scale, so that a flat one still has a weight.
LEAST_DETAIL = 0.1


def _features(solve: Solve) -> Tensor:
    """``(N, 1 or C, H, W, features)``, on the grid that is solved."""

    def of_source(_: Sequence[int], source: Source) -> list[Tensor]:
        states = [solved.states[0] for solved in solved_pieces(source, solve.plan)]
        parts = [spread_features(state.observation, state.penalty, state.image) for state in states]
        return [torch.cat(parts).unflatten(0, (-1, source.planes.leading))]

    return solve.collect(of_source)[0]


@torch.no_grad()
def fit_calibration(prior: Prior, data: Data, random: Generator, narrow: float) -> Tensor:
    """The `Prior.calibration` with which nominal 90% intervals cover 90% of the pixels of random problems.

    It is a quantile regression of ``log(|error| / posterior_std)`` on the pairwise products of `spread_features`.
    That corrects the calibration which the prior has, so what the problems do not vary stays as it was. Each patch
    counts with its mean difference between neighbouring pixels, to the `Recipe.detail_power`.
    """
    ratios, features, details = [], [], []
    for kind in islice(cycle(MIX.values()), BATCHES):  # Rare kinds need as many pixels as the others.
        problem = random_problem(prior, data, Settings(narrow_kernels=narrow), random, kind=kind)
        if not all(noise.is_even for noise in problem.told.noises()):
            continue  # Photon noise has a calibration of its own.
        solve = solve_of(problem, usual_plan(prior, problem))
        ratio = (solve.mean() - problem.sharp).abs() / solve.std(DRAWS, calibrated=True)
        # Each patch gives one channel, so that colour counts no more than grey.
        channel, own = int(random.integers(ratio.shape[1])), _features(solve)
        own = F.interpolate(own[:, channel % own.shape[1]].movedim(-1, 1), ratio.shape[2:])
        ratios.append(ratio[:, channel].flatten())
        features.append(own.movedim(1, -1).flatten(0, 2)[:, : len(prior.calibration)])
        details.append(problem.sharp.diff().abs().mean((1, 2, 3)).repeat_interleave(ratio[0, 0].numel()))
    if not ratios:
        return prior.calibration
    needed = (torch.cat(ratios)[::PIXEL_STEP] / NormalDist().inv_cdf((1 + COVERAGE) / 2)).log()
    importance = (torch.cat(details)[::PIXEL_STEP, None] + LEAST_DETAIL) ** recipe_for(prior).detail_power
    return prior.calibration + fit_quantile(torch.cat(features)[::PIXEL_STEP], needed, importance)


def fit_quantile(features: Tensor, needed: Tensor, importance: Tensor | float = 1.0) -> Tensor:
    """The symmetric ``C`` for which ``fᵀ C f`` exceeds ``needed`` at the share `COVERAGE` of the rows ``f``."""
    linear = features.double()
    design = (linear[:, :, None] * linear[:, None]).flatten(1)
    weighted = design * importance
    inverse, weights = torch.linalg.pinv(weighted.T @ design, rtol=1e-7), design.new_zeros(design.shape[1])
    for _ in range(FIT_STEPS):
        weights += inverse @ ((COVERAGE - (needed <= design @ weights).double()) @ weighted)
    return weights.view(features.shape[1], -1)
