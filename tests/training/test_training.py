import hashlib
import os
import subprocess
import sys

import pytest
import torch
from conftest import ROOT
from launching import torchrun
from torch.func import functional_call

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.files import Picture, write_picture
from torch_ebsr.priors import AdaptivePrior, MixturePrior, load_prior, save_prior
from torch_ebsr.training import Settings, fit, train

EXACT = {"cg_steps": 300, "cg_tolerance": 1e-13, "differentiable": True}


@pytest.fixture
def folder(tmp_path, astronaut):
    for index, tile in enumerate(astronaut.unfold(1, 80, 80).unfold(2, 80, 80).flatten(1, 2).unbind(1)):
        write_picture(Picture((255 * tile).byte()), tmp_path / "images" / f"{index}.png")
    return tmp_path / "images"


@pytest.mark.parametrize(
    ("prior", "channels", "noise_std"),
    [("foe", 1, 0.002), ("foe", 3, 0.02), ("foe", 1, None), ("adaptive", 1, 0.02), ("adaptive2", 1, 0.02)],
)
def test_gradcheck(photo, prior, channels, noise_std):
    solver = EBSRSolver(
        2, torch.rand(3, 2), prior=prior, iterations=3, noise_std=noise_std, color="all", **EXACT
    ).double()
    names, parameters = zip(*solver.named_parameters(), strict=True)
    small = (photo[:channels, 20:24, 20:25].double() + 0.02 * torch.randn(channels, 4, 5)).requires_grad_()

    def function(small, *parameters):
        return functional_call(solver, dict(zip(names, parameters, strict=True)), small)

    assert torch.autograd.gradcheck(function, (small, *parameters), eps=1e-7, fast_mode=True)


def test_backends_give_the_same_gradient(grey):
    gradients = []
    for backend in ("torch", "fused"):
        solver = EBSRSolver(2, backend=backend, iterations=3, noise_std=0.01, differentiable=True)
        (solver(solver.degrade(grey)) - grey).square().sum().backward()
        gradients.append(solver.prior.raw_filters.grad)
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[0].norm()


def test_what_is_saved_for_backward_does_not_grow_with_the_cg_steps(grey):
    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.numel()), lambda _: None):
            EBSRSolver(2, backend="torch", iterations=2, cg_steps=steps, differentiable=True)(grey)
        return sum(sizes)

    assert saved(2) == saved(20) > 0


def test_training_improves_on_the_start(folder, monkeypatch):
    monkeypatch.setattr(fit, "fit_calibration", lambda *_: torch.zeros(6, 6))
    provenance = train(folder, Settings("adaptive", steps=40, batch_size=2)).provenance
    assert provenance["validation_psnr"] > provenance["start_psnr"] + 0.1


@pytest.mark.parametrize("kind", ["foe", "adaptive", "adaptive2"])
def test_a_resumed_run_ends_like_an_unbroken_one(folder, tmp_path, monkeypatch, kind):
    settings, checkpoint = Settings(prior=kind, steps=4, batch_size=1, stripes=0.5), tmp_path / "checkpoint"
    monkeypatch.setattr(fit, "validation_psnr", lambda *_: 0.0)
    monkeypatch.setattr(fit, "fit_calibration", lambda *_: torch.zeros(6, 6))
    expected = train(folder, settings).state_dict()
    write = fit.write_record

    def write_and_stop(*arguments, **options):
        write(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fit, "CHECKPOINT_INTERVAL", 2)
        patch.setattr(fit, "write_record", write_and_stop)
        train(folder, settings, checkpoint=checkpoint)
    with pytest.raises(ValueError, match="seed was 0"):
        train(folder, Settings(prior=kind, steps=4, batch_size=1, stripes=0.5, seed=1), checkpoint=checkpoint)
    torch.testing.assert_close(train(folder, settings, checkpoint=checkpoint).state_dict(), expected, atol=0, rtol=0)


def test_the_batch_seed_changes_the_batches_and_keeps_the_held_out_images(folder, monkeypatch):
    held_out = []
    monkeypatch.setattr(fit, "validation_psnr", lambda _, problems: held_out.append(problems[0].sharp) or 0.0)
    monkeypatch.setattr(fit, "fit_calibration", lambda *_: torch.zeros(6, 6))
    usual, same, other = (train(folder, Settings(steps=2, seed=3, batch_seed=seed)).filters for seed in (None, 3, 0))
    assert usual.equal(same) and not usual.equal(other)
    assert held_out[0].equal(held_out[-1])


