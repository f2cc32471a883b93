"""The prior "adaptive2" and its symmetry."""

import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators.symmetry import TURNS
from torch_ebsr.priors import TwoGridPrior
from torch_ebsr.training.optimizer import Optimizer


@pytest.mark.parametrize("tied", [False, True])
def test_tied_weights_treat_all_flips_and_turns_alike(grey, tied):
    prior = TwoGridPrior()
    # The factored preconditioner has a direction, which shows in the solves' last digits.
    prior.schedule = prior.schedule._replace(is_adaptive=False, steps=60)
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


def test_only_this_prior_raises_the_estimated_noise_and_a_given_level_stays(grey):
    small = 255 * EBSRSolver(2, "gaussian:2").degrade(grey)

    def level(prior, **options):
        return float(EBSRSolver(2, "gaussian:2", prior=prior, data_range=255, **options).inspect(small).noise_std)

    levels = [level("adaptive"), level("adaptive2"), level("adaptive2", noise_std=0.12)]
    assert levels == pytest.approx([0.1, 0.2, 0.12], abs=0.005)
