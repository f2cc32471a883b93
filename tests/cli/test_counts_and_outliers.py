"""Measurements with few counts, bright lights, hot pixels and marks, from file to file."""

import warnings

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage import data

from torch_ebsr import Degradation, EBSRSolver
from torch_ebsr.cli import main

BLUR = ("--scale", 1, "--kernel", "gaussian:1.5")
SHARP = data.camera()[90:186, 200:296] / 255


@pytest.fixture
def upscale(tmp_path, capsys):
    """Gives the result, and leaves all that the command said in ``said``."""

    def run(pixels, *options, status=0, **tags):
        tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="minisblack", **tags)
        arguments = ["upscale", tmp_path / "in.tif", "-o", tmp_path / "out.tif", "--overwrite", "-q", *options]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert main(list(map(str, arguments))) == status
        run.said = capsys.readouterr().err + " ".join(str(warning.message) for warning in caught)
        return None if status else tifffile.imread(tmp_path / "out.tif")

    return run


def reduced(image):
    return EBSRSolver(2, data_range=float(image.max())).degrade(torch.from_numpy(image)[None])[0].numpy()


def psnr(result, truth):
    return -10 * np.log10(np.mean((result - truth) ** 2))


@pytest.mark.parametrize("options", [(), ("--noise-model", "photon"), ("--noise-model", "auto"), ("--bounds", "95:")])
def test_a_star_keeps_its_flux_and_gets_no_rings(upscale, options):
    scene = np.full((64, 64), 100.0)
    scene[30, 33] += 50_000
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.5)).astype(np.uint16)
    result = upscale(counts, *BLUR, *options).astype(float)
    assert (result[20:41, 23:44] - 100).sum() == pytest.approx(50_000, rel=0.03)
    assert result.max() > 4 * counts.max()
    result[27:34, 30:37] = 100
    assert np.abs(result - 100).max() < 45


@pytest.mark.parametrize("rate", [0.2, 0.02])
def test_sparse_counts_keep_their_light(upscale, rate):
    counts = np.random.default_rng(0).poisson(rate * np.linspace(0.5, 1.5, 64), (64, 64)).astype(np.uint16)
    result, exact = (upscale(counts, "-s2", "--noise-model=white", *flags) for flags in ((), ("--dtype", "float32")))
    assert result.dtype == np.uint16 and result.mean() == pytest.approx(exact.mean(), rel=0.03)
    assert upscale(counts, "-s2").mean() == pytest.approx(counts.mean(), rel=0.03 if rate > 0.1 else 0.1)
    assert result[:, :64].mean() == pytest.approx(exact[:, :64].mean(), rel=0.1)


def test_light_that_the_type_cannot_hold_is_refused(upscale):
    star = ndimage.gaussian_filter(np.pad([[7e5]], 16), 1.5)
    upscale(np.random.default_rng(0).poisson(star + 100).astype(np.uint16), *BLUR, status=1)
    assert "too much for its type: give --dtype float32" in upscale.said


def test_faint_light_on_a_background_is_kept(upscale):
    spots = ndimage.gaussian_filter((np.random.default_rng(0).random((64, 64)) < 0.004) * 20.0, 2.5)
    counts = (100 + np.random.default_rng(1).poisson(spots)).astype(np.uint16)
    result = upscale(counts, *BLUR, "--noise-model", "photon")
    assert "--dtype float32" in upscale.said
    assert (result - 100.0).sum() == pytest.approx((counts - 100.0).sum(), rel=0.03)
    result = upscale(counts, *BLUR, "--noise-model", "photon", "--dtype", "float32")
    assert result.dtype == np.float32 and not upscale.said
    assert (result - 100.0).sum() == pytest.approx((counts - 100.0).sum(), rel=0.03)


def test_few_counts_give_the_same_in_8_and_in_16_bits(upscale):
    counts = np.random.default_rng(0).poisson(5 * ndimage.gaussian_filter(SHARP, 1.5)).clip(max=10)
    shallow, deep = (upscale(counts.astype(kind), *BLUR) for kind in (np.uint8, np.uint16))
    assert shallow.dtype == np.uint8 and np.array_equal(shallow, deep)
    assert psnr(shallow / 5, SHARP) > psnr(counts / 5, SHARP) + 5


