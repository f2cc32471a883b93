import csv
import io
import json
import math
import shutil
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from launching import torchrun
from PIL import Image
from scipy import ndimage
from skimage import color, metrics
from torch import nn

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import IncompleteEvaluation, Protocol, Results, evaluate, psnr, ssim
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.files import Picture, read_picture, write_picture


def save(image, path):
    write_picture(Picture((255 * image).round().clamp(0, 255).byte()), path, overwrite=True)


@pytest.fixture
def folder(tmp_path, photo, grey):
    for name, image in {"box2": photo[:, :50, :61], "grey": grey, "other": photo.flip(1)}.items():
        save(image, tmp_path / "set" / f"{name}.png")
    return tmp_path / "set"


def test_psnr_of_two_flat_images():
    first, second = (torch.full((3, 8, 8), value, dtype=torch.uint8) for value in (100, 110))
    assert float(psnr(first, second)) == pytest.approx(28.131, abs=5e-4)
    assert float(psnr(first, second, color="luma", border=0)) == pytest.approx(29.453, abs=5e-4)
    assert float(psnr(first[:1], second[:1], color="luma")) == pytest.approx(28.131, abs=5e-4)
    with pytest.raises(ValueError, match="border of 4"):
        psnr(first, second, border=4)
    with pytest.raises(ValueError, match="shape"):
        psnr(first, second[:1])


@given(st.integers(0, 1000), st.integers(0, 3), st.sampled_from(["rgb", "luma"]))
def test_scores_match_scikit_image(seed, border, space):
    random = np.random.default_rng(seed)
    first = random.integers(0, 256, (2, 20, 25, 3), dtype=np.uint8)
    second = (first + random.normal(0, 30, first.shape)).clip(0, 255).astype(np.uint8)
    tensors = [torch.tensor(images).movedim(-1, 1) for images in (first, second)]
    pair = [images[1, border : 20 - border, border : 25 - border] for images in (first, second)]
    pair = [color.rgb2ycbcr(image)[..., :1] for image in pair] if space == "luma" else pair
    window = {"gaussian_weights": True, "use_sample_covariance": False}
    expected = metrics.structural_similarity(*pair, data_range=255, channel_axis=-1, **window)
    assert float(ssim(*tensors, color=space, border=border)[1]) == pytest.approx(expected, abs=1e-9)
    expected = metrics.peak_signal_noise_ratio(*pair, data_range=255)
    assert float(psnr(*tensors, color=space, border=border)[1]) == pytest.approx(expected, abs=1e-9)


def test_bd_and_usrnet_match_their_recipes(photo):
    image, distance = photo[0].double().numpy(), np.arange(-3, 4)
    gaussian = np.exp(-(distance[:, None] ** 2 + distance**2) / (2 * 1.6**2))
    expected = ndimage.convolve(255 * image, gaussian / gaussian.sum(), mode="nearest")[1::3, 1::3].round()
    np.testing.assert_allclose(255 * Protocol.named("bd", 3).degrade(photo[None])[0, 0], expected, atol=1e-4)
    usrnet = Protocol.named("usrnet", 3)
    assert usrnet.crop(photo[None, :, :71, :49]).shape == (1, 3, 48, 48)
    distance = np.arange(-12, 13)
    gaussian = np.exp(-(distance[:, None] ** 2 + distance**2) / (2 * 1.6**2))
    expected = ndimage.convolve((255 * image).round().astype(np.uint8), gaussian / gaussian.sum(), mode="wrap")
    np.testing.assert_allclose(255 * usrnet.degrade(photo[None])[0, 0], expected[::3, ::3], atol=1e-4)


def test_noise_is_seeded_by_the_images_name(folder):
    def score(seed):
        return evaluate(folder, "bicubic", scale=2, noise=5, seed=seed)[0].images[-1].psnr

    before = score(0)
    (folder / "box2.png").unlink()
    assert score(0) == before != score(1)


