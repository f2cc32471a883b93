"""What was written against a release, or stored by it, keeps working."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import snapshot
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.estimation.kernel.network import load_network
from torch_ebsr.evaluation import Results, evaluate
from torch_ebsr.priors import load_prior
from torch_ebsr.training import train
from torch_ebsr.transforms import Degrade

FIRST, SECOND = (Path(__file__).with_name(commit) for commit in ("d6d4b1a", "3c1d50e"))


@pytest.fixture(params=[FIRST, SECOND], ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored(release, name):
    return torch.from_numpy(np.load(release / "results.npz")[name])


def assert_as_released(result, release, name, levels=0.1):
    expected = stored(release, name)
    torch.testing.assert_close(result, expected, atol=levels / 255, rtol=0, msg=lambda text: f"{name}: {text}")


def test_every_flag_keeps_its_default_and_choices(release):
    current = snapshot.flags()
    for flag, released in json.loads((release / "flags.json").read_text()).items():
        # These reach the solver as left out, and get its default.
        is_left_out = flag.split()[0] in ("upscale", "fuse") and flag.endswith(("--kernel", "--align", "--boundary"))
        # These are lists, whose defaults are filled in after parsing. test_evaluation.py checks what they are.
        is_list = flag in ("evaluate -p", "evaluate --protocol", "evaluate --noise")
        assert current[flag]["default"] == (None if is_left_out or is_list else released["default"]), flag
        assert not current[flag]["choices"] or set(released["choices"]) <= set(current[flag]["choices"]), flag


def test_results(release):
    results = snapshot.results()
    # Its draws are solved less far than the first release's were, which changes it by less than its own sampling error.
    ratio = results.pop("posterior_std") / stored(release, "posterior_std")
    assert abs(ratio.mean() - 1) < 0.02 and ratio.std() < 0.07
    for name, result in results.items():
        assert_as_released(result, release, name)


def test_a_prior_file_and_a_state_dict_load(release):
    assert_as_released(EBSRSolver(2, prior=release / "prior.pt")(snapshot.small_input()), release, "foe")
    assert load_prior(release / "prior.pt").provenance == load_prior("foe").provenance
    solver = EBSRSolver(2)
    solver.load_state_dict(torch.load(release / "state_dict.pt"))
    assert_as_released(solver(snapshot.small_input()), release, "dct")


def test_pickled_modules_load(release):
    loaded = pickle.loads((release / "modules.pickle").read_bytes())
    for index, (module, fresh) in enumerate(zip(loaded, snapshot.modules(), strict=True)):
        assert_as_released(module(snapshot.small_input()), release, f"module_{index}")
        assert repr(module) == repr(fresh)


def test_a_checkpoint_resumes(release, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_ebsr.training.calibration.BATCHES", 1)
    monkeypatch.setattr("torch_ebsr.training.fit.validation_psnr", lambda *_: 0.0)
    snapshot.write_training_images(tmp_path / "images")
    checkpoint = shutil.copy(release / "training.pt", tmp_path)
    prior = train(tmp_path / "images", snapshot.TRAINING, checkpoint=checkpoint)
    torch.testing.assert_close(prior.raw_filters, stored(release, "trained_filters"), atol=1e-5, rtol=0)


def test_a_score_file_loads_whole_and_its_scores_repeat(release, tmp_path):
    written, loaded = json.loads((release / "scores.json").read_text()), Results.load(release / "scores.json")
    snapshot.write_training_images(tmp_path)
    assert loaded.environment == written["environment"]
    for entry, row, again in zip(
        written["results"], loaded, evaluate(tmp_path, ["bicubic", "ebsr"], scale=3), strict=True
    ):
        for image, kept in zip(entry.pop("images"), row.images, strict=True):
            assert {name: getattr(kept, name) for name in image} == image
        assert {name: getattr(row, name) for name in entry} == entry
        assert again.psnr == pytest.approx(row.psnr, abs=0.01)
    assert "planes" in loaded.with_published().table()


def test_results_of_later_features():
    for name, result in snapshot.later_results().items():
        # "adaptive2" now has another preconditioner. Both solvers stop short of the exact solution, the recorded one
        # by up to 0.25 levels and today's by up to 0.8.
        assert_as_released(result, SECOND, name, 1.1 if name == "adaptive2" else 0.1)
    finished = EBSRSolver(2, prior="adaptive2", cg_steps=300)(snapshot.small_input())
    assert_as_released(finished, SECOND, "adaptive2", 0.3)


def test_later_pickled_modules_load():
    loaded = pickle.loads((SECOND / "later_modules.pickle").read_bytes())
    for index, (module, (fresh, given)) in enumerate(zip(loaded, snapshot.later_modules(), strict=True)):
        assert_as_released(module(given), SECOND, f"later_module_{index}")
        assert repr(module) == repr(fresh)


def test_exported_programs_run():
    assert_as_released(torch.export.load(SECOND / "single.pt2").module()(snapshot.small_input()), SECOND, "foe")
    assert_as_released(torch.export.load(SECOND / "burst.pt2").module()(snapshot.frames()), SECOND, "later_module_1")


def test_a_kernel_network_loads(tmp_path):
    (tmp_path / "kernel.pt").write_bytes(gzip.decompress((SECOND / "kernel.pt.gz").read_bytes()))
    assert load_network(tmp_path / "kernel.pt").decode.weight.equal(stored(SECOND, "kernel_network"))


def test_degrade_loads_the_state_dict_that_it_had():
    holder = torch.nn.ModuleDict({"degrade": Degrade(2)})
    state = torch.load(SECOND / "state_dict.pt")
    assert not holder.load_state_dict({f"degrade.solver.{name}": value for name, value in state.items()}).missing_keys
