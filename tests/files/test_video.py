"""A video's frames have the colours that its standard gives, and stand as a player shows them."""

import struct

import av
import numpy as np
import pytest
from commands import upscale
from videos import film

from torch_ebsr.cli import main
from torch_ebsr.files import Stack, read_picture
from torch_ebsr.files.sequences.video import Video

# The weights of red and blue in luma, by the number of the matrix in ITU-T H.273.
WEIGHTS = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}


def first(path):
    return next(Video(path).read([0]))


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("matrix", WEIGHTS)
def test_colours_have_no_bias(tmp_path, bits, full, matrix):
    unit, layout = 2 ** (bits - 8), "yuv420p" if bits == 8 else "yuv420p10le"
    luma, blue, red = np.random.default_rng(0).integers(70 * unit, 190 * unit, (32, 48)), 110 * unit, 141 * unit
    frame = av.VideoFrame(48, 32, layout)
    for plane, values in zip(frame.planes, (luma, blue, red), strict=True):
        np.frombuffer(plane, f"<u{(bits + 7) // 8}").reshape(plane.height, -1)[:, : plane.width] = values
    with av.open(tmp_path / "a.mkv", "w") as file:
        stream = file.add_stream("ffv1", 25, width=48, height=32, pix_fmt=layout)
        for target in (frame, stream.codec_context):
            target.colorspace, target.color_range = matrix, 1 + full
        file.mux(stream.encode(frame) + stream.encode())
    y = luma / (2**bits - 1) if full else (luma - 16 * unit) / (219 * unit)
    cb, cr = ((value - 128 * unit) / (2**bits - 1 if full else 224 * unit) for value in (blue, red))
    kr, kb = WEIGHTS[matrix]
    r, b = y + 2 * (1 - kr) * cr, y + 2 * (1 - kb) * cb
    errors = first(tmp_path / "a.mkv").to_array() / (1 if bits == 8 else 257)
    errors -= 255 * np.dstack([r, (y - kr * r - kb * b) / (1 - kr - kb), b])
    assert abs(errors.mean()) < (0.15 if bits == 8 else 0.03) and np.abs(errors).max() < 0.55


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_the_display_matrix_is_applied_as_a_player_does(small, tmp_path, swap, signs):
    stored, path = np.asarray(small), tmp_path / "a.mov"
    film(path, stored[None], "png", "rgb24")
    a, b, c, d = (0, *signs, 0) if swap else (signs[0], 0, 0, signs[1])
    content = bytearray(path.read_bytes())
    struct.pack_into(">5i", content, content.rindex(b"tkhd") + 44, a << 16, b << 16, 0, c << 16, d << 16)
    path.write_bytes(content)
    y, x = np.indices(stored.shape[:2])
    columns, rows = a * x + c * y, b * x + d * y
    shown = first(path).to_array()
    assert shown.shape[:2] == ((32, 24) if swap else (24, 32))
    np.testing.assert_array_equal(shown[rows - rows.min(), columns - columns.min()], stored)


@pytest.mark.parametrize("curve", [16, 18])
def test_pq_and_hlg_are_kept_or_mentioned(small, tmp_path, capsys, curve):
    film(
        tmp_path / "a.mkv",
        np.asarray(small)[None],
        layout="yuv420p10le",
        tags={"color_primaries": 9, "color_trc": curve},
    )
    for name in ("b.png", "b.tif"):
        assert main(["fuse", str(tmp_path / "a.mkv"), "-o", str(tmp_path / name), "-qs", "2", "--iterations", "1"]) == 0
        assert ("without the transfer curve" in capsys.readouterr().err) == (name == "b.tif")
    assert b"cICP" + bytes([9, curve, 0, 1]) in (tmp_path / "b.png").read_bytes()
    assert read_picture(tmp_path / "b.png").is_deep


@pytest.mark.parametrize(("size", "matrix"), [((1280, 720), 1), ((720, 576), 6)])
def test_an_untagged_video_has_the_matrix_of_its_size(tmp_path, size, matrix):
    frame = av.VideoFrame(*size, "yuv420p")
    for plane, value in zip(frame.planes, (126, 128, 184), strict=True):
        np.frombuffer(plane, "u1")[:] = value
    with av.open(tmp_path / "a.mkv", "w") as file:
        stream = file.add_stream("ffv1", 25, width=size[0], height=size[1], pix_fmt="yuv420p")
        file.mux(stream.encode(frame) + stream.encode())
    red = 255 * (110 / 219 + 2 * (1 - WEIGHTS[matrix][0]) * 56 / 224)
    assert first(tmp_path / "a.mkv").pixels[0, 9, 9] == pytest.approx(red, abs=0.6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "ffv1"), ("a.avi", "mpeg4"), ("a.flv", "flv")])
def test_a_video_that_is_cut_short_says_so(tmp_path, name, codec):
    film(path := tmp_path / name, np.random.default_rng(0).integers(0, 255, (12, 48, 64, 3), "u1"), codec, "yuv420p")
    assert len(Video(path)) == 12
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.warns(UserWarning, match="cut short"):
        assert len(Video(path)) < 12


@pytest.mark.filterwarnings("error")
def test_sound_that_goes_on_is_no_sign_of_a_cut(tmp_path):
    with av.open(tmp_path / "a.mkv", "w") as file:
        video, sound = file.add_stream("ffv1", 25, width=16, height=16), file.add_stream("flac", 8000, layout="mono")
        samples = av.AudioFrame.from_ndarray(np.zeros((1, 16000), "i2"), "s16", "mono")
        samples.sample_rate, samples.pts = 8000, 0
        file.mux(video.encode(av.VideoFrame(16, 16, "yuv420p")) + video.encode())
        file.mux(sound.encode(samples) + sound.encode())
    assert len(Video(tmp_path / "a.mkv")) == 1


@pytest.mark.filterwarnings("error")
def test_a_gif_that_is_cut_between_frames_says_so(small, tmp_path):
    small.save(
        path := tmp_path / "a.gif", save_all=True, append_images=[small.rotate(9), small.rotate(18)], duration=50
    )
    assert len(Stack(path)) == 3
    path.write_bytes(path.read_bytes().rpartition(b"\x21\xf9\x04")[0])
    with pytest.warns(UserWarning, match="cut short, after 2 frames"):
        assert len(list(Stack(path))) == 2


def test_a_pyav_that_gets_colours_wrong_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(av, "__version__", "16.1.0")
    with pytest.raises(ImportError, match="av>=17"):
        Video(tmp_path / "a.mp4")


@pytest.mark.parametrize(("name", "codec"), [("clip.mp4", "mpeg4"), ("clip.mpg", "mpeg1video"), ("clip.mkv", "ffv1")])
def test_upscale_points_to_fuse(small, tmp_path, capsys, name, codec):
    film(tmp_path / name, np.asarray(small)[None], codec, "yuv420p")
    assert upscale(tmp_path / name, "-o", tmp_path / "b.png") == 1
    assert "torch-ebsr fuse" in capsys.readouterr().err
