"""Sizes and JPEG on the command line give what the solver gives in Python."""

import numpy as np
import pytest
import tifffile
import torch
from commands import enlarged, upscale
from PIL import Image, ImageOps

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import Picture, read_picture
from torch_ebsr.transforms import SuperResolve


def pixels(path):
    return read_picture(path).pixels


@pytest.mark.parametrize(
    ("flags", "shape"),
    [
        ("--scale 2.5", (60, 80)),
        ("--scale 3x1.5", (36, 96)),
        ("--size 50x41", (41, 50)),
        ("--size 48x", (36, 48)),
        ("--size x30", (30, 40)),
    ],
)
def test_any_scale_or_size_with_the_width_first(small, tmp_path, flags, shape):
    small.convert("RGBA").save(tmp_path / "a.png", dpi=(320, 240))
    assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.png", *flags.split()) == 0
    result = read_picture(tmp_path / "b.png")
    assert psnr(result.pixels, EBSRSolver(size=shape)(Picture.from_pil(small).pixels)) > 60
    assert result.alpha.shape == (1, *shape) and (result.alpha == 255).all()
    assert result.metadata.dpi == pytest.approx((10 * shape[1], 10 * shape[0]), abs=0.1)


def test_a_hole_covers_the_same_ground_at_a_fractional_scale(tmp_path):
    holed = np.random.default_rng(0).random((8, 8), np.float32)
    holed[2:4, 4:8] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", holed)
    missing = np.isnan(tifffile.imread(enlarged(tmp_path / "a.tif", "--scale", "2.5")))
    assert missing[5:10, 10:].all() and missing.sum() == 50


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --scale"),
        ("--scale 0.5", "0.5"),
        ("--scale 2x9", "9"),
        ("--scale 2,5", "'2,5'"),
        ("--size 1920", "'1920'"),
        ("--size x", "'x'"),
        ("--size 20x", "--size 20x must be 1 to 8 times the input's 32x24"),
        ("--size 64x200", "--size 64x200 must be"),
        ("--scale 2 --jpeg 101", "101"),
        ("--scale 2 --jpeg high", "'high'"),
        ("--scale 2 --save-kernel k.jpg", "k.jpg: a kernel is saved as"),
        ("--scale 2 --save-kernel b.png", "a file of its own"),
        ("--scale 2 --save-kernel a.png", "a.png already exists"),
    ],
)
def test_bad_values_are_quoted(small, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    small.save("a.png")
    with pytest.raises(SystemExit, match=r"[12]"):
        raise SystemExit(main(["upscale", "a.png", "-o", "b.png", "-q", *flags.split()]))
    assert message in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 1


@pytest.fixture
def face(photo):
    """Neither side is a multiple of the block."""
    return Picture((255 * photo[:, :45, :58]).round().byte()).to_pil()


@pytest.mark.parametrize(
    ("mode", "orientation", "options"),
    [("RGB", 1, {"progressive": True}), ("L", 1, {}), ("CMYK", 1, {}), ("RGB", 6, {"subsampling": 1}), ("RGB", 3, {})],
)
def test_a_jpeg_is_restored_with_its_own_tables(face, tmp_path, mode, orientation, options):
    image, exif = face.convert(mode), Image.Exif()
    exif[274] = orientation
    image.save(tmp_path / "a.jpg", quality=25, exif=exif, **options)
    image.info["exif"] = exif.tobytes()
    original = Picture.from_pil(ImageOps.exif_transpose(image)).pixels
    restored = pixels(enlarged(tmp_path / "a.jpg", "--scale", "1", "--kernel", "none", to="b.png"))
    assert psnr(restored, original) > psnr(pixels(tmp_path / "a.jpg"), original) + 0.4


def test_a_jpeg_that_was_saved_again_is_restored_with_its_first_tables(astronaut, tmp_path):
    original = (255 * astronaut[:, :128, 48:176]).round().byte()
    Picture(original).to_pil().save(tmp_path / "first.jpg", quality=40)
    with Image.open(tmp_path / "first.jpg") as first:
        first.save(tmp_path / "a.jpg", quality=95)
    found, told = (
        psnr(pixels(enlarged(tmp_path / "a.jpg", "--scale", "1", *flags, to=f"{len(flags)}.png")), original)
        for flags in ([], ["--jpeg", "95"])
    )
    assert found > told + 0.4


def test_the_jpeg_flag_overrides_the_file_and_the_transform_finds_it_too(face, tmp_path):
    face.save(tmp_path / "a.jpg", quality=40)
    picture = read_picture(tmp_path / "a.jpg")
    for flag, jpeg in (("off", None), ("70", 70), ("auto", picture.compression)):
        result = pixels(enlarged(tmp_path / "a.jpg", "--jpeg", flag, to=f"{flag}.png"))
        assert result.equal(EBSRSolver(2, jpeg=jpeg)(picture.pixels))
    with Image.open(tmp_path / "a.jpg") as image:
        assert Picture.from_pil(SuperResolve(2)(image)).pixels.equal(pixels(tmp_path / "auto.png"))
        image.save(tmp_path / "resaved.png")
    found = pixels(enlarged(tmp_path / "resaved.png", "--jpeg", "auto"))
    assert psnr(found, pixels(tmp_path / "auto.png")) > 45 > psnr(found, pixels(tmp_path / "off.png"))


def test_a_saved_kernel_gives_the_same_result(small, tmp_path, capsys):
    small.save(tmp_path / "a.png")
    saving = ["--save-kernel", tmp_path / "k.txt", "--save-kernel", tmp_path / "k.png"]
    first = pixels(enlarged(tmp_path / "a.png", "--kernel", "bicubic", *saving))
    assert "negative weights" in capsys.readouterr().err and pixels(tmp_path / "k.png").dtype == torch.uint16
    assert psnr(pixels(enlarged(tmp_path / "a.png", "--kernel", tmp_path / "k.txt", to="b.png")), first) > 60
    assert upscale(tmp_path, "-o", tmp_path / "out", *saving) == 1
    assert "the kernel of one input" in capsys.readouterr().err


def test_a_stack_shows_its_progress(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.zeros((7, 5, 5)))
    assert main(["upscale", str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy"), "-s", "2"]) == 0
    assert "a.npy: b.npy:   0%" in (shown := capsys.readouterr().err) and "0/7" in shown


def test_a_stack_may_replace_itself_along_with_its_uncertainty(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.random.default_rng(0).random((2, 6, 6)))
    enlarged(tmp_path / "a.tif", "--overwrite", "--uncertainty", to="a.tif")
    assert tifffile.imread(tmp_path / "a.tif").shape == tifffile.imread(tmp_path / "a.std.tif").shape == (2, 12, 12)
