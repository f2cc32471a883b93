"""Bayer mosaics, and a kernel for each channel, from file to file."""

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from commands import enlarged, upscale
from PIL import Image
from scipy import ndimage

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.files import read_kernel, read_picture


def psnr(result, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((result - truth) ** 2))


def raw_of(rgb, pattern):
    channels = np.tile(np.reshape(["RGB".index(colour) for colour in pattern], (2, 2)), np.array(rgb.shape[1:]) // 2)
    return np.take_along_axis(rgb, channels[None], 0)[0].round().astype("u2")


@pytest.fixture
def rgb(photo):
    return 4000 * photo[:, 16:48, 16:48].double().numpy()


@pytest.mark.parametrize(
    ("stored", "cards"),
    [
        ("RGGB", {}),
        ("GRBG", {"XBAYROFF": 1}),
        ("GBRG", {"ROWORDER": "BOTTOM-UP"}),
    ],
)
def test_a_fits_mosaic_is_demosaiced(rgb, tmp_path, stored, cards):
    fits.writeto(tmp_path / "a.fits", raw_of(rgb, stored), fits.Header({"BAYERPAT": "RGGB", **cards}))
    result, header = fits.getdata(enlarged(tmp_path / "a.fits", "--scale", 1), header=True)
    assert result.dtype == np.uint16 and psnr(result, rgb) > 32 and "BAYERPAT" not in header


def test_the_header_can_be_overruled_and_three_planes_are_no_mosaic(rgb, tmp_path):
    for name, values, flags in (("a.fits", rgb[0], ["--mosaic", "none"]), ("b.fits", rgb, [])):
        fits.writeto(tmp_path / name, values[..., :8, :8], fits.Header({"BAYERPAT": "RGGB"}))
        assert fits.getdata(enlarged(tmp_path / name, *flags)).shape == (*values.shape[:-2], 16, 16)


def test_a_stack_of_mosaics_with_a_kernel_a_hole_and_a_saved_degradation(rgb, tmp_path):
    small = raw_of(EBSRSolver(2, "gaussian:1").degrade(torch.from_numpy(rgb / 4000)).numpy() * 4000, "BGGR")
    small[5, 5] = 0
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([small, small]), imagej=True)
    flags = "--mosaic", "BGGR", "--kernel", "gaussian:1", "--save-degradation", tmp_path / "d.json"
    result = tifffile.imread(enlarged(path, "--nodata", 0, *flags))
    assert result.shape == (2, 32, 32, 3) and (result == 0).sum() == 24 and not result[:, 10:12, 10:12].any()
    assert psnr(np.moveaxis(result[1], 2, 0)[:, 12:], rgb[:, 12:]) > 25
    again = tifffile.imread(enlarged(path, "--nodata", 0, "--degradation", tmp_path / "d.json", to="b.tif"))
    np.testing.assert_allclose(again, result, atol=2)


def test_the_red_pixels_of_a_red_scene_are_not_hot(rgb, tmp_path, capsys):
    red = (rgb + 8000)[:, :16, :16] * np.reshape([1, 0.01, 0.01], (3, 1, 1))
    tifffile.imwrite(tmp_path / "a.tif", raw_of(red, "RGGB"))
    result = tifffile.imread(enlarged(tmp_path / "a.tif", "--scale", 1, "--mosaic", "RGGB", "--uncertainty"))
    assert result[..., 0].mean() == pytest.approx(red[0].mean(), rel=0.02) and not capsys.readouterr().err
    assert tifffile.imread(tmp_path / "large_a.std.tif").shape == (16, 16)


def test_fuse_does_not_take_a_mosaic_for_a_picture(rgb, tmp_path):
    fits.writeto(tmp_path / "a.fits", np.stack([raw_of(rgb, "RGGB")] * 2), fits.Header({"BAYERPAT": "RGGB"}))
    assert main(["fuse", str(tmp_path / "a.fits"), "-o", str(tmp_path / "b.fits"), "-qs1", "--prior=foe"]) == 0
    assert psnr(fits.getdata(tmp_path / "b.fits"), rgb) > 32


@pytest.fixture
def kernels():
    return np.stack([ndimage.gaussian_filter(np.pad([[1.0]], 4), sigma, mode="constant") for sigma in (0.6, 1, 1.6)])


@pytest.mark.parametrize("bands", [False, True])
def test_each_channel_gets_its_own_kernel(rgb, kernels, tmp_path, bands):
    blurred = [ndimage.convolve(plane, kernel / kernel.sum()) for plane, kernel in zip(rgb, kernels, strict=True)]
    layout = {"photometric": "minisblack" if bands else "rgb", "planarconfig": "contig"}
    tifffile.imwrite(path := tmp_path / "a.tif", np.dstack(blurred), **layout)
    tifffile.imwrite(tmp_path / "own.tif", np.dstack(kernels), **layout)
    tifffile.imwrite(tmp_path / "mean.tif", kernels.mean(0))
    own, mean = (
        enlarged(
            path,
            "-s1",
            "--kernel",
            tmp_path / f"{name}.tif",
            "--save-kernel",
            tmp_path / f"{name}.npy",
            to=f"b{name}.tif",
        )
        for name in ("own", "mean")
    )
    assert psnr(read_picture(own).pixels.numpy(), rgb) > psnr(read_picture(mean).pixels.numpy(), rgb) + 3
    np.testing.assert_allclose(read_kernel(tmp_path / "own.npy"), read_kernel(tmp_path / "own.tif"), atol=1e-6)


def test_such_kernels_suit_a_jpeg_and_transparency_but_no_grey_picture(small, kernels, tmp_path, capsys):
    np.save(path := tmp_path / "k.npy", np.dstack(kernels))
    for name, mode, status in (("a.jpg", "RGB", 0), ("b.png", "RGBA", 0), ("c.png", "L", 1)):
        small.convert(mode).save(tmp_path / name)
        assert upscale(tmp_path / name, "-o", tmp_path / "out", "--kernel", path, "--iterations", 1) == status
    assert "is for 3 channels" in capsys.readouterr().err


@pytest.mark.parametrize("tint", [(0, 1, 0), (1, 0.5, 0.25)])
def test_a_tinted_kernel_is_one_kernel(kernels, tmp_path, tint):
    Image.fromarray((1500 * kernels[1, ..., None] * tint).round().astype("u1")).save(tmp_path / "k.png")
    np.testing.assert_allclose(read_kernel(tmp_path / "k.png"), kernels[1], atol=4e-3)