@pytest.mark.parametrize("protocol", ["bicubic", "usrnet", "paper"])
def test_a_saved_result_has_the_reported_score(folder, tmp_path, protocol):
    row = evaluate(folder, ["ebsr"], protocol=protocol, scale=3, save_images=tmp_path / "out")["ebsr"]
    recipe = Protocol.named(protocol, 3)
    for score in row.images:
        saved = read_picture(tmp_path / "out" / "set" / f"{protocol}_x3" / "ebsr" / f"{score.name}.png").pixels
        reference = recipe.crop(read_picture(folder / f"{score.name}.png").pixels[None] / 255)[0]
        assert float(psnr(saved, reference, color=recipe.color, border=recipe.border)) == pytest.approx(
            score.psnr, abs=1e-5
        )
    with pytest.raises(FileExistsError):
        evaluate(folder, ["ebsr"], protocol=protocol, scale=3, save_images=tmp_path / "out")


@pytest.mark.parametrize(
    ("channels", "given"), [(3, ["image", "grey as RGB", "image"]), (1, ["luma", "image", "luma"])]
)
def test_a_network_is_scored_whatever_its_channels(folder, channels, given):
    identity = nn.Conv2d(channels, channels, 1, bias=False)
    nn.init.dirac_(identity.weight)
    network = nn.Sequential(nn.Upsample(scale_factor=2), nn.Dropout(), identity)
    results = evaluate(folder, {"mine": network, "nearest": "nearest"}, scale=2)
    assert results["mine"].psnr == pytest.approx(results["nearest"].psnr, abs=0.02)
    assert [image.given for image in results["mine"].images] == given
    assert network.training


def test_mismatches_are_refused(folder):
    with pytest.raises(ValueError, match="differs from the 'bd' protocol"):
        evaluate(folder, EBSRSolver(3), protocol="bd", scale=3)
    with pytest.raises(ValueError, match="protocol sets the solver's kernel"):
        evaluate(folder, scale=3, solver_options={"kernel": "box"})
    with pytest.raises(ValueError, match=r"box2.png: method '<lambda>': it returned shape"):
        evaluate(folder, lambda small: small, scale=3)


def test_torch_datasets(folder):
    expected = evaluate(folder, "bicubic", scale=2)[0].psnr
    tensors = [read_picture(path).pixels for path in sorted(folder.iterdir())]
    small = [Protocol.named("bicubic", 2).degrade(Protocol.named("bicubic", 2).crop(t[None] / 255))[0] for t in tensors]
    for dataset in (
        [(Image.open(path).copy(), 7) for path in sorted(folder.iterdir())],
        list(zip(small, tensors, strict=True)),
        [{"gt": large / 255, "lq": lq} for large, lq in zip(tensors, small, strict=True)],
    ):
        assert evaluate(dataset, "bicubic", scale=2)[0].psnr == pytest.approx(expected)


@pytest.mark.parametrize(
    ("large", "small"),
    [
        ("hr/baby.png", "lr/babyx4.png"),
        ("hr/baby_GT.bmp", "lr/baby_LRBI_x4.png"),
        ("hr/box2.png", "lr/box2.png"),
        ("hr/box2.png", "lr/box2x4.png"),
        ("hr/baby.png", "hr/babyx4.png"),
        ("hr/img_001_SRF_4_HR.png", "hr/img_001_SRF_4_LR.png"),
    ],
)
def test_ready_made_pairs(tmp_path, photo, large, small):
    save(photo[:, :70], tmp_path / large)
    save(photo[:, :68:4, ::4], tmp_path / small)
    options = {"scale": 4, "lr_folder": (tmp_path / small).parent}
    expected = psnr(bicubic(photo[None, :, :68:4, ::4], 4)[0], photo[:, :68], color="luma", border=4, levels=255)
    assert evaluate(tmp_path / "hr", "bicubic", **options)[0].psnr == pytest.approx(float(expected))
    save(photo[:, :10], tmp_path / small)
    with pytest.raises(ValueError, match=f"{small}.*must be 18×17"):
        evaluate(tmp_path / "hr", "bicubic", **options)
    save(photo, (tmp_path / small).with_name("stray_LR.png"))
    with pytest.raises(ValueError, match=r"stray_LR\.png"):
        evaluate(tmp_path / "hr", "bicubic", **options)
    save(photo, tmp_path / "hr" / "alone.png")
    with pytest.raises(ValueError, match=r"alone\.png"):
        evaluate(tmp_path / "hr", "bicubic", **options)


