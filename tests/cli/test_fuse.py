import sys

import av
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from videos import film

from torch_ebsr import MultiFrameSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Protocol
from torch_ebsr.files.sequences.video import Video

OPTIONS = ["--scale", "2", "--iterations", "3", "--prior", "dct"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "burst").mkdir()


@pytest.fixture
def frames(photo):
    """Five frames of 24×36, channels last."""
    small = Protocol.named("burst", 2, frames=5).burst(photo[None, :, :48])[0][0]
    return (255 * small).round().byte().movedim(1, -1).numpy()


def save(frames, **options):
    names = [f"burst/f{number}.png" for number in range(8, 8 + len(frames))]
    for name, frame in zip(names, frames, strict=True):
        Image.fromarray(frame).save(name, **options)
    return names


def fuse(*arguments, to="still.png"):
    return main(["fuse", *OPTIONS, "-q", "-o", to, *map(str, arguments)])


def fused(*arguments, to="still.png"):
    assert fuse(*arguments, to=to) == 0
    return tifffile.imread(to) if to.endswith(".tif") else np.asarray(Image.open(to))


def expected(frames, **given):
    planes = torch.tensor(frames).reshape(*frames.shape[:3], -1).movedim(-1, 1)
    return MultiFrameSolver(2, prior="dct", iterations=3)(planes, **given).movedim(0, -1).squeeze().numpy()


@pytest.mark.parametrize("source", ["files", "burst", "stack.tif", "moving.png", "clip.mkv"])
def test_every_kind_of_input_gives_the_solvers_result(frames, source, capsys):
    names, images = save(frames), [Image.fromarray(frame) for frame in frames]
    tifffile.imwrite("stack.tif", frames)
    images[0].save("moving.png", save_all=True, append_images=images[1:], duration=40)
    film("clip.mkv", frames)
    np.testing.assert_array_equal(fused(*(names if source == "files" else [source])), expected(frames))
    out, err = capsys.readouterr()
    assert out.startswith("5 of 5 frames fused onto frame 2") and not err


def test_frames_reference_motion_and_size_can_be_chosen(frames):
    save(frames)
    result = fused("burst", "--frames", "0:3:2,-1", "--reference", 4, "--motion", "flow", "--size", "90x")
    np.testing.assert_array_equal(result, expected(frames[::2], reference=2, motion="flow", size=(60, 90)))


def test_frames_without_weight_are_named(frames, astronaut, capsys):
    frames[0], frames[4] = (255 * astronaut[:, -24:, :36]).byte().movedim(0, -1), frames[3]
    save(frames)
    fused("burst", "--noise-std", 0)
    *unused, last = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in unused] == [
        "no weight for frame 0 (burst/f8.png)",
        "no weight for frame 4 (burst/f12.png)",
    ]
    assert last.startswith("3 of 5")


def test_progress_and_an_estimated_kernel_are_shown(frames, capsys):
    assert main(["fuse", *save(frames), *OPTIONS, "-o", "still.png", "--photo"]) == 0
    out, err = capsys.readouterr()
    assert "kernel about" in out and all(stage in err for stage in ("reading", "registering", "solving"))


@pytest.mark.parametrize("convention", ["imagej", "ome"])
def test_a_deep_stack_keeps_its_depth_and_its_pixel_size(frames, convention):
    deep, entries = 1000 + 12 * frames[..., 1].astype(np.uint16), {"axes": "TYX", "unit": "um", "PhysicalSizeX": 0.25}
    tifffile.imwrite("cells.tif", deep, resolution=(4, 4), metadata=entries, **{convention: True})
    result, low, span = fused("cells.tif", "--noise-std", 24, to="still.tif"), deep.min(), np.ptp(deep)
    assert result.dtype == np.uint16
    wanted = expected(((deep - low) / span).astype(np.float32), noise_std=24 / span)
    np.testing.assert_allclose(result, low + span * wanted, atol=1)
    with tifffile.TiffFile("still.tif") as file:
        assert file.pages[0].resolution == (8, 8)
        assert 'PhysicalSizeX="0.125"' in file.ome_metadata if file.is_ome else file.imagej_metadata["unit"] == "um"


def test_bands_are_fused_one_by_one(frames):
    bands = np.concatenate([frames, 255 - frames[..., :1]], -1)
    tifffile.imwrite("bands.tif", bands, photometric="minisblack", planarconfig="contig")
    np.testing.assert_allclose(fused("bands.tif", to="still.tif")[..., 3], expected(bands[..., 3]), atol=1)


