"""Metrics by name, and their way into tables, tests and score files."""

import csv
import io
import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage, stats
from test_comparisons import row_of
from test_evaluation import save

from torch_ebsr.cli import main
from torch_ebsr.evaluation import Metric, Protocol, Results, cases, evaluate
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.evaluation.scoring import catalogue

RELEASES = Path(__file__).parent.parent / "release"


def mae(result, original):
    return (result - original).abs().mean()


ERROR = Metric("error", mae, higher_is_better=False)


@pytest.fixture
def images(photo):
    return [photo[:, :36, :36], photo[:, 36:, :36], photo[:1, :36, 36:]]


def test_lr_psnr_reduces_the_result_by_the_true_kernel(grey):
    protocol = Protocol.named("bd", 3, noise=2)
    (row,), (case,) = evaluate([grey], "bicubic", protocol=protocol, metrics="lr-psnr"), cases([grey], protocol)
    result = (255 * bicubic(case.small, 3)[0, 0].double().clamp(0, 1)).round().numpy() / 255
    reduced = ndimage.gaussian_filter(result, 1.6, mode="nearest", radius=3)[1::3, 1::3]
    error = (reduced - case.small[0, 0].numpy())[1:-1, 1:-1]
    assert row.score("lr-psnr") == pytest.approx(-10 * np.log10(np.mean(error**2)), abs=1e-4)


@pytest.mark.parametrize("name", ["bicubic", "bd", "paper", "anisotropic", "burst"])
def test_the_original_agrees_with_its_own_input(grey, name):
    (case,) = cases([grey], Protocol.named(name, 3, noise=0))
    assert catalogue.METRICS["lr-psnr"](case.reference, case) > 55


def test_a_callable_gets_the_original_if_it_takes_one(images):
    metrics = {"mae": mae, "level": lambda result: result.mean().item(), "dB": "psnr"}
    (row,), case = (
        evaluate(images, "bicubic", scale=2, metrics=metrics),
        next(cases(images, Protocol.named("bicubic", 2))),
    )
    result = (255 * bicubic(case.small, 2).clamp(0, 1)).round() / 255
    expected = {"mae": float(mae(result, case.reference)), "level": float(result.mean()), "dB": row.images[0].psnr}
    assert row.images[0].scores == pytest.approx(expected)
    assert row.score("mae") == pytest.approx(np.mean([image.scores["mae"] for image in row.images]))
    assert [(m.needs_original, m.higher_is_better) for m in row.metrics] == [(True, None), (False, None), (True, True)]


def test_a_network_as_a_metric_gets_images_in_its_own_precision(photo):
    judge = torch.nn.Sequential(torch.nn.Conv2d(3, 1, 3), torch.nn.AdaptiveAvgPool2d(1))
    single = evaluate([photo], "bicubic", scale=2, metrics={"judge": judge})[0].score("judge")
    double = evaluate([photo], "bicubic", scale=2, metrics={"judge": judge.double()})[0].score("judge")
    assert double == pytest.approx(single, abs=1e-5)


def test_torchmetrics_objects_state_their_direction(images):
    library = pytest.importorskip("torchmetrics.image")
    metrics = {"tv": library.TotalVariation(), "theirs": library.PeakSignalNoiseRatio(data_range=1.0)}
    (row,) = evaluate(images, "bicubic", protocol="paper", scale=2, score_on="rgb", metrics=metrics)
    assert [(m.needs_original, m.higher_is_better) for m in row.metrics] == [(False, False), (True, True)]
    assert row.score("theirs") == pytest.approx(row.psnr, abs=1e-3)


def test_pyiqa_gives_metrics_by_name(astronaut):
    pyiqa = pytest.importorskip("pyiqa", reason="the extra 'metrics' is large, and not for commercial use")
    for image in (astronaut, astronaut[:1]):
        (row,) = evaluate([image], "nearest", scale=2, metrics=["gmsd", "PIQE", "ms_ssim"])
        (case,) = cases([image], Protocol.named("bicubic", 2))
        result = case.small.repeat_interleave(2, 2).repeat_interleave(2, 3).expand(1, 3, -1, -1)
        direct = pyiqa.create_metric("gmsd", device="cpu")(result, case.reference.expand(1, 3, -1, -1))
        assert row.score("gmsd") == pytest.approx(float(direct), abs=1e-6)
    assert [(m.needs_original, m.higher_is_better) for m in row.metrics] == [
        (True, False),
        (False, False),
        (True, True),
    ]


