"""Outside networks as the solver's guide, and in tiles."""

import shlex

import pytest
import torch
from test_comparisons import network
from test_evaluation import save
from torch import nn

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import evaluate as command
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Checkpoint, Factory, Protocol, Results, cases, evaluate
from torch_ebsr.evaluation.running.contenders import Setting, table_rows
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.evaluation.running.networks import with_guided
from torch_ebsr.evaluation.sets.case import open_images
from torch_ebsr.operators.resize import resize
from torch_ebsr.priors.store import BEST_PRIOR, PRIOR_NAMES


def doubled(small):
    return bicubic(small, 2)


@pytest.fixture
def face(photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return photo[:, 12:60, 12:60]


@pytest.mark.filterwarnings("ignore:.*guide")
def test_the_guided_row_is_the_solver_with_that_guide(face):
    protocol = Protocol.named("bd", 2, noise=3)
    rows = evaluate([face], {"net": doubled, "last": "nearest"}, protocol=protocol, guide="net")
    assert [row.method for row in rows] == ["net", "net-guided", "last"]
    (case,) = cases([face], protocol)
    result = protocol.solver(prior=BEST_PRIOR, guide=doubled)(case.small)
    assert rows[1].psnr == float(protocol.score(result, case.reference)[0]) and rows[1].settings["solver"]["guide"]


@pytest.mark.parametrize(
    ("protocol", "guide", "expected"),
    [
        ("gaussian8", "net", {"net-guided:blind": "auto", "net-guided:true-kernel": "custom"}),
        ("bicubic", "net:blind", {"net-guided:blind": "auto"}),
        ("burst", "net:all-frames", {"net-guided:all-frames": "gaussian:0.8"}),
        ("camera", "net", {"net-guided": EBSRSolver.for_photos(2).settings()["kernel"]}),
    ],
)
def test_the_guided_solver_is_told_what_the_other_solvers_are(face, protocol, guide, expected):
    recipe = Protocol.named(protocol, 2)
    rows = table_rows(
        with_guided({"net": doubled}, guide), Setting("set", open_images([face], recipe), recipe, {}, None)
    )
    settings = {name: row.module.settings() for name, row in rows.items() if name != "net"}
    assert {name: own["kernel"] for name, own in settings.items()} == expected
    assert all(own["guide"] == "doubled" for own in settings.values())


@pytest.mark.parametrize("guide", ["typo", "bicubic", "net:guess"])
def test_a_guide_must_be_a_network_among_the_methods(face, guide):
    with pytest.raises(ValueError, match=rf"\('net'\), got '{guide}'"):
        evaluate([face], {"net": doubled, "bicubic": "bicubic"}, scale=2, guide=guide)


@pytest.mark.filterwarnings("ignore:.*guide")
def test_the_example_in_the_help_runs_and_a_guide_serves_other_scales(face, capsys):
    save(face, "Set5/a.png")
    network(4)
    (example,) = (shlex.split(line)[1:] for line in command.__doc__.splitlines() if "--guide" in line)
    assert main([*example, "-s", "3", "--json", "scores.json"]) == 0 and "no row at ×3" in capsys.readouterr().err
    rows = [(row.scale, row.method) for row in Results.load("scores.json") if row.method != "bicubic"]
    assert rows == [(4, "NET"), (4, "NET-guided"), (3, "NET-guided")]


class InLevels(nn.Module):
    """It sharpens to agree with its input, and works only on 0-255."""

    def forward(self, small):
        small = (small + 0.5).floor() / 255
        large = doubled(small)
        for _ in range(6):
            large = large + doubled(small - resize(large, small.shape[2:]))
        return 255 * large


@pytest.mark.filterwarnings("ignore:.*guide")
def test_a_module_that_takes_levels_gets_them_alone_as_when_it_guides(face):
    methods = {"net": InLevels(), "scaled": lambda small: InLevels()(255 * small) / 255}
    alone, scaled = evaluate([face], methods, scale=2)
    assert alone.psnr == pytest.approx(scaled.psnr, abs=0.01) and alone.psnr > 28


def test_every_prior_is_a_method(face):
    rows = evaluate([face[:1, :24, :24]], [*PRIOR_NAMES, "ebsr", "ebsr+", "ebsr++"], scale=2)
    assert [row.settings["solver"]["prior"] for row in rows] == [*PRIOR_NAMES, "foe", "adaptive", "adaptive2"]


class Hungry(nn.Module):
    """It runs out of memory above a size."""

    def __init__(self, most):
        super().__init__()
        self.most, self.sides = most, []

    def forward(self, small):
        if small.shape[-1] > self.most:
            raise torch.OutOfMemoryError
        self.sides.append(small.shape[-1])
        return doubled(small)


def test_a_network_gets_tiles_only_when_it_must(astronaut, monkeypatch):
    def sides(module, **options):
        (row,) = evaluate([astronaut], Factory(lambda: module), scale=2, **options)
        assert row.psnr == pytest.approx(whole, abs=1e-3)
        return module.sides[-1]

    whole = evaluate([astronaut], "bicubic", scale=2)[0].psnr
    assert sides(Hungry(120)) == 120 and sides(Hungry(120), solver_options={"tile": 80}) == 56
    with pytest.warns(UserWarning, match="tiles of 120 pixels"):
        assert sides(Hungry(100)) == 76
    monkeypatch.setattr("torch_ebsr.evaluation.running.networks.WHOLE_PIXELS", 100**2)
    monkeypatch.setattr("torch_ebsr.evaluation.running.networks.TILE", 30)
    with pytest.warns(UserWarning, match="tiles of 60 pixels"):
        assert sides(Hungry(120)) == 46


def test_a_checkpoint_scores_the_same_in_tiles(astronaut, face):
    network(2)
    images = [astronaut, astronaut[:1]]
    whole, tiled = (evaluate(images, Checkpoint("net_x2.pth"), scale=2, solver_options={"tile": t})[0] for t in (0, 80))
    assert tiled.psnr == pytest.approx(whole.psnr, abs=1e-3) and tiled.images[1].given == "grey as RGB"


def test_a_factory_may_build_a_denoiser(face):
    denoiser = Factory(lambda: nn.AvgPool2d(3, 1, 1, count_include_pad=False))
    noisy, smoothed = evaluate([face], {"input": "input", "mean": denoiser}, protocol="denoise", noise=50)
    assert smoothed.psnr > noisy.psnr + 3
