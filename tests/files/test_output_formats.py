"""What an output format can hold is kept, and what it cannot gets a message."""

import struct

import numpy as np
import pytest
import tifffile
import torch
from commands import enlarged, solved, upscale
from PIL import Image, ImageCms, ImageSequence

from torch_ebsr import EBSRSolver
from torch_ebsr.files import Picture, read_picture, write_picture, write_stack
from torch_ebsr.files.capacity import writable_format

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def frames_of(path):
    with Image.open(path) as image:
        frames = [(frame.convert("RGBA"), frame.info["duration"]) for frame in ImageSequence.Iterator(image)]
        return *zip(*frames, strict=True), image.info.get("loop")


@pytest.mark.parametrize(
    ("name", "to", "loops"),
    [("a.gif", "b.gif", 2), ("a.gif", "b.png", 3), ("a.png", "b.png", 2), ("a.webp", "b.webp", 2)],
)
@pytest.mark.parametrize("transparent", [False, True])
def test_an_animation_keeps_every_frame_and_its_duration(small, tmp_path, name, to, loops, transparent):
    frames = [small.convert("L").convert("RGBA"), small.convert("RGBA"), small.rotate(180).convert("RGBA")]
    for index, frame in enumerate(frames * transparent):
        frame.paste((0, 0, 0, 0), (8 * index, 0, 8 * index + 8, 8))
    options = {"lossless": True} | ({"disposal": 2} if name == "a.gif" else {})
    frames[0].save(tmp_path / name, save_all=True, append_images=frames[1:], duration=[40, 250, 90], loop=2, **options)
    large, durations, loop = frames_of(enlarged(tmp_path / name, to=to))
    assert (durations, loop) == ((40, 250, 90), loops)
    for index, (result, frame) in enumerate(zip(map(np.asarray, large), frames_of(tmp_path / name)[0], strict=True)):
        pixels = torch.tensor(np.asarray(frame.convert("RGBA"))).movedim(-1, 0)
        expected = EBSRSolver(2)(pixels[:3], mask=pixels[3:] > 0).movedim(0, -1).numpy()
        assert np.abs(result[20:, :, :3] - expected[20:].astype(int)).mean() < 3
        assert result[8, 8:48:16, 3].tolist() == [0 if transparent and place == index else 255 for place in range(3)]


def test_frames_that_are_joined_are_mentioned(small, tmp_path):
    pictures = [Picture.from_pil(image) for image in (small, small, small.rotate(180))]
    with pytest.warns(UserWarning, match="leaves 2 of 3"):
        write_stack(pictures, 3, tmp_path / "a.png")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
@pytest.mark.parametrize("to", ["b.png", "b.jpg", "b.tif"])
def test_dpi_grows_with_the_scale(small, tmp_path, name, to):
    small.resize((8, 8)).save(tmp_path / name, dpi=(300, 150))
    with Image.open(enlarged(tmp_path / name, to=to)) as result:
        assert result.info["dpi"] == pytest.approx((600, 300), abs=0.1)


def test_a_dpi_too_high_for_jpeg_is_mentioned(small, tmp_path):
    with pytest.warns(UserWarning, match="without the DPI"):
        write_picture(Picture.from_pil(small).described(resolution=(7e4, 7e4)), tmp_path / "a.jpg")
    assert read_picture(tmp_path / "a.jpg").metadata.dpi is None


def test_a_deep_png_keeps_its_profile_and_dpi(tmp_path):
    picture = Picture(torch.zeros(3, 4, 4, dtype=torch.uint16), profile=PROFILE).described(resolution=(10, 20), unit=3)
    write_picture(picture, tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as result:
        assert result.info["icc_profile"] == PROFILE and result.info["dpi"] == pytest.approx((25.4, 50.8))
    assert read_picture(tmp_path / "a.png").profile == PROFILE


def test_one_bad_exif_tag_does_not_stop_the_turn(small, tmp_path):
    # Orientation 6, and a resolution that is text.
    tags = struct.pack("<HHHIHxxHHI4sI", 2, 274, 3, 1, 6, 282, 2, 4, b"abc\0", 0)
    small.save(tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\x08\0\0\0" + tags)
    with (
        Image.open(tmp_path / "a.jpg") as stored,
        Image.open(enlarged(tmp_path / "a.jpg", "--jpeg=off", to="b.png")) as result,
    ):
        np.testing.assert_array_equal(result, solved(stored.transpose(Image.ROTATE_270), jpeg=None))


@pytest.mark.parametrize("suffix", [".ico", ".gif", ".avif", ".bmp", ".jp2", ".tga", ".ppm", ".webp", ".icns", ".pcx"])
def test_size_colours_and_profile_are_kept_or_mentioned(small, tmp_path, capsys, suffix):
    if not writable_format(f"b{suffix}"):
        pytest.skip(f"this Pillow writes no {suffix}")
    small.save(tmp_path / "a.png", icc_profile=PROFILE)
    with Image.open(enlarged(tmp_path / "a.png", to=f"b{suffix}")) as result:
        message = capsys.readouterr().err
        is_exact = np.array_equal(result.convert("RGB"), solved(small))
        assert is_exact or any(words in message for words in ("256 colours", "lossy", "may not keep"))
        assert (result.info.get("icc_profile") == PROFILE) != ("without the colour profile" in message)


@pytest.mark.parametrize(
    ("shape", "dtype", "to", "message"),
    [
        ((8, 129), "u1", "b.ico", "258×16 pixels, only 256"),
        ((1, 9000), "u1", "b.webp", "only 16383"),
        ((8, 8), "f4", "b.png", "torch.float32 pixels; use TIFF"),
        ((8, 8, 3), "u2", "b.jpg", "torch.uint16 pixels; use PNG or TIFF"),
        ((8, 8, 5), "u1", "b.png", "bands"),
        ((2, 8, 8), "u1", "b.jpg", "several pages"),
        ((2, 8, 8), "u2", "b.png", "several pages of 16 bits"),
    ],
)
def test_a_format_that_would_lose_pixels_is_refused_before_solving(
    tmp_path, capsys, monkeypatch, shape, dtype, to, message
):
    np.save(tmp_path / "a.npy", np.zeros(shape, dtype))
    monkeypatch.setattr("torch_ebsr.EBSRSolver.forward", None)
    assert upscale(tmp_path / "a.npy", "-o", tmp_path / to) == 1
    assert message in capsys.readouterr().err and not (tmp_path / to).exists()


def test_scientific_metadata_that_is_left_out_is_mentioned(tmp_path, capsys):
    tags = [(42113, "s", 0, "7"), (33550, "d", 3, (1.0, 1.0, 0.0))]
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8), "u1"), imagej=True, extratags=tags)
    enlarged(tmp_path / "a.tif", to="b.png")
    assert "without the no-data tag, the map coordinates, the axes and pixel sizes" in capsys.readouterr().err


def test_a_small_maxval_is_still_white_in_a_png(tmp_path, capsys):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 2 15\n" + bytes([15] * 4))
    assert read_picture(enlarged(tmp_path / "a.pgm", to="b.png")).pixels.unique().tolist() == [255]
    assert "without the maxval" in capsys.readouterr().err