def test_a_damaged_file_is_named_and_the_rest_are_scored(folder, capsys):
    (folder / "cut.png").write_bytes((folder / "grey.png").read_bytes()[:900])
    with pytest.raises(IncompleteEvaluation, match=r"cut\.png") as caught:
        evaluate(folder, "bicubic", scale=2)
    assert len(caught.value.results[0].images) == 3
    assert main(["evaluate", str(folder), "-m", "bicubic"]) == 1
    output = capsys.readouterr()
    assert "incomplete: 3 of 4" in output.out and "cut.png" in output.err


def test_names_stay_text(folder):
    results = evaluate(folder, {"=a|b_c%": "bicubic"}, scale=2, name="@x,y")
    assert list(csv.reader(io.StringIO(results.table("csv"))))[1][:4] == ["'@x,y", "bicubic", "2", "'=a|b_c%"]
    assert r"=a\|b\_c%" in results.table("markdown")
    assert r"=a\textbar{}b\_c\%" in results.table("latex")


def test_score_files_round_trip(tmp_path):
    results = evaluate([torch.zeros(1, 30, 30)] * 5, ["nearest", "ebsr"], scale=2, name="Set5").with_published()
    assert results["nearest"].psnr == math.inf
    results.save(tmp_path / "scores.json")
    assert Results.load(tmp_path / "scores.json") == results
    assert "VDSR (quoted)" in str(results) and "37.53" in str(results)
    assert len(evaluate([torch.zeros(1, 30, 30)] * 5, "nearest", scale=2, name="Set5", noise=1).with_published()) == 1


def test_the_command(folder, tmp_path, capsys):
    twin = shutil.copytree(folder, tmp_path / "twin" / "set")
    files = [word for style in ("json", "csv", "markdown", "latex") for word in (f"--{style}", str(tmp_path / style))]
    command = ["evaluate", str(folder), str(twin), "--scale", "2", "--method", "bicubic", "--method", "ebsr", *files]
    assert main(command) == 0
    rows = json.loads((tmp_path / "json").read_text())["results"]
    assert rows[0].keys() >= {"dataset", "protocol", "scale", "method", "psnr", "ssim", "seconds", "images"}
    assert rows[1]["psnr"] > rows[0]["psnr"] + 1 and rows[1]["settings"]["solver"]["prior"] == "foe"
    assert (rows[2]["dataset"], rows[2]["protocol"], rows[2]["noise"]) == ("twin/set", "bicubic", 0)
    for text in (capsys.readouterr().out, *((tmp_path / style).read_text() for style in ("csv", "markdown", "latex"))):
        assert f"{rows[1]['psnr']:.2f}" in text
    assert main(command) == 1


TWO_COMMANDS = """
import sys
from torch_ebsr.cli import main
from torch_ebsr.utils.distributed import process_group

_, folder, out = sys.argv
with process_group():
    assert main(["evaluate", folder, "--scale", "2", "--noise", "2", "--json", f"{out}/two.json"]) == 0
    assert main(["upscale", folder, "-o", f"{out}/large", "--scale", "2"]) == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_ranks_give_what_one_gives(folder, tmp_path):
    (tmp_path / "script.py").write_text(TWO_COMMANDS)
    output = torchrun(tmp_path / "script.py", folder, tmp_path)
    assert output.count("ebsr") == output.count("3 written") == 1
    for one, two in zip(evaluate(folder, scale=2, noise=2), Results.load(tmp_path / "two.json"), strict=True):
        assert [image.name for image in one.images] == [image.name for image in two.images]
        assert (one.psnr, one.ssim) == pytest.approx((two.psnr, two.ssim), abs=1e-4)
    assert len(list((tmp_path / "large").iterdir())) == 3