def test_the_command_writes_a_prior_that_the_solver_loads(folder, tmp_path, grey, capsys, monkeypatch):
    monkeypatch.setattr("torch_ebsr.training.calibration.BATCHES", 8)
    output = tmp_path / "prior.pt"
    command = ["train", str(folder), "-o", str(output), "--steps", "2", "--objective", "contrastive-divergence"]
    assert main(command) == 0
    solver = EBSRSolver(2, prior=output)
    assert isinstance(solver.prior, MixturePrior) and solver.prior.provenance["images"] == 9
    assert 0 < solver.prior.calibration.abs().max() < 2
    assert not solver(grey).equal(EBSRSolver(2, prior="dct")(grey))
    assert main(command) == 1
    assert "already exists" in capsys.readouterr().err


def test_several_folders_are_read_as_one(folder, tmp_path, grey, monkeypatch):
    monkeypatch.setattr(fit, "validation_psnr", lambda *_: 0.0)
    monkeypatch.setattr(fit, "fit_calibration", lambda *_: torch.zeros(6, 6))
    write_picture(Picture((255 * grey).byte()), tmp_path / "grey" / "one.png")
    provenance = train([folder, tmp_path / "grey"], Settings(steps=0)).provenance
    assert (provenance["images"], provenance["folder"]) == (10, "images, grey")


def test_no_steps_only_calibrate(folder, monkeypatch):
    monkeypatch.setattr("torch_ebsr.training.calibration.BATCHES", 8)
    start, prior = load_prior("foe"), train(folder, Settings(steps=0, start="foe"))
    assert prior.filters.equal(start.filters) and not prior.calibration.equal(start.calibration)
    assert prior.provenance["start_provenance"] == start.provenance


def test_prior_files_round_trip(tmp_path, grey):
    prior = AdaptivePrior()
    save_prior(prior, tmp_path / "prior.pt")
    assert EBSRSolver(2, prior=str(tmp_path / "prior.pt"))(grey).equal(EBSRSolver(2, prior=prior)(grey))


class Payload:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_files_that_are_not_priors(tmp_path):
    path, good = tmp_path / "prior.pt", {"format": "torch_ebsr prior", "version": 1}
    for content, message in [
        (Payload(tmp_path / "ran"), "not a torch_ebsr prior"),
        ({"weight": torch.ones(1)}, "not a torch_ebsr prior"),
        ({**good, "version": 99}, "version 99"),
        ({**good, "kind": "adaptive", "state": {}}, "damaged"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            load_prior(path)
    assert not (tmp_path / "ran").exists()
    path.write_text("text")
    with pytest.raises(ValueError, match="not a torch_ebsr prior"):
        load_prior(path)
    with pytest.raises(ValueError, match="version 99"):
        EBSRSolver(2).load_state_dict({**EBSRSolver(2).state_dict(), "prior.format_version": torch.tensor(99)})


RELEASED = {
    "foe": "e11c293a20b6f149",
    "adaptive": "8471c53a9e2826ef",
    "gsm": "23292770ff1bd4c4",
    "dct": "eba86787c0c2cec2",
    "adaptive2": "b02e84d1178f69fa",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_weights(name):
    content = (ROOT / "torch_ebsr" / "priors" / "weights" / f"{name}.pt").read_bytes()
    assert hashlib.sha256(content).hexdigest()[:16] == RELEASED[name]
    weights = sum(parameter.numel() for parameter in load_prior(name).parameters())
    assert weights <= (500_000 if name == "adaptive2" else 100_000)


GRADIENTS = """
import sys, torch
from torch_ebsr.cli import main
from torch_ebsr.priors import load_prior
from torch_ebsr.training import Settings, calibration, discriminative, fit
from torch_ebsr.utils import distributed

# CG that stops early magnifies rounding, which differs with the batch's size, so the solves are run to the end.
discriminative.TOLERANCE = 1e-11
with distributed.process_group():
    data, gradients = fit.Data([image.double() for image in fit.load_images("images", grey=True)]), []
    for name, side in (("adaptive", None), ("adaptive2", 32)):
        prior = load_prior(name).double().requires_grad_()
        prior.schedule = prior.schedule._replace(steps=1000)
        loss = fit.shared_loss(prior, data, Settings(name, batch_size=2, patch_size=side))
        loss(1).backward()
        gradients.append(torch.cat([part.grad.ravel() for part in prior.parameters() if part.grad is not None]))
    if distributed.is_first():
        torch.save(gradients, f"{distributed.count()}.pt")
    calibration.BATCHES, fit.validation_psnr = 1, lambda *_: 0.0
    sys.exit(main(["train", "images", "-o", f"prior{distributed.count()}.pt", "--steps", "2", "--start", "foe", "-q"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_processes_give_the_gradient_and_the_prior_of_one(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    (folder.parent / "script.py").write_text(GRADIENTS)
    subprocess.run([sys.executable, "script.py"], check=True)
    assert torchrun("script.py").count("wrote") == 1
    for one, two in zip(torch.load("1.pt"), torch.load("2.pt"), strict=True):
        assert (one - two).norm() < 1e-6 * one.norm()
    torch.testing.assert_close(load_prior("prior1.pt").raw_filters, load_prior("prior2.pt").raw_filters)
