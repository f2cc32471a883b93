"""What was written against a release, or stored by it, keeps working."""

import gzip
import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import snapshot
import test_docs
import torch
from test_docs import registry  # noqa: F401

from torch_ebsr import Degradation
from torch_ebsr.cli import main
from torch_ebsr.estimation.kernel.network import KernelNetwork
from torch_ebsr.estimation.photo.network import PhotoNetwork
from torch_ebsr.evaluation import Results, evaluate
from torch_ebsr.files.folders.stamps import stamp_on
from torch_ebsr.priors import load_prior
from torch_ebsr.training import train
from torch_ebsr.transforms import Degrade

FIRST, SECOND, THIRD = (Path(__file__).with_name(commit) for commit in ("d6d4b1a", "3c1d50e", "5dae2a8"))
#: For each example that was broken on purpose, the changelog's step: its old text, and the new.
UPGRADES = {
    "import Frame": "import Observation",
    "(Frame)": "(Observation)",
    "-o large --scale 4": "-o large --scale 4 --overwrite",
    "backend=self.backend.with_precision(1 / variance)": "precision=1 / variance",
    "observation.backend.with_precision(torch.full_like(observation.values, 1 / 400))": "torch.tensor(1 / 400)",
    "observation.values, start,": "observation.values, observation.operator, start,",
    "estimate.backend.boundary": "estimate.boundary",
}
# Every prior now solves chroma as "adaptive2" does, which moves these results by up to this many levels.
MOVED = {"colour": 0.7, "module_2": 0.7, "module_noise": 0.8, "module_photos": 0.5}
# The earlier solves of "adaptive2", and those of its chroma, now stop sooner.
MOVED["module_adaptive2"] = 0.4


@pytest.fixture(params=[FIRST, SECOND, THIRD], ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored(release, name):
    return torch.from_numpy(np.load(release / "results.npz")[name])


def assert_as_released(result, release, name, levels=0.1):
    expected, levels = stored(release, name), MOVED.get(name, levels)
    torch.testing.assert_close(result, expected, atol=levels / 255, rtol=0, msg=lambda text: f"{name}: {text}")


@pytest.fixture(scope="module")
def results():
    return snapshot.results()


@pytest.fixture(scope="module")
def pickled():
    content = gzip.decompress((THIRD / "modules.pt.gz").read_bytes())
    for mark, weights in snapshot.shipped_weights().items():
        content = content.replace(mark, weights)
    return torch.load(io.BytesIO(content), weights_only=False)


def test_every_flag_keeps_its_default_and_choices():
    current = snapshot.flags()
    for flag, released in json.loads((THIRD / "flags.json").read_text()).items():
        # None leaves the default to the code that is called. The changelog tells of the new default prior.
        assert current[flag]["default"] in (None, released["default"]) or flag.endswith(" --prior"), flag
        assert not current[flag]["choices"] or set(released["choices"]) <= set(current[flag]["choices"]), flag


@pytest.mark.parametrize("page", sorted((THIRD / "manual").iterdir()), ids=lambda page: page.name)
@pytest.mark.usefixtures("registry")
def test_the_examples_of_the_released_manual_run(page, photo, tmp_path, monkeypatch):
    """Those that today's manual still has are run from there."""
    text = page.read_text(encoding="utf-8")
    for old, new in UPGRADES.items():
        text = text.replace(old, new)
    (upgraded := tmp_path / page.name).write_text(text, encoding="utf-8")
    (code, commands), today = test_docs.examples(upgraded), [test_docs.examples(each) for each in test_docs.PAGES]
    commands = [command for command in commands if not any(command in kept for _, kept in today)]
    if all(any(block in kept for kept, _ in today) for block in code):
        code = []
    if not (code or commands):
        pytest.skip("today's manual has the same examples")
    monkeypatch.setattr(test_docs, "examples", lambda _: (code, commands))
    test_docs.test_examples_run(upgraded, photo, tmp_path, monkeypatch)


def test_results(release, results):
    # Its draws are solved less far than the first release's were, which changes it by less than its own sampling error.
    ratio = results["posterior_std"] / stored(release, "posterior_std")
    assert abs(ratio.mean() - 1) < 0.02 and ratio.std() < 0.07
    for name in results.keys() - {"posterior_std"}:
        assert_as_released(results[name], release, name)


def test_a_prior_file_and_a_state_dict_load(release):
    assert_as_released(snapshot.plain(2, prior=release / "prior.pt")(snapshot.small_input()), release, "foe")
    assert load_prior(release / "prior.pt").provenance == load_prior("foe").provenance
    solver = snapshot.plain(2)
    solver.load_state_dict(torch.load(release / "state_dict.pt"))
    assert_as_released(solver(snapshot.small_input()), release, "dct")


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda folder: folder.name)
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
        held = vars(row) | row.swept | {"metrics": [metric.describe() for metric in row.metrics]}
        assert {name: held[name] for name in entry} == entry
        assert again.psnr == pytest.approx(row.psnr, abs=0.01)
    assert "planes" in loaded.with_published().table()


