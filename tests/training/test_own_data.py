"""Training on a user's own degradation or pairs, within a time, and never to worse weights."""

from itertools import count

import numpy as np
import pytest
import torch

from torch_ebsr import Degradation, EBSRSolver, Noise
from torch_ebsr.cli import main
from torch_ebsr.files import Picture, write_picture
from torch_ebsr.priors import TwoGridPrior, load_prior
from torch_ebsr.training import Settings, calibration, fit, train
from torch_ebsr.training.data import Data, load_degradation, load_pairs
from torch_ebsr.training.problems import mixed_problem
from torch_ebsr.training.settings import RECIPES, Recipe

KNOWN = Degradation.of(2, "gaussian:1.3", noise_std=0.02)


@pytest.fixture(autouse=True)
def own(tmp_path, astronaut, monkeypatch):
    """Three images in sharp/, their inputs in small/, and the degradation in known.json."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(calibration, "BATCHES", 1)
    for kind in (TwoGridPrior, type(load_prior("foe"))):
        monkeypatch.setitem(RECIPES, kind, RECIPES.get(kind, Recipe())._replace(validation_batches=2))
    for index, image in enumerate(astronaut[:, 40:120].split(80, 2)[:3]):
        for name, pixels in ((f"sharp/{index}.png", image), (f"small/{index}x2.png", KNOWN.apply(image))):
            write_picture(Picture((255 * pixels).round().clamp(0, 255).byte()), tmp_path / name)
    KNOWN.save("known.json")


@pytest.mark.parametrize("own_data", ["--degradation known.json", "--inputs small --scale 2"])
def test_the_command_improves_a_prior_on_the_users_problem_and_shows_both_scores(own_data, capsys):
    assert main(f"train sharp -o mine.pt --start dct --steps 12 --rate 8 --patch-size 32 {own_data}".split()) == 0
    before, after = (load_prior("mine.pt").provenance[name] for name in ("start_psnr", "validation_psnr"))
    assert after > before + 0.05 and f"{before:.2f} dB before, and {after:.2f} dB after" in capsys.readouterr().out


def test_the_start_gives_the_kind_and_weights_that_got_worse_are_not_written(capsys):
    command = "train sharp -o mine.pt --start adaptive2 --degradation known.json --steps 2 --batch-size 1 --rate 100"
    assert main(command.split()) == 0
    start, written = load_prior("adaptive2"), load_prior("mine.pt")
    assert all(torch.equal(*pair) for pair in zip(start.parameters(), written.parameters(), strict=True))
    assert "those of the start" in capsys.readouterr().out


def test_a_time_limit_ends_the_run_with_the_rates_near_zero(monkeypatch):
    clock, rates = count(step=10), []
    monkeypatch.setattr(fit, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setattr(fit, "WARM_UP_STEPS", 1)
    monkeypatch.setattr(fit, "_step", lambda *arguments: rates.append(arguments[-1]))
    assert train("sharp", Settings(minutes=1, decay=1)).provenance["steps"] == 6
    assert rates == pytest.approx([n / 6 for n in range(6, 0, -1)])


def test_a_stated_degradation_makes_the_inputs_in_its_own_units():
    data = Data([torch.full((1, 64, 64), 100.0)], (), load_degradation("known.json"))
    problem = mixed_problem(data, Settings(patch_size=64), np.random.default_rng(0))
    assert problem.observed.shape == (4, 1, 32, 32)
    assert problem.observed.std((1, 2, 3)).mean() == pytest.approx(0.02 * 255, rel=0.05)


def test_patches_of_pairs_lie_on_each_other():
    pairs = load_pairs(["sharp"], "small", EBSRSolver(degradation=load_degradation("known.json"), data_range=255))
    problem = mixed_problem(
        Data([one.sharp for one in pairs], pairs), Settings(patch_size=48), np.random.default_rng(0)
    )
    difference = KNOWN.replaced(noise_std=0).apply(problem.sharp) - problem.observed
    assert difference[..., 3:-3, 3:-3].std() == pytest.approx(0.02 * 255, rel=0.1)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (KNOWN.replaced(kernel="auto"), "to be estimated"),
        (KNOWN.replaced(noise_std=[0.1, 0.2]), "several images"),
        (KNOWN.replaced(noise_model=Noise(torch.rand(8, 8))), "map of the noise"),
    ],
)
def test_a_degradation_that_cannot_make_inputs_is_refused(stored, message):
    stored.save("other.json")
    with pytest.raises(ValueError, match=message):
        train("sharp", Settings(degradation="other.json"))


def test_pairs_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"must be \(3, 40, 40\)"):
        train("sharp", Settings(inputs="sharp", scale=2))
    (tmp_path / "small" / "1x2.png").unlink()
    with pytest.raises(ValueError, match=r"1\.png needs one input"):
        train("sharp", Settings(inputs="small", scale=2))