def test_pyiqa_gets_a_name_as_it_spells_it(photo, tmp_path, monkeypatch, capsys):
    def create(name, device):
        metric = {"clipiqa+_vitL14_512": lambda image: torch.tensor(0.625)}[name]
        metric.lower_better, metric.metric_mode = False, "NR"
        return metric

    library = SimpleNamespace(list_models=lambda: ["clipiqa+_vitL14_512"], create_metric=create)
    monkeypatch.setitem(sys.modules, "pyiqa", library)
    save(photo, tmp_path / "a.png")
    assert main(["evaluate", str(tmp_path), "-m", "bicubic", "--metric", "clipiqa+_vitL14_512"]) == 0
    assert "0.6250" in capsys.readouterr().out


def test_colour_is_solved_for_a_metric_that_sees_it(images):
    rows = [evaluate(images[:1], "foe", scale=2, metrics=metrics)[0] for metrics in (["psnr", "lr-psnr"], [ERROR])]
    assert [row.settings["solver"]["color"] for row in rows] == ["luma", "all"]


def test_what_stops_pyiqa_is_named(images, monkeypatch):
    def offline(name, device):
        raise OSError("no route")

    catalogue._from_pyiqa.cache_clear()
    monkeypatch.setitem(
        sys.modules, "pyiqa", SimpleNamespace(list_models=lambda: ["niqe", "fid"], create_metric=offline)
    )
    for name, message in {
        "niqe": "weights of 'niqe': no route",
        "typo": "not in pyiqa",
        "fid": "whole folders",
    }.items():
        with pytest.raises((ValueError, OSError), match=message):
            evaluate(images, "bicubic", scale=2, metrics=name)
    monkeypatch.setitem(sys.modules, "pyiqa", None)
    with pytest.raises(ImportError, match=r"torch-ebsr\[metrics]"):
        evaluate(images, "bicubic", scale=2, metrics="lpips")


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([], "no metric"),
        ([mae, mae], "share a name"),
        ({"psnr": mae}, "already named 'psnr'"),
        ({"method": mae}, "already named 'method'"),
        ([3], "got 3"),
        ({"map": lambda result, original: result - original}, "'map' returned shape"),
        ({"word": lambda result: "good"}, "'word' failed"),
    ],
)
def test_bad_metrics_are_refused(images, metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate(images, "bicubic", scale=2, metrics=metrics)


def test_a_blank_image_is_named_and_left_out_of_every_mean(images):
    methods = {"bicubic": "bicubic", "darker": lambda small: 0.9 * bicubic(small, 2)}
    with pytest.warns(UserWarning, match="psnr is not finite for 0003"):
        results = evaluate([*images, torch.full((1, 30, 30), 128 / 255)], methods, scale=2)
    without = evaluate(images, methods, scale=2)
    assert [row.psnr for row in results] == [row.psnr for row in without] and results[0].images[3].psnr == math.inf
    assert results.compare(results[1], "bicubic") == without.compare(without[1], "bicubic")
    assert "not finite: 0003" in results.table()


@pytest.mark.parametrize("count", [2, 3, 14, 200])
def test_the_paired_test_is_scipys(count):
    first, second = np.random.default_rng(count).normal(30, 3, (2, count))
    test = row_of("a", first).compare(row_of("b", second))
    assert (test.wins, test.originals) == ((first > second).sum(), count)
    assert test.p == pytest.approx(stats.ttest_rel(first, second).pvalue)


def test_each_metric_is_ranked_and_tested_in_its_own_direction(images):
    methods = {"nearest": "nearest", "bicubic": "bicubic", "dark": lambda small: 0.5 * bicubic(small, 2)}
    results = evaluate(images, methods, scale=2, noise=[0, 1], metrics=["psnr", ERROR, mae])
    latex = results.table("latex", wide="degradations", against="nearest")
    assert r"\multicolumn{3}{c}{bicubic, noise 1}" in latex and r"\cmidrule(lr){2-4} \cmidrule(lr){5-7}" in latex
    assert re.search(r"PSNR\\,\$\\uparrow\$ & +error\\,\$\\downarrow\$ & +mae &", latex)
    lines = [line.split("&") for line in latex.split(r"\bottomrule")[0].splitlines() if line.startswith(tuple(methods))]
    marks = [["".join(re.findall("textbf|underline", cell)) for cell in line[1:]] for line in lines]
    assert marks == [["underline", "underline", ""] * 2, ["textbf", "textbf", ""] * 2, [""] * 6]
    assert f"**{results[1].score('error'):.4f}**" in results.table("markdown")
    line = list(csv.DictReader(io.StringIO(results.table("csv", against="nearest"))))[1]
    assert (line["wins"], line["error wins"], line["mae wins"], line["of"]) == ("3", "3", "", "3")
    assert float(line["error gain"]) < 0 < float(line["gain"]) and "3/3" in results.table(against="nearest")


def test_scores_with_metrics_round_trip(images, tmp_path):
    metrics = ["ssim", ERROR, Metric("never", lambda result: -math.inf, needs_original=False)]
    results = evaluate(images, ["nearest", "bicubic"], scale=2, metrics=metrics)
    results.save(tmp_path / "scores.json")
    loaded = Results.load(tmp_path / "scores.json")
    assert loaded == results and loaded.table("latex", against="nearest") == results.table("latex", against="nearest")


@pytest.mark.parametrize(("release", "version"), [("d6d4b1a", 1), ("3c1d50e", 2)])
def test_earlier_score_files_load_whole(release, version, tmp_path):
    content = json.loads((RELEASES / release / "scores.json").read_text())
    assert content["format_version"] == version
    # They wrote an infinite PSNR as null.
    content["results"][0]["psnr"] = content["results"][0]["images"][0]["psnr"] = None
    content["published"] = [content["results"][1] | {"images": [], "ssim": None, "source": "A paper"}]
    (tmp_path / "old.json").write_text(json.dumps(content))
    loaded = Results.load(tmp_path / "old.json")
    for entry, row in zip(content["results"] + content["published"], loaded, strict=True):
        for written, kept in [*zip(entry.pop("images"), row.images, strict=True), (entry, row)]:
            assert {name: getattr(kept, name) for name in written} == written | {"psnr": written["psnr"] or math.inf}
    loaded.save(tmp_path / "new.json")
    assert Results.load(tmp_path / "new.json") == loaded and "ebsr (quoted)" in loaded.table("latex", against="bicubic")


AWKWARD = ["=1+1", r"_a$\b$ & 50% {x}", "[0]--<b>*|~^#`\nz", "007"]


@pytest.fixture
def awkward(images):
    metrics = [Metric(name, mae, False) for name in AWKWARD]
    return evaluate(images, dict.fromkeys(AWKWARD, "bicubic"), scale=2, noise=[0, 1], metrics=metrics, name="@set_1")


def test_users_names_stay_text(awkward, tmp_path):
    for wide in (False, "datasets", "degradations"):
        header, *lines = csv.reader(io.StringIO(awkward.table("csv", wide=wide, against="007")))
        assert not [cell for cell in header + [cell for line in lines for cell in line[:3]] if cell[0] in "=@"]
        assert all(len(line) == len(header) for line in lines)
        markdown = awkward.table("markdown", wide=wide).split("\n\n")[0].splitlines()
        assert len({len(re.findall(r"(?<!\\)\|", line)) for line in markdown}) == 1 and "<b>" not in markdown[0]
    awkward.save(tmp_path / "scores.json")
    assert Results.load(tmp_path / "scores.json") == awkward
    pytest.importorskip("matplotlib")
    figure = awkward.plot(tmp_path / "plot.svg")
    texts = [*figure.legends[0].get_texts(), *(axes.yaxis.label for axes in figure.axes)]
    assert [text.get_text().removesuffix(" ↓") for text in texts] == AWKWARD * 2
    assert not any(text.get_parse_math() for text in texts)


@pytest.mark.skipif(not shutil.which("pdflatex") or not shutil.which("pdftotext"), reason="needs LaTeX and poppler")
def test_latex_compiles_and_prints_the_names(awkward, tmp_path):
    tables = "\n\n".join(awkward.table("latex", wide=wide, against="007") for wide in (False, "degradations"))
    start = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=60cm\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\n\\end{{document}}\n")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.run(
        ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, check=True, capture_output=True
    ).stdout.decode()
    assert "=1+1" in text and "& 50% {x}" in text and "[0]--<b>*|" in text


def test_the_command_takes_a_metric_from_the_users_code(photo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    save(photo, "set/a.png")
    Path("own.py").write_text("def top(result):\n    return result.max()\n")
    command = ["evaluate", "set", "-m", "bicubic", "--metric", "LR-PSNR", "--format", "csv", "--metric"]
    assert main([*command, "own.py:top", "--metric", "Peak=own.py:top"]) == 0
    (line,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert list(line)[4:7] == ["lr-psnr", "top", "Peak"] and 0.9 < float(line["top"]) <= 1
    assert main([*command, "own.py:typo"]) == 1 and "has no 'typo'" in capsys.readouterr().err