def test_results_of_later_features():
    for name, result in snapshot.later_results().items():
        # "adaptive2" now has another preconditioner. Both solvers stop short of the exact solution, the recorded one
        # by up to 0.25 levels and today's by up to 0.8.
        assert_as_released(result, SECOND, name, 1.1 if name == "adaptive2" else 0.1)
    finished = snapshot.plain(2, prior="adaptive2", cg_steps=300)(snapshot.small_input())
    assert_as_released(finished, SECOND, "adaptive2", 0.3)


def test_later_pickled_modules_load():
    loaded = pickle.loads((SECOND / "later_modules.pickle").read_bytes())
    for index, (module, (fresh, given)) in enumerate(zip(loaded, snapshot.later_modules(), strict=True)):
        assert_as_released(module(given), SECOND, f"later_module_{index}")
        assert repr(module) == repr(fresh)


def test_exported_programs_run():
    assert_as_released(torch.export.load(SECOND / "single.pt2").module()(snapshot.small_input()), SECOND, "foe")
    assert_as_released(torch.export.load(SECOND / "burst.pt2").module()(snapshot.frames()), SECOND, "later_module_1")


def test_pickled_solvers_and_transforms_of_every_kind_give_their_results(pickled):
    for name, (module, given) in pickled["modules"].items():
        torch.manual_seed(0)
        result = module(getattr(snapshot, given)())
        if name == "adaptive":  # Its bounds contradict the data, and rounding decides which pixels touch them.
            assert (result - stored(THIRD, "module_adaptive")).abs().median() < 0.1 / 255
        else:
            assert_as_released(result, THIRD, f"module_{name}")


@pytest.mark.parametrize("name", ["default", "degradation", "nbsr"])
def test_exported_programs_keep_their_settings(pickled, name):
    given = getattr(snapshot, pickled["modules"][name][1])()
    assert_as_released(torch.export.load(THIRD / f"{name}.pt2").module()(given), THIRD, f"module_{name}")


def test_degradations_open_from_files_and_pickles(pickled):
    assert (float(pickled["noise"].std), float(pickled["noise"].gain)) == (3, 2)
    for name, degradation in pickled["degradations"].items():
        assert Degradation.load(THIRD / f"{name}.json") == degradation
        sharp = snapshot.photograph() if name != "jpeg" else torch.ones(3, 80, 80).triu() / 2
        assert_as_released(
            degradation.apply(sharp, generator=torch.Generator().manual_seed(0)), THIRD, f"applied_{name}"
        )


@pytest.mark.parametrize(("release", "name"), [(SECOND, "kernel"), (THIRD, "kernel"), (THIRD, "photo")])
def test_an_estimators_network_loads(release, name, tmp_path):
    (path := tmp_path / "network.pt").write_bytes(gzip.decompress((release / f"{name}.pt.gz").read_bytes()))
    layer = KernelNetwork.load(path).decode if name == "kernel" else PhotoNetwork.load(path).conclude
    assert layer.weight.equal(stored(release, f"{name}_network"))


def test_a_folders_stamps_still_tell_which_output_is_whose(tmp_path):
    small, large = (shutil.copytree(THIRD / "folder" / name, tmp_path / name) for name in ("small", "large"))
    assert stamp_on(large / "a.png") != stamp_on(large / "a.bmp.png")
    (small / "a.png").unlink()
    before = (large / "a.png").read_bytes()
    main(["upscale", str(small), "-o", str(large), "--scale", "2"])
    assert sorted(path.name for path in large.iterdir()) == ["a.bmp.png", "a.png"]
    assert (large / "a.png").read_bytes() == before


def test_degrade_loads_the_state_dict_that_it_had():
    holder = torch.nn.ModuleDict({"degrade": Degrade(2)})
    state = torch.load(SECOND / "state_dict.pt")
    assert not holder.load_state_dict({f"degrade.solver.{name}": value for name, value in state.items()}).missing_keys
