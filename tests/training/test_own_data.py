"""Training on a user's own degradation or pairs, within a time, and never to worse weights."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import torch

from torch_ebsr import Degradation, Noise
from torch_ebsr.cli import main
from torch_ebsr.files import Picture, write_picture
from torch_ebsr.priors import TwoGridPrior, load_prior
from torch_ebsr.training import Settings, calibration, fit, train
from torch_ebsr.training.data import load_own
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


@pytest.mark.parametrize(
    ("dtype", "factor", "stated"),
    [
        (torch.uint8, 1, KNOWN.replaced(noise_std=5 / 255)),
        (torch.uint16, 12, replace(KNOWN, noise=[Noise(60.0)], noise_range=(0, 65535))),
        (torch.float32, 12, KNOWN.replaced(noise_std=60)),
    ],
)
def test_a_stated_noise_keeps_its_size_against_the_images(dtype, factor, stated, tmp_path):
    """It is 5 of the 255 levels that the images span."""
    ramp = torch.linspace(0, 255, 64).round().expand(1, 64, 64)
    write_picture(Picture((factor * ramp + 100 * (factor > 1)).to(dtype)), tmp_path / "ramp" / "ramp.tif")
    stated.save("stated.json")
    data = load_own(["ramp"], "stated.json", None, None)
    problem = mixed_problem(data, Settings(patch_size=64), np.random.default_rng(0))
    noise = problem.observed - KNOWN.replaced(noise_std=0).apply(problem.sharp)
    assert noise.shape == (4, 1, 32, 32) and noise.std() == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize(
    "stored",
    [
        Degradation.of(1.5, noise_model=Noise(std=0.01, gain=0.01), jpeg="off"),
        Degradation.of(1, "none", mosaic="RGGB", noise_std=0.02),
        Degradation.of(2, torch.ones(1, 3, 3, 3).cumsum(1), noise_std=0.02),
    ],
    ids=["photons at a fractional scale", "mosaic", "kernel for each channel"],
)
def test_other_degradations_train_too(stored, monkeypatch):
    monkeypatch.setattr(fit, "validation_psnr", lambda *_: 0.0)
    monkeypatch.setattr(fit, "fit_calibration", lambda *_: torch.zeros(6, 6))
    stored.save("other.json")
    trained = train(
        "sharp", Settings(start="foe", steps=1, batch_size=1, iterations=2, patch_size=32, degradation="other.json")
    )
    assert trained.filters.isfinite().all() and not trained.filters.equal(load_prior("foe").filters)


def test_patches_of_pairs_lie_on_each_other():
    data = load_own(["sharp"], "known.json", "small", None)
    problem = mixed_problem(data, Settings(patch_size=48), np.random.default_rng(0))
    difference = KNOWN.replaced(noise_std=0).apply(problem.sharp) - problem.observed
    assert difference[..., 3:-3, 3:-3].std() == pytest.approx(0.02 * 255, rel=0.1)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (KNOWN.replaced(kernel="auto"), "to be estimated"),
        (KNOWN.replaced(noise_std=[0.1, 0.2]), "several images"),
        (KNOWN.replaced(noise_std=40), "other units"),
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
