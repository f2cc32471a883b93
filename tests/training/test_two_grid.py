"""The prior "adaptive2", its symmetry, and the problems that it is trained on."""

from itertools import repeat
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators.symmetry import TURNS
from torch_ebsr.priors import TwoGridPrior, load_prior
from torch_ebsr.training import Settings, calibration, discriminative
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.training.problems import KINDS, Example, random_example
from torch_ebsr.training.scenes import varied
from torch_ebsr.training.settings import RECIPES, Recipe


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
        misfit = observation.values - observation.operator(whole.sharp)
        assert (misfit.square() * observation.precision).median() < 4


def test_soft_blurs_that_share_of_the_patches():
    patch, random = 255 * torch.rand(1, 32, 32), np.random.default_rng(0)
    drawn = [varied(patch, 0, 0.25, random) for _ in range(200)]
    changed = [each for each in drawn if not each.equal(patch)]
    assert 35 < len(changed) < 65
    assert all(each.diff().std() < patch.diff().std() and abs(each.mean() - patch.mean()) < 0.1 for each in changed)


@pytest.mark.parametrize("kind", KINDS)
def test_patch_size_sets_the_side_of_every_kind_of_problem(astronaut, kind):
    settings = Settings(prior="adaptive2", batch_size=1, patch_size=48)
    example = random_example(
        load_prior("adaptive2"), [255 * astronaut[0]], settings, np.random.default_rng(0), kind=kind
    )
    assert example.sharp.shape == (1, 1, 48, 48)


@pytest.mark.parametrize(("prior", "size", "message"), [("foe", 48, "goes with"), ("adaptive2", 8, "patch_size")])
def test_a_patch_size_that_cannot_be_used_is_refused(prior, size, message):
    with pytest.raises(ValueError, match=message):
        Settings(prior=prior, patch_size=size)


def test_the_robust_loss_minds_one_large_error_less_than_the_same_energy_spread_out(monkeypatch):
    spread, spike = torch.full((1, 1, 8, 8), 5.0), torch.zeros(1, 1, 8, 8).index_fill(3, torch.tensor(0), 5 * 8**0.5)
    monkeypatch.setattr(discriminative, "_iterates", lambda *_: repeat(SimpleNamespace(image=0)))

    def loss(error, robust):
        monkeypatch.setattr(discriminative, "_example", lambda *_: Example(error, SimpleNamespace(frames=None)))
        settings, random = Settings(robust=robust), np.random.default_rng(0)
        return float(discriminative.reconstruction_loss(load_prior("dct"), [], settings, random))

    assert loss(spike, False) == pytest.approx(loss(spread, False))
    assert loss(spike, True) < loss(spread, True) - 0.5
    with pytest.raises(ValueError, match="robust goes with"):
        Settings(robust=True, objective="contrastive-divergence")


def test_only_this_prior_raises_the_estimated_noise_and_a_given_level_stays(grey):
    small = 255 * EBSRSolver(2, "gaussian:2").degrade(grey)

    def level(prior, **options):
        return float(EBSRSolver(2, "gaussian:2", prior=prior, data_range=255, **options).inspect(small).noise_std)

    levels = [level("adaptive"), level("adaptive2"), level("adaptive2", noise_std=0.12)]
    assert levels == pytest.approx([0.1, 0.2, 0.12], abs=0.005)


def test_detail_power_fits_the_error_bars_to_the_detailed_patches(monkeypatch):
    """Grain cannot be restored, so where the grainy image counts more, the bars get wider."""
    monkeypatch.setattr(calibration, "BATCHES", 6)
    monkeypatch.setattr(
        calibration, "spread_features", lambda *state: torch.eye(6)[0].expand(*state[-1][:, 0].shape, 6)
    )
    prior, grain = load_prior("dct"), torch.randn(60, 60, generator=torch.Generator().manual_seed(0))
    factors = []
    for power in (0, 1):
        monkeypatch.setitem(RECIPES, type(prior), Recipe(detail_power=power))
        factors.append(calibration.fit_calibration(prior, [0.3 * grain, 20 * grain], np.random.default_rng(0), 0)[0, 0])
    assert factors[1] > factors[0] + 0.1
