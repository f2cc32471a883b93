"""Runs that are interrupted or cannot write, and what score files hold."""

import hashlib
import json
import shutil
import tracemalloc
from pathlib import Path

import pytest
from test_comparisons import network, scores
from test_evaluation import save

from torch_ebsr.cli import main
from torch_ebsr.evaluation import Results, evaluate, run
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.evaluation.scoring.score_file import MAX_SCORE_BYTES
from torch_ebsr.priors.store import WEIGHTS


@pytest.fixture(autouse=True)
def folder(tmp_path, photo, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate("abcd"):
        save(photo[:, 12 * number :, :24][:, :24], f"set/{name}.png")


@pytest.fixture
def solved(monkeypatch):
    """The names of the cases that are solved. The first try at "d" is interrupted."""
    names, attempt, stops = [], run.attempt, ["d"]

    def watched(row, case, *others):
        if case.name in stops:
            stops.clear()
            names.clear()
            raise KeyboardInterrupt
        names.append(case.name)
        return attempt(row, case, *others)

    monkeypatch.setattr(run, "attempt", watched)
    return names


COMMAND = "evaluate set -s 2 -m foe --metric psnr --metric lr-psnr --save-images saved --save-inputs in --json a.json"


def test_an_interrupted_run_resumes(solved, capsys):
    assert main(COMMAND.split()) == 130 and main(COMMAND.split()) == 0
    assert solved == ["a", "d"]
    (resumed,), (whole,) = Results.load("a.json"), evaluate("set", "foe", scale=2, metrics=["psnr", "lr-psnr"])
    assert scores(resumed) == scores(whole) and resumed.scores == whole.scores
    assert sorted(path.name for path in Path("saved/set/bicubic_x2/foe").iterdir()) == [f"{n}.png" for n in "abcd"]
    Path("a.json").unlink()
    shutil.rmtree("in")
    assert main(COMMAND.split()) == 1 and "already exists" in capsys.readouterr().err


def test_what_has_changed_since_the_interruption_is_done_again(solved, photo):
    assert main(COMMAND.split()) == 130
    save(photo[:, :24, 24:48], "set/b.png")
    Path("saved/set/bicubic_x2/foe/.c.json").write_text("{")
    assert main(COMMAND.split()) == 0 and solved == ["a", "b", "c", "d"]


def test_other_settings_do_not_resume(solved, grey):
    # The setting makes no difference to the grey image that is tried first.
    save(grey[:, :24, :24], "set/a.png")
    assert main(COMMAND.split()) == 130
    assert main([*COMMAND.split(), "--color", "all"]) == 0 and solved == ["a", "b", "c", "d"]


def test_a_method_whose_code_has_changed_does_not_resume(solved):
    with pytest.raises(KeyboardInterrupt):
        evaluate("set", {"mine": lambda small: 0.9 * bicubic(small, 2)}, scale=2, save_images="saved")
    (row,) = evaluate("set", {"mine": lambda small: bicubic(small, 2)}, scale=2, save_images="saved")
    assert scores(row) == scores(evaluate("set", "bicubic", scale=2)[0])


@pytest.mark.parametrize("option", ["--json", "--latex", "--save-images", "--save-inputs"])
def test_an_output_that_cannot_be_written_is_found_at_the_start(solved, capsys, option):
    assert main(["evaluate", "set", option, "set/a.png/new/scores"]) == 1
    assert solved == [] and "nothing can be written in" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*guide")
def test_a_score_file_holds_names_and_digests_and_no_paths(tmp_path):
    network(2)
    options = ["--model", f"net={tmp_path / 'net_x2.pth'}", "--guide", "net", "-m", "nearest", "--iterations", "1"]
    for name, prior in (("one", "foe"), ("two", "dct")):
        (tmp_path / name).mkdir()
        options += ["--prior", str(shutil.copy(WEIGHTS / f"{prior}.pt", tmp_path / name / "mine.pt"))]
    assert main(["evaluate", str(tmp_path / "set"), "-s", "2", *options, "--json", "a.json"]) == 0
    assert tmp_path.name not in Path("a.json").read_text()
    results = Results.load("a.json")
    for row, role, path in (("ebsr(two/mine.pt)", "prior", "two/mine.pt"), ("net-guided", "guide", "net_x2.pth")):
        assert results[row].settings["solver"][role] == Path(path).name
        assert results[row].settings["digests"] == {role: hashlib.sha256(Path(path).read_bytes()).hexdigest()}


def test_a_score_file_past_the_limit_is_refused_unread():
    with open("huge.json", "wb") as file:
        file.truncate(MAX_SCORE_BYTES + 1)
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"max_bytes is {MAX_SCORE_BYTES:,}"):
        Results.load("huge.json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (["seconds"], [1]),
        (["psnr"], 10**400),
        (["settings"], "text"),
        (["settings", "protocol", "noise"], "text"),
        (["settings", "protocol", "unknown"], 1),
        (["images", 0, "memory"], float("inf")),
        (["metrics", 0, "digits"], 10**9),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_score_file_with_a_wrong_value_is_refused_as_it_loads(place, value):
    entry = (content := json.loads(evaluate("set", "nearest", scale=2).to_json()))["results"][0]
    for key in place[:-1]:
        entry = entry[key]
    entry[place[-1]] = value
    for text in (json.dumps(content), "[" * 100_000):
        Path("a.json").write_text(text)
        with pytest.raises(ValueError, match=r"a\.json is not a score file"):
            Results.load("a.json")
