"""Several protocols, kernels and noise levels in one call."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from test_evaluation import save

from torch_ebsr.cli import main
from torch_ebsr.evaluation import Outputs, Protocol, Results, evaluate


@pytest.fixture
def folder(tmp_path, photo, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(photo[:, :36, :36], "set/a.png")
    save(photo[:, 36:, 36:], "set/b.png")
    return "set"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("noise", [0, 5]),
        ("noise", np.array([1.5, 3])),
        ("jpeg", (None, 30)),
        ("kernel", ["box", np.ones((3, 3)), [[1, 2], [2, 1]]]),
        ("protocol", ["bd", "paper"]),
    ],
)
def test_a_list_gives_the_rows_of_its_values(folder, name, values):
    swept = evaluate(folder, "bicubic", scale=2, **{name: values})
    assert [row.psnr for row in swept] == [evaluate(folder, "bicubic", scale=2, **{name: v})[0].psnr for v in values]
    assert len({row.group for row in swept}) == len(values)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"noise": []}, "empty"), ({"noise": ["5"]}, "noise must be"), ({"protocol": ["bd", "typo"]}, "'typo'")],
)
def test_bad_lists_are_refused(folder, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(folder, "bicubic", scale=2, **options)


def test_the_solver_is_told_each_level(folder):
    rows = evaluate(folder, "ebsr", scale=2, noise=[2, 5], known_noise=True)
    assert [255 * row.settings["solver"]["noise_std"] for row in rows] == pytest.approx([2, 5])


def test_repeated_options_give_every_combination_as_numbers(folder):
    profile = np.exp(-0.5 * (np.arange(-8, 9) / 1.5) ** 2)
    np.save("psf.npy", np.outer(profile, profile))
    command = "evaluate set -m bicubic -p bicubic -p paper --kernel gaussian:1 --kernel psf.npy --noise 0 --noise 2.5"
    assert main([*command.split(), "--csv", "a.csv", "--json", "a.json", "--save-images", "saved"]) == 0
    expected = [(name, sigma, noise) for name in ("bicubic", "paper") for sigma in (1, 1.5) for noise in (0, 2.5)]
    lines = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [(line["protocol"].split(",")[0], float(line["sigma"]), float(line["noise"])) for line in lines] == expected
    entries = json.loads(Path("a.json").read_text())["results"]
    assert [(entry["protocol"], entry["sigma"], entry["noise"]) for entry in entries] == expected
    assert lines[3]["protocol"] == "bicubic, psf, noise 2.5"
    again = [*command.split(), "--outputs", "theirs=saved", "--json", "b.json"]
    assert main(again) == 0
    scores = [row.psnr for row in Results.load("b.json")]
    assert scores[::2] == scores[1::2] and len(set(scores)) == 8
    with pytest.warns(UserWarning, match="scored under both"):
        evaluate(folder, Outputs("saved/set/bicubic_x3_psf_noise0/bicubic"), scale=3, noise=[0, 5])


def test_the_plot_draws_each_metric_against_what_was_swept(folder):
    pytest.importorskip("matplotlib")
    results = evaluate(folder, ["nearest", "bicubic"], scale=2, noise=[10, 0, 5], jpeg=[50, 90])
    panels = results.plot().axes
    assert [axes.get_title() for axes in panels[::2]] == [f"set, bicubic, JPEG {quality}, ×2" for quality in (50, 90)]
    rows = sorted((row for row in results.rows[1::2] if row.swept["jpeg"] == 90), key=lambda row: row.swept["noise"])
    assert panels[3].lines[1].get_xydata().tolist() == [[row.swept["noise"], row.ssim] for row in rows]
    for options, ticks in [
        ({"kernel": ["gaussian:1", "gaussian:2"]}, ["1", "2"]),
        ({"protocol": ["bd", "paper"]}, ["bd", "paper"]),
        ({"jpeg": [None, 50]}, ["bicubic", "bicubic, JPEG 50"]),
    ]:
        (axes,) = evaluate(folder, "bicubic", scale=2, metrics="psnr", **options).plot().axes
        assert [tick.get_text() for tick in axes.get_xticklabels()] == ticks


def test_the_command_plots_and_draws_every_degradation(folder, capsys):
    pytest.importorskip("matplotlib")
    command = ["evaluate", "set", "-m", "bicubic", "--noise", "0"]
    assert main([*command, "--plot", "sweep.txt"]) == 1 and capsys.readouterr().out == ""
    assert main([*command, "--figure", "a=one.png"]) == 0
    assert main([*command, "--noise", "9", "--figure", "a=two.png", "--plot", "sweep.pdf"]) == 0
    assert Image.open("two.png").height == 2 * Image.open("one.png").height
    assert Path("sweep.pdf").read_bytes().startswith(b"%PDF")


def test_colour_jpeg_can_be_scored_as_its_papers_do(photo):
    luma, rgb = (evaluate([photo], "bicubic", scale=1, jpeg=10, score_on=color) for color in (None, "rgb"))
    error = Protocol.named("bicubic", 1, jpeg=10).degrade(photo[None]) - photo
    assert rgb[0].psnr == pytest.approx(float(-10 * error.square().mean().log10()), abs=1e-4)
    assert "Scored on luma" in luma.table() and rgb[0].conditions == "bicubic, JPEG 10, on RGB"
