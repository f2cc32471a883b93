"""The problems that priors are trained on, the loss, and the fit of the error bars."""

import numpy as np
import pytest
import torch

from torch_ebsr.priors import load_prior
from torch_ebsr.training import Settings, calibration
from torch_ebsr.training.data import Data
from torch_ebsr.training.discriminative import patch_losses, solve_of, usual_plan
from torch_ebsr.training.problems import MIX, mixed_problem
from torch_ebsr.training.scenes import varied
from torch_ebsr.training.settings import RECIPES, Recipe


@pytest.mark.parametrize("kind", MIX)
def test_a_problem_is_explained_by_its_own_patches_and_can_be_made_in_parts(astronaut, kind):
    data, settings = Data([255 * astronaut]), Settings(batch_size=2, patch_size=48)
    for seed in range(3):
        whole, half = (
            mixed_problem(data, settings, np.random.default_rng(seed), part, MIX[kind])
            for part in (slice(None), slice(1, 2))
        )
        side = int(48 * MIX[kind].side_share)
        assert whole.sharp.shape[2:] == (side, side) and half.sharp.allclose(whole.sharp[1:], atol=1e-3)
        assert (half.observed - whole.observed[1:]).abs().max() < 1.01
        places, source = solve_of(whole, usual_plan(load_prior("dct"), whole)).groups[0]
        if kind == "photographed":  # Its kernel and its noise are estimates.
            clean = whole.told.replaced(noise_std=0, jpeg="off").apply(whole.sharp)
            assert (clean - whole.observed).abs().median() < 0.25 * whole.sharp.std()
            continue
        observation, planes = source.observe(source.pieces(0)[0]._replace(images=slice(None))), source.planes
        sharp = (planes.split(whole.sharp[places]) - planes.offset)[:, : planes.leading].reshape(-1, 1, side, side)
        assert ((observation.values - observation.operator(sharp)).square() * observation.precision).median() < 4


def test_soft_blurs_that_share_of_the_patches():
    patch, random = 255 * torch.rand(1, 32, 32), np.random.default_rng(0)
    drawn = [varied(patch, 0, 0.25, random) for _ in range(200)]
    changed = [each for each in drawn if not each.equal(patch)]
    assert 35 < len(changed) < 65
    assert all(each.diff().std() < patch.diff().std() and abs(each.mean() - patch.mean()) < 0.1 for each in changed)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": "foe", "patch_size": 48}, "goes with"),
        ({"prior": "adaptive2", "patch_size": 8}, "patch_size"),
        ({"robust": True, "objective": "contrastive-divergence"}, "robust goes with"),
        ({"minutes": 0}, "minutes"),
        ({"inputs": "small"}, "need their scale"),
        ({"scale": 2}, "goes with inputs"),
    ],
)
def test_settings_that_cannot_be_used_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Settings(**settings)


def test_the_robust_loss_minds_one_large_error_less_than_the_same_energy_spread_out():
    spread, spike = torch.full((1, 1, 8, 8), 5.0), torch.zeros(1, 1, 8, 8).index_fill(3, torch.tensor(0), 5 * 8**0.5)
    assert patch_losses(spike, False) == pytest.approx(patch_losses(spread, False))
    assert patch_losses(spike, True) < patch_losses(spread, True) - 0.5


def test_detail_power_fits_the_error_bars_to_the_detailed_patches(monkeypatch):
    """Grain cannot be restored, so where the grainy image counts more, the bars get wider."""
    monkeypatch.setattr(calibration, "BATCHES", 4)
    monkeypatch.setattr(
        calibration, "spread_features", lambda *state: torch.eye(6)[0].expand(*state[-1][:, 0].shape, 6)
    )
    prior, grain = load_prior("dct"), torch.randn(1, 60, 60, generator=torch.Generator().manual_seed(0))
    data, factors = Data([128 + 0.3 * grain, 128 + 20 * grain]), []
    for power in (0, 1):
        monkeypatch.setitem(RECIPES, type(prior), Recipe(detail_power=power))
        factors.append(calibration.fit_calibration(prior, data, np.random.default_rng(0), 0)[0, 0])
    assert factors[1] > factors[0] + 0.1


def test_a_problem_in_luma_is_judged_by_its_luma_alone(astronaut):
    kind = MIX["reduced"]._replace(colour_share=1, color="luma")
    problem = mixed_problem(Data([255 * astronaut]), Settings(batch_size=2), np.random.default_rng(0), kind=kind)
    errors = problem.errors(problem.sharp + torch.tensor([10.0, 0, -10]).view(3, 1, 1))
    torch.testing.assert_close(errors, torch.full_like(problem.sharp[:, :1], 2.99 - 1.14))