def test_missing_pixels_stay_marked_or_come_from_the_other_frames(frames):
    whole = frames[..., 1].astype(np.float32)
    holed = whole.copy()
    holed[2, 8:14, 10:16] = holed[0, 2:6] = np.nan
    tifffile.imwrite("holed.tif", holed)
    hole = np.isnan(holed[2]).repeat(2, 0).repeat(2, 1)
    np.testing.assert_array_equal(np.isnan(fused("holed.tif", to="marked.tif")), hole)
    truth = 255 * expected(whole / 255)
    every, one = (fused("holed.tif", "--fill-missing", "--frames", part, to=f"{len(part)}.tif") for part in ("0:", "2"))
    assert np.abs(every - truth)[hole].mean() < np.abs(one - truth)[hole].mean() / 2


def test_colour_under_transparent_pixels_does_not_count(frames):
    rgba, results = np.concatenate([frames, np.full_like(frames[..., :1], 255)], -1), []
    for hidden in (0, 255):
        rgba[1:3, :8, :8] = (hidden, 0, hidden, 0)
        results.append(fused(*save(rgba), to=f"{hidden}.png"))
    np.testing.assert_array_equal(*results)
    assert not results[0][:12, :12, 3].any() and (results[0][20:, :, 3] == 255).all()


def test_the_output_is_not_replaced_unasked_and_is_no_frame(frames, capsys):
    save(frames)
    first = fused("burst", to="burst/still.png")
    assert fuse("burst", to="burst/still.png") == 1 and "--overwrite" in capsys.readouterr().err
    np.testing.assert_array_equal(fused("burst", "--overwrite", to="burst/still.png"), first)


def test_of_a_long_video_only_the_frames_round_the_reference_are_read(frames, capsys):
    film("long.mkv", np.tile(frames, (20, 1, 1, 1)))
    fused("long.mkv", "--reference", 70, "--max-pixels", 30 * 24 * 36)
    assert "took frames 55 to 84 of 100" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv", "clip.avi", "clip.ts"])
def test_a_videos_frames_are_those_of_a_decoding_from_the_start(astronaut, name):
    pixels = (255 * astronaut).byte().movedim(0, -1).numpy()
    film(name, np.stack([pixels[k : k + 32, 90:138] for k in range(70)]), "mpeg4", "yuv420p", g="12", bf="2")
    video = Video(name)
    every = np.stack([picture.to_array() for picture in video.read(range(70))])
    with av.open(name) as file:
        plain = np.stack([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])
    assert len(video) == 70 and np.abs(every @ [0.299, 0.587, 0.114] - plain).mean((1, 2)).max() < 1
    for numbers in ([0, 1], [35, 36, 47], [69]):
        np.testing.assert_array_equal([picture.to_array() for picture in video.read(numbers)], every[numbers])


def test_a_video_keeps_its_depth(frames):
    deep = 200 * frames[..., 0].astype(np.uint16)
    film("deep.mkv", deep, layout="gray16le", given="gray16le")
    np.testing.assert_array_equal(next(Video("deep.mkv").read([3])).to_array(), deep[3])


def test_a_video_without_pyav(frames, monkeypatch, capsys):
    film("clip.mkv", frames)
    monkeypatch.setitem(sys.modules, "av", None)
    assert fuse("clip.mkv") == 1 and "torch-ebsr[video]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("burst narrow.png", "frame 5 (narrow.png) is 30×24 RGB, uint8, but frame 0 (burst/f8.png) is 36×24"),
        ("burst channels.tif --frames 4:7", "frame 5 (channels.tif, its frame 0) is 36×24 grey, uint16"),
        ("channels.tif", "axes TC"),
        ("burst --reference 5", "numbered 0 to 4"),
        ("burst --frames 7", "--frames asks for frame 7"),
        ("burst --frames 7:", "chooses none"),
        ("burst --frames :2 --reference 3", "not among"),
        ("burst --max-pixels 2000", "5 frames have 4,320 pixels"),
        ("burst --size 10x", "--size 10x"),
        ("burst -o still.mp4", "no image format"),
        ("burst absent.png", "absent.png"),
        ("broken.mp4", "broken.mp4 cannot be read as a video"),
    ],
)
def test_bad_input_is_named(frames, arguments, message, capsys, tmp_path):
    save(frames)
    Image.fromarray(frames[0, :, :30]).save("narrow.png")
    tifffile.imwrite("channels.tif", np.moveaxis(frames, -1, 1).astype("u2"), imagej=True, metadata={"axes": "TCYX"})
    (tmp_path / "broken.mp4").write_text("not a film")
    assert fuse(*arguments.split()) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.glob("still*"))
