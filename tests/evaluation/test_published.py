"""Scores on the benchmark data, against the literature."""

from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import Protocol, evaluate, psnr
from torch_ebsr.evaluation.scoring.published import published
from torch_ebsr.files import read_picture


def load(data, name):
    return read_picture(data / "paper8" / f"{name}.png").pixels[None] / 255


BICUBIC_ROW = {
    ("bicubic", 2): (33.66, 0.9299),
    ("bicubic", 3): (30.39, 0.8682),
    ("bicubic", 4): (28.42, 0.8104),
    ("bd", 3): (28.78, 0.8308),
}


@pytest.mark.parametrize("color", ["luma", "rounded-luma"])
@pytest.mark.parametrize(("name", "scale"), BICUBIC_ROW)
def test_the_bicubic_row_on_set5(data, name, scale, color):
    (row,) = evaluate(data / "Set5", "bicubic", protocol=replace(Protocol.named(name, scale), color=color))
    assert row.psnr == pytest.approx(BICUBIC_ROW[name, scale][0], abs=0.04)
    gap = abs(row.ssim - BICUBIC_ROW[name, scale][1])
    if (name, color) == ("bd", "luma") and 0.001 < gap < 0.0013:
        pytest.xfail("with unrounded luma, SSIM is 0.0012 above the published figure; see docs/results.md")
    assert gap < 0.001


@pytest.mark.parametrize(("protocol", "scale"), BICUBIC_ROW)
def test_ebsr_plus_beats_the_small_networks_on_set5(data, protocol, scale):
    row, *quoted = evaluate(data / "Set5", "ebsr+", protocol=protocol, scale=scale).with_published()
    assert row.psnr > next(other.psnr for other in quoted if other.method in ("FSRCNN", "IRCNN_G"))


@pytest.mark.parametrize(("scale", "documented"), [(2, 37.65), (3, 34.05), (4, 31.81)])
def test_ebsr_plus_plus_beats_vdsr_on_set5(data, scale, documented):
    row, *quoted = evaluate(data / "Set5", "ebsr++", scale=scale).with_published()
    assert row.psnr > next(other.psnr for other in quoted if other.method == "VDSR")
    assert row.psnr == pytest.approx(documented, abs=0.02)


def test_set14s_grey_image_is_scored_as_grey(data):
    bridge = read_picture(data / "Set14" / "bridge.bmp").pixels
    grey, as_rgb = (evaluate([image], "bicubic", scale=3)[0].psnr for image in (bridge, bridge.expand(3, -1, -1)))
    assert as_rgb - grey == pytest.approx(1.32, abs=0.005)
    assert evaluate(data / "Set14", "bicubic", scale=3)[0].psnr == pytest.approx(27.55, abs=0.04)


def test_matlab_pairs_as_shipped(data):
    row = evaluate(data / "matlab_pairs", "bicubic", scale=4)[0]
    assert len(row.images) == 5 and row.psnr == pytest.approx(28.42, abs=0.04)


def test_table_one(data):
    dct = Protocol.named("paper", 3).solver(prior="dct")
    methods = {"nearest": "nearest", "dct": dct, "foe": "ebsr", "adaptive": "ebsr+"}
    results = evaluate(data / "paper8", methods, protocol="paper", scale=3)
    table = published()["paper"]["x3"]
    for nearest, adaptive in zip(results["nearest"].images, results["adaptive"].images, strict=True):
        assert nearest.psnr == pytest.approx(table[nearest.name]["nearest"][0], abs=0.02)
        assert adaptive.psnr > table[adaptive.name]["ebsr"][0]
    assert results["dct"].psnr >= 28.90 and results["foe"].psnr >= 29.18 and results["adaptive"].psnr >= 30.08


@pytest.mark.parametrize(("prior", "least"), [("dct", 27.15), ("foe", 27.35), ("adaptive", 27.97)])
def test_table_three(data, prior, least):
    scores = []
    for noise in (1, 2, 4):
        protocol = Protocol.named("paper", 3, noise=noise)
        for name in ("house", "peppers", "cameraman"):
            reference = protocol.crop(load(data, name))
            solution = protocol.solver(prior=prior).solve(protocol.degrade(reference, name))
            assert float(255 * solution.noise_std) == pytest.approx(noise, rel=0.35)
            scores.append(float(protocol.score(solution.image, reference)[0]))
    assert fmean(scores) >= least


@pytest.mark.parametrize("prior", ["dct", "foe", "adaptive", "adaptive2"])
def test_deblurring(data, prior):
    solver, sharp = EBSRSolver(1, np.load(data / "kernels" / "levin_2.npy"), prior=prior), load(data, "house")
    blurred = solver.degrade(sharp) + 0.01 * torch.randn_like(sharp)
    assert psnr(solver(blurred), sharp) > psnr(blurred, sharp) + 7
