import struct
import zlib

import numpy as np
import pytest
import torch
from commands import solved, upscale
from PIL import Image, ImageCms

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.files import Picture, read_picture


@pytest.fixture
def enlarge(tmp_path):
    def run(image, name="in.png", output="out.png", **options):
        if isinstance(image, bytes):
            (tmp_path / name).write_bytes(image)
        else:
            image.save(tmp_path / name, **options)
        assert upscale(tmp_path / name, "-o", tmp_path / output) == 0
        with Image.open(tmp_path / output) as result:
            return result.copy()

    return run


def png(width, height, depth, kind, rows):
    def chunk(name, content):
        return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))

    header = struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


@pytest.mark.parametrize(
    ("modes", "name", "shown"),
    [("L", "a.png", "L"), ("1", "a.png", "L"), ("P", "a.png", "RGB"), ("L P", "a.gif", "L"), ("CMYK", "a.tif", "RGB")],
)
def test_modes_give_what_a_viewer_shows(small, enlarge, modes, name, shown):
    for mode in modes.split():
        small = small.convert(mode)
    result = enlarge(small, name)
    assert result.mode == shown
    np.testing.assert_array_equal(result, solved(small.convert(shown)))


@pytest.mark.parametrize(
    ("dtype", "gain", "name"),
    [
        (np.uint16, 257, "a.png"),
        (np.uint16, 1, "a.png"),
        (">u2", 3, "a.tif"),
        (np.float32, 1e-6, "a.tif"),
        (np.float32, -40, "a.tif"),
        (np.int32, 9000, "a.tif"),
    ],
)
def test_deep_images_keep_depth_and_values(small, enlarge, dtype, gain, name):
    grey = np.asarray(small.convert("L"))
    result = np.asarray(enlarge(Image.fromarray((grey * float(gain)).astype(dtype)), name, f"large_{name}"))
    assert result.dtype == np.dtype(dtype).newbyteorder("=")
    assert np.abs(result / gain - solved(grey)).mean() < 0.7


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_hidden_colour_leaves_no_fringe(enlarge, mode):
    image = Image.new("P", (20, 20), 0)
    image.putpalette([0, 255, 0, 200, 30, 30])
    image.paste(1, (5, 5, 15, 15))
    image.info["transparency"] = 0
    image = image if mode == "P" else image.convert("RGBA").convert(mode)
    result = enlarge(image)
    assert result.mode == ("LA" if mode == "LA" else "RGBA")
    pixels = np.asarray(result).astype(int)
    assert (pixels[:5, :, -1] == 0).all() and (pixels[14:26, 14:26, -1] == 255).all()
    assert np.abs(pixels[pixels[..., -1] > 0][:, :-1] - image.convert(result.mode).getpixel((9, 9))[:-1]).max() <= 1


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
def test_orientation_is_applied_once_and_the_profile_kept(small, enlarge, name):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[274] = 6
    result = enlarge(small, name, exif=exif, icc_profile=profile, lossless=True)
    np.testing.assert_array_equal(result, solved(small.transpose(Image.ROTATE_270)))
    assert result.getexif().get(274, 1) == 1 and result.info["icc_profile"] == profile


def test_a_profile_that_no_longer_applies_is_dropped(small, enlarge):
    assert (
        "icc_profile" not in enlarge(small.convert("CMYK"), "a.jpg", icc_profile=bytes(16) + b"CMYK" + bytes(200)).info
    )


@pytest.mark.parametrize("name", ["a.gif", "a.tif"])
def test_reading_one_picture_mentions_further_frames(small, tmp_path, name):
    small.save(tmp_path / name, save_all=True, append_images=[small.rotate(180)])
    with pytest.warns(UserWarning, match="2 frames: only the first"):
        assert read_picture(tmp_path / name).pixels.shape == (3, 24, 32)


def test_a_messy_folder_is_done_and_resumed(small, tmp_path, capsys):
    source, target = tmp_path / "in", tmp_path / "out"
    (source / "sub").mkdir(parents=True)
    for name in ("a.png", "a.jpg", "B.JPG", "été 1.bmp", "sub/a.png"):
        small.save(source / name)
    for name in (".DS_Store", "._a.png", "notes.txt"):
        (source / name).write_text("no image")
    (source / "cut.png").write_bytes((source / "a.png").read_bytes()[:400])
    assert upscale(source, "-o", target) == 1
    assert "cut.png" in capsys.readouterr().err
    assert {path.name for path in target.iterdir()} == {"a.png", "a.jpg.png", "B.png", "été 1.png"}
    (source / "cut.png").unlink()
    (target / "B.png").write_text("mine")
    assert upscale(source, "-o", target, "--recursive") == 0
    assert f"2 written to {target}, 3 skipped" in capsys.readouterr().out
    assert (target / "B.png").read_text() == "mine" and (target / "sub" / "a.png").exists()
    assert (target / "B.JPG.png").exists()
    assert upscale(source / "a.png", source / "sub" / "a.png", "-o", tmp_path / "both") == 0
    assert len(list((tmp_path / "both").iterdir())) == 2


def test_nothing_is_replaced_without_overwrite(small, tmp_path):
    source, other = tmp_path / "a.png", tmp_path / "b.png"
    small.save(source)
    other.write_text("mine")
    before = source.read_bytes()
    assert [upscale(source, "-o", target) for target in (source, other, tmp_path)] == [1, 1, 1]
    assert source.read_bytes() == before and other.read_text() == "mine"
    assert upscale(source, "-o", other, "--overwrite") == 0
    assert read_picture(other).pixels.shape == (3, 48, 64)


def test_an_interrupted_write_leaves_nothing(small, tmp_path, monkeypatch):
    small.save(tmp_path / "a.png")

    def interrupt(self, file, *_, **__):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Image.Image, "save", interrupt)
    assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.png") == 130
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_a_huge_header_is_refused(tmp_path, capsys):
    (tmp_path / "a.png").write_bytes(png(100_000, 100_000, 8, 0, [b"\0"]))
    assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.png") == 1
    assert "250,000,000: raise it with --max-pixels" in capsys.readouterr().err
    assert Image.MAX_IMAGE_PIXELS is not None


def test_a_format_that_would_lose_alpha_is_refused(small, tmp_path, capsys):
    small.convert("RGBA").save(tmp_path / "a.png")
    assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.jpg") == 1
    assert "cannot hold transparency" in capsys.readouterr().err


def test_the_uncertainty_map(small, tmp_path):
    small.save(tmp_path / "a.png")
    assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.png", "--uncertainty") == 0
    expected = EBSRSolver(2).posterior_std(Picture.from_pil(small).pixels).square().mean(0, keepdim=True).sqrt()
    torch.testing.assert_close(read_picture(tmp_path / "b.std.tif").pixels, expected)


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    bicubic, ebsr, plus = (float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[:3])
    assert bicubic + 0.5 < ebsr < plus
    assert read_picture(tmp_path / "demo.png").pixels.shape[2] == 5 * 240 + 4 * 6  # Five panels and their gaps.
