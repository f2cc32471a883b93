"""Other people's results and networks in the table, with costs, intervals and the figure."""

import csv
import io
import json
import math
import os
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats
from test_evaluation import save
from torch import nn

from torch_ebsr.cli import main
from torch_ebsr.evaluation import (
    Checkpoint,
    ImageScore,
    IncompleteEvaluation,
    Outputs,
    Protocol,
    Results,
    Row,
    cases,
    evaluate,
    write_inputs,
    zoomed_figure,
)
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.files import Picture, read_picture, write_picture


@pytest.fixture
def folder(tmp_path, photo, grey, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in {"img1": photo[:, :36, :48], "img10": grey[:, :37, :36], "img2": photo[:, 36:, 36:]}.items():
        save(image, tmp_path / "set" / f"{name}.png")
    return tmp_path / "set"


def scores(row):
    return [(image.name, image.psnr, image.ssim) for image in row.images]


def network(scale, path=None, wrapper=lambda weights: {"params": weights}):
    compact = pytest.importorskip("spandrel.architectures.Compact").Compact(num_feat=4, num_conv=1, upscale=scale)
    torch.save(wrapper(compact.state_dict()), path or f"net_x{scale}.pth")
    return compact


@pytest.mark.parametrize(
    "protocol",
    [Protocol.named(*case) for case in [("bicubic", 4), ("usrnet", 2), ("gaussian8", 2), ("burst", 3)]],
    ids=lambda protocol: protocol.label,
)
def test_our_saved_outputs_score_exactly_as_the_live_run(folder, protocol):
    write_picture(Picture(torch.randint(65536, (1, 36, 36)).to(torch.uint16)), folder / "deep.png")
    methods = {"ours": "ebsr:true-kernel" if protocol.name == "bicubic" else "bicubic", "other": "nearest"}
    live = evaluate(folder, methods, protocol=protocol, save_images="saved")["ours"]
    saved = evaluate(folder, {"ours": Outputs("saved")}, protocol=protocol)["ours"]
    assert scores(saved) == scores(live) and saved.seconds is None


def test_another_program_runs_on_the_written_inputs(folder, tmp_path, capsys):
    options = ["evaluate", "set", "-s", "4", "--noise", "3", "--jpeg", "60"]
    assert main([*options, "--save-inputs", "inputs"]) == 0 and capsys.readouterr().out == ""
    assert main([*options, "--save-inputs", "inputs"]) == 1 and "already exists" in capsys.readouterr().err
    for path in (tmp_path / "inputs" / "set" / "bicubic_x4_q60").iterdir():
        result = bicubic(read_picture(path).pixels[None] / 255, 4)[0]
        save(result.expand(3, -1, -1), tmp_path / "theirs" / f"{path.stem}x4_SwinIR.png")
    assert main([*options, "-m", "bicubic", "--outputs", "SwinIR=theirs", "--json", "scores.json"]) == 0
    ours, theirs = Results.load("scores.json")
    assert theirs.method == "SwinIR" and theirs.psnr == pytest.approx(ours.psnr, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*does not round")
def test_written_inputs_hold_what_a_method_may_be_told(folder):
    for name, kind, field in [
        ("anisotropic", "kernels", lambda case: case.protocol.kernel),
        ("paper", "exact", lambda case: case.small[0]),
        ("burst", "motion", lambda case: case.motion[0]),
    ]:
        protocol = Protocol.named(name, 3)
        written, case = write_inputs(folder, protocol, "inputs"), next(cases(folder, protocol))
        np.testing.assert_array_equal(np.load(written / kind / "img1.npy"), field(case))
    assert (read_picture(written / "frames" / "img1" / "07.png").pixels / 255).equal(case.frames[0, 7])


def test_a_missing_or_wrongly_sized_output_is_named(folder, tmp_path, photo, capsys):
    save(photo[:1, :36, :36], tmp_path / "theirs" / "img10x4_SwinIR.png")
    save(photo[:, :32, :36], tmp_path / "theirs" / "img2x4_SwinIR.png")
    with pytest.raises(
        IncompleteEvaluation, match=r"(?s)img1 needs one.*img2x4_SwinIR.png is 36×32, but must be 36×36"
    ):
        evaluate(folder, {"SwinIR": Outputs("theirs")}, scale=4)
    command = ["evaluate", "set", "-s", "4", "-m", "bicubic", "--outputs", "SwinIR=theirs"]
    assert main(command) == 1 and capsys.readouterr().out.count("incomplete: 1 of 3") == 2
    assert main([*command, "-s", "2"]) == 1 and "no file in theirs" in capsys.readouterr().err
    assert main([*command, "--outputs-pattern", "SwinIR=SR_{name}"]) == 1 and "no file" in capsys.readouterr().err


@pytest.mark.parametrize("path", ["net.pth", "net.pt", "net.safetensors"])
def test_a_checkpoint_scores_as_its_network(folder, path):
    module = network(2, path)
    if path.endswith("safetensors"):
        pytest.importorskip("safetensors.torch").save_file(module.state_dict(), path)
    loaded, direct = evaluate(
        folder, {"file": Checkpoint(path), "module": nn.Sequential(module, nn.Hardtanh(0, 1))}, scale=2, cost=True
    )
    assert loaded.psnr == pytest.approx(direct.psnr, abs=1e-3) and loaded.images[1].given == "grey as RGB"
    assert (loaded.weights, loaded.flops) == (direct.weights, direct.flops)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_bad_checkpoint_is_refused_and_runs_no_code(folder, tmp_path, capsys, monkeypatch):
    torch.jit.trace(network(2), torch.zeros(1, 3, 4, 4)).save("script.pt")
    network(4, "trap.pth", lambda weights: {"params": weights, "trap": Trap()})
    torch.save({"weight": torch.zeros(1)}, "unknown.pth")
    for path, message in {
        "trap.pth": "not a file of plain weights",
        "script.pt": "not a file of plain weights",
        "unknown.pth": "does not know",
        "absent.pth": "No such file",
        "net_x2.pth": "is for ×2",
    }.items():
        assert main(["evaluate", "set", "-s", "4", "--model", f"net={path}"]) == 1
        error = capsys.readouterr().err
        assert path in error and message in error
    assert not (tmp_path / "ran").exists()
    monkeypatch.setitem(sys.modules, "spandrel", None)
    assert main(["evaluate", "set", "--model", "net=net_x2.pth"]) == 1 and "[models]" in capsys.readouterr().err


def test_a_factory_builds_an_unpublished_network(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    code = "def build(upscale=4):\n    return nn.Sequential(nn.Conv2d(3, 3 * upscale**2, 1), nn.PixelShuffle(upscale))"
    (tmp_path / "unpublished.py").write_text(f"from torch import nn\n{code}\n")
    weights = {
        "module.0.weight": torch.eye(3).repeat_interleave(4, 0)[..., None, None],
        "module.0.bias": torch.zeros(12),
    }
    torch.save({"params": weights}, "own_x2.pth")
    command = ["evaluate", "set", "-s", "2", "-m", "nearest", "--json", "scores.json", "--overwrite", "--model"]
    for source in ("unpublished:build", f"{tmp_path / 'unpublished.py'}:build"):
        assert main([*command, f"own={source}", "--weights", "own=own_x{scale}.pth"]) == 0
        nearest, own = Results.load("scores.json")
        assert own.psnr == pytest.approx(nearest.psnr, abs=1e-4)
    for options, message in {
        "own=own_x2.pth": "--model NAME=MODULE:FACTORY",
        "own=unpublished:build -s 3 --weights own=own_x2.pth": "does not fit the network",
        "own=unpublished:build --weights other=own_x2.pth": "no --model does",
        "own=unpublished:typo": "has no 'typo'",
        "own=absent_module:build": "could not be imported",
        "own=torch.nn:Conv2d": "at most the scale",
    }.items():
        assert main([*command, *options.split()]) == 1 and message in capsys.readouterr().err


def test_one_command_prints_a_papers_table(folder, capsys):
    (shutil.copytree(folder, folder.with_name("set_2")) / "img1.png").unlink()
    command = ["evaluate", "set", "set_2", "-s", "2", "-s", "3", "-s", "4"]
    assert main([*command, "-m", "nearest", "--save-images", "saved"]) == 0
    for scale in (2, 3, 4):
        network(scale)
    capsys.readouterr()
    command += ["-m", "bicubic", "-m", "ebsr", "--prior", "foe", "--prior", "dct", "--model", "net=net_x{scale}.pth"]
    command += ["--outputs", "theirs=saved/{dataset}", "--json", "scores.json"]
    assert main([*command, "--format", "latex", "--wide"]) == 0
    lines, results = capsys.readouterr().out.splitlines(), Results.load("scores.json")
    groups, _, *body = ([cell.strip(" \\") for cell in line.split("&")] for line in lines if "&" in line)
    assert lines[0] == r"\begin{tabular}{rlrrrr}" and groups[-1] == r"multicolumn{2}{c}{set\_2}"
    assert [line[1] for line in body] == ["bicubic", "ebsr(foe)", "ebsr(dct)", "theirs", "net"] * 3
    figures = [re.sub(r"[^\d.]", "", line[column]) for column in (2, 4) for line in body]
    assert figures == [f"{row.psnr:.2f}" for row in results]
    assert [row.settings["solver"]["prior"] for row in results.rows[1:3]] == ["foe", "dct"]


def test_every_method_is_warmed_up(folder, monkeypatch):
    clock = []

    def slow_at_first(small):
        clock.append(1 if clock else 100)
        return bicubic(small, 2)

    monkeypatch.setattr("torch_ebsr.evaluation.running.trial.time.perf_counter", lambda: sum(clock))
    assert [image.seconds for image in evaluate(folder, slow_at_first, scale=2)[0].images] == [1, 1, 1]


def test_costs(photo, tmp_path):
    def holding(allocate):
        return lambda small: (allocate(2**21), bicubic(small, 2))[1]

    methods = {
        "net": nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.PixelShuffle(2)),
        "tensor": holding(torch.ones),
        "array": holding(np.ones),
    }
    results = evaluate([photo], methods, scale=2, cost=True)
    assert (results["net"].weights, results["net"].flops) == (12 * 27 + 12, 2 * 12 * 27 * 36 * 36)
    assert [row.memory / 2**20 for row in results] == pytest.approx([0, 8, 16], abs=0.5)
    table = list(csv.DictReader(io.StringIO(results.table("csv"))))
    assert (table[0]["weights"], table[0]["GFLOPs"], table[1]["weights"]) == ("336", "0.001", "")
    assert "GFLOPs" not in evaluate([photo], methods, scale=2).table()
    results.save(tmp_path / "scores.json")
    assert Results.load(tmp_path / "scores.json") == results


def row_of(method, values, originals=None):
    images = [ImageScore(str(index), value, 1, 0) for index, value in enumerate(values)]
    if originals:
        images = [replace(image, original=name) for image, name in zip(images, originals, strict=True)]
    return Row.measured("set", Protocol.named("bicubic", 2), method, None, images)


@given(st.integers(2, 400), st.sampled_from([0.5, 0.9, 0.95, 0.99]))
def test_intervals_are_scipys(count, confidence):
    first, second = np.random.default_rng(count).normal(30, 3, (2, count))
    gain = row_of("a", first).compare(row_of("b", second), confidence=confidence).gain
    expected = stats.ttest_rel(first, second).confidence_interval(confidence)
    assert gain == pytest.approx((np.mean(first - second), *expected), abs=1e-6)


def test_intervals_count_originals_and_appear_in_the_table():
    results = Results([row_of("base", [0] * 6, "aabbcc"), row_of("ours", [1, 3, 2, 6, 4, 6], "aabbcc")])
    low, high = stats.ttest_1samp([2, 4, 5], 0).confidence_interval()
    base, ours = csv.DictReader(io.StringIO(results.table("csv", against="base")))
    assert [ours[name] for name in ("gain", "95% from", "95% to")] == ["+3.67", f"{low:+.2f}", f"{high:+.2f}"]
    assert base["gain"] == "" and math.isnan(row_of("a", [2]).compare(row_of("b", [1])).gain.low)
    with pytest.raises(ValueError, match="same images"):
        results[0].compare(row_of("other", [1, 2]))
    with pytest.raises(ValueError, match="no measured row 'typo'"):
        results.table(against="typo")


def test_score_files_of_version_one_migrate_and_later_ones_are_refused(tmp_path):
    path = tmp_path / "scores.json"
    old = Results.load(os.path.join(os.path.dirname(__file__), "..", "release", "d6d4b1a", "scores.json"))
    assert old.compare(old["ebsr"], "bicubic").gain.mean == pytest.approx(old["ebsr"].psnr - old["bicubic"].psnr)
    old.save(path)
    content = json.loads(path.read_text())
    assert content["format_version"] == 4 and Results.load(path) == old
    path.write_text(json.dumps(content | {"format_version": 5}))
    with pytest.raises(ValueError, match="version is 5"):
        Results.load(path)


def test_the_figure_shows_the_region_of_each_result(folder):
    protocol, region = Protocol.named("bicubic", 2), (20, 5, 10, 6)
    assert main(["evaluate", "set", "-s", "2", "-m", "bicubic", "--figure", "img1=a.png", "--region", "20,5,10,6"]) == 0
    figure, case = np.array(zoomed_figure(folder, "bicubic", protocol, "img1", region)), next(cases(folder, protocol))
    np.testing.assert_array_equal(Image.open("a.png"), figure)
    for right, image in ((-196, case.reference), (None, bicubic(case.small, 2))):
        expected = (255 * image[0, :, 5:11, 20:30].clamp(0, 1)).round().movedim(0, -1)
        np.testing.assert_array_equal(figure[-114:, :right][:, -190:][::19, ::19], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--figure img7=a.png", "got 'img7'"),
        ("--figure img1=a.png --region 40,0,10,10", "48×36"),
        ("--figure img1=a.txt", "no image format"),
        ("--region 0,0,4,4", "--figure"),
        ("--against typo", "got 'typo'"),
        ("--outputs bicubic=set", "two rows are named 'bicubic'"),
        ("--outputs a=absent", "absent does not exist"),
        ("-m ebsr:guess", "got 'guess'"),
        ("-m typo", "got 'typo'"),
    ],
)
def test_mistakes_are_found_before_anything_is_scored(folder, capsys, options, message):
    assert main(["evaluate", "set", *options.split()]) == 1
    output = capsys.readouterr()
    assert output.out == "" and message in output.err