def test_floats_from_8_bits_are_the_usual_result_before_rounding(upscale):
    small = (60 + 120 * reduced(SHARP)).astype(np.uint8)
    rounded, exact = (upscale(small, "-s", 2, "--noise-std", 2, *more) for more in ((), ("--dtype", "float32")))
    assert 0.4 < np.abs(exact - rounded).max() < 0.51


def test_a_hot_pixel_is_as_if_it_were_missing(upscale, tmp_path):
    small = (20 + 250 * reduced(SHARP)).astype(np.uint16)
    small[20, 30] = 65535
    result = upscale(small, "-s", 2)
    assert "1 values, such as 65535" in upscale.said
    assert np.array_equal(result, upscale(small, "-s", 2, "--nodata", 65535)) and not upscale.said
    tifffile.imwrite(tmp_path / "mask.tif", (small < 65535).astype(np.uint8))
    filled = upscale(small, "-s", 2, "--mask", tmp_path / "mask.tif")
    assert np.array_equal(filled, upscale(small, "-s", 2, "--fill-missing")) and filled.max() < 320
    assert np.array_equal(np.argwhere(filled != result), [[40, 60], [40, 61], [41, 60], [41, 61]])


@pytest.mark.parametrize(("mark", "tag"), [(-3.4028235e38, None), (-3.4028235e38, "-3.40282e+38"), (-9999, None)])
def test_a_mark_that_no_tag_names_leaves_the_rest_intact(upscale, mark, tag):
    small = (100 + 250 * reduced(SHARP)).astype(np.float32)
    small[5:15, 5:25] = np.nan
    expected = upscale(small, "-s", 2)
    tags = {"extratags": [(42113, "s", 0, tag)]} if tag else {}
    result = upscale(np.nan_to_num(small, nan=mark), "-s", 2, **tags)
    assert "200 values" in upscale.said and "taken as missing" in upscale.said
    assert np.array_equal(result, np.nan_to_num(expected, nan=mark))


def test_the_sun_takes_nothing_from_the_rest(upscale):
    scene, (rows, columns) = SHARP**2.2, np.indices(SHARP.shape)
    distance = np.hypot(rows - 14, columns - 80)
    sunny, far = np.where(distance < 4, 5000, scene), distance > 24
    without, result = (upscale(reduced(image).astype(np.float32), "-s", 2) for image in (scene, sunny))
    assert psnr(result[far], scene[far]) > psnr(without[far], scene[far]) - 0.1
    assert result[~far].sum() == pytest.approx(sunny[~far].sum(), rel=0.03)


def test_a_saved_photon_noise_is_in_the_files_levels_and_serves_a_stack(upscale, tmp_path):
    random, saved = np.random.default_rng(0), tmp_path / "camera.json"
    pages = (500 + 4 * random.poisson(60 * ndimage.gaussian_filter(SHARP**2, 1.5), (2, 96, 96))).astype(np.uint16)
    first = upscale(pages[0], *BLUR, "--noise-model", "photon", "--save-degradation", saved)
    (noise,) = Degradation.load(saved).noise
    assert float(noise.gain) == pytest.approx(4, rel=0.15) and float(noise.offset) == pytest.approx(500, abs=4)
    both = upscale(pages, "--degradation", saved, "--bounds", "510:700")
    assert (both.min(), both.max()) == (510, 700)
    assert np.median(np.abs(both[0] - first.astype(float))) < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--nodata", -1), "not among its uint16"), (("--dtype", "int16"), "may not fit"), (("--bounds", "5:1"), "below")],
)
def test_values_that_cannot_hold_are_refused(upscale, options, message):
    upscale(np.ones((8, 8), np.uint16), "-s", 2, *options, status=1)
    assert message in upscale.said


def test_a_mask_of_another_size_is_refused(upscale, tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", np.ones((8, 9), np.uint8))
    upscale(np.ones((8, 8), np.uint16), "-s", 2, "--mask", tmp_path / "mask.tif", status=1)
    assert "is 9×8×1, but the picture is 8×8×1" in upscale.said
