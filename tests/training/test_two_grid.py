"""The prior "adaptive2", its symmetry, and the problems that it is trained on."""

import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators.symmetry import TURNS
from torch_ebsr.priors import TwoGridPrior, load_prior
from torch_ebsr.training import Settings
from torch_ebsr.training.degradations import varied
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.training.problems import KINDS, random_example


@pytest.mark.parametrize("tied", [False, True])
def test_tied_weights_treat_all_flips_and_turns_alike(grey, tied):
    prior = TwoGridPrior()
    with torch.no_grad():
        for parameter in prior.parameters():
            parameter.add_(0.02 * torch.randn_like(parameter))
    if tied:
        Optimizer(prior, prior.ties()).tie(gradients=False)
    solver, small = EBSRSolver(2, prior=prior, noise_std=0.01), grey[:, :12, :16].double()
    gap = max((turn.undo(solver(turn.apply(small))) - solver(small)).abs().max() for turn in TURNS)
    assert gap < 1e-5 if tied else gap > 1e-3


def test_the_result_agrees_with_the_data(photo):
    solver = EBSRSolver(3, prior="adaptive2", noise_std=0)
    small = solver.degrade(photo[:1])
    assert (solver.degrade(solver(small)) - small).square().mean().sqrt() < 0.1 / 255


@pytest.mark.parametrize("scale", [1, 3])
def test_tiles_keep_the_blocks_in_place(astronaut, scale):
    sharp = astronaut[:1, :126, :138]
    whole, tiled = (EBSRSolver(scale, "gaussian:1", prior="adaptive2", noise_std=0.01, tile=tile) for tile in (0, 50))
    small = whole.degrade(sharp)
    assert psnr(tiled(small), whole(small)) > 60


@pytest.mark.parametrize("kind", KINDS)
def test_a_training_problem_is_explained_by_its_own_patches(astronaut, kind):
    prior, images = load_prior("adaptive2"), list(255 * astronaut)
    for seed in range(3):
        whole, half = (
            random_example(prior, images, Settings(batch_size=4), np.random.default_rng(seed), part, kind)
            for part in (slice(None), slice(2, 4))
        )
        assert half.sharp.allclose(whole.sharp[2:], atol=1e-3)
        observation = whole.observation
        misfit = observation.values - observation.backend.predict(whole.sharp)
        assert (misfit.square() * observation.backend.noise_precision).median() < 4


def test_soft_blurs_that_share_of_the_patches():
    patch, random = 255 * torch.rand(1, 32, 32), np.random.default_rng(0)
    drawn = [varied(patch, 0, 0.25, random) for _ in range(200)]
    changed = [each for each in drawn if not each.equal(patch)]
    assert 35 < len(changed) < 65
    assert all(each.diff().std() < patch.diff().std() and abs(each.mean() - patch.mean()) < 0.1 for each in changed)
