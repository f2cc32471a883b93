"""Each input has an output of its own, no input is replaced by accident, and a failure leaves nothing but its cause."""

import errno
import hashlib
import io
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from commands import upscale
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torch_ebsr.cli import main
from torch_ebsr.files import Picture, Stack, read_picture, write_picture
from torch_ebsr.files.folders.guarding import files_named
from torch_ebsr.files.folders.jobs import Job, plan_jobs
from torch_ebsr.files.folders.stamps import stamp_on


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flat(name, level):
    write_picture(Picture.from_array(np.full((8, 8), level, np.uint8)), name, overwrite=True)


def level(path):
    return round(float(read_picture(path).pixels.float().mean()))


def levels(folder):
    return {path.name: level(path) for path in Path(folder).glob("[!.]*")}


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def run(line):
    return upscale(*line.split(), "--iterations", 1)


def test_an_input_that_comes_later_does_not_take_anothers_output(capsys):
    flat("in/a.jpg", 50)
    assert run("in -o out") == 0
    flat("in/a.png", 200)
    assert run("in -o out") == 0 and "its output is" in capsys.readouterr().err
    assert levels("out") == {"a.png": 50, "a-2.png": 200}
    assert run("in -o out") == 0 and "0 written to out, 2 skipped" in capsys.readouterr().out
    assert run("in -o out --overwrite") == 0 and levels("out") == {"a.png": 50, "a-2.png": 200}


@pytest.mark.parametrize("stamped", [True, False])
def test_a_named_output_does_not_pass_for_that_of_an_input_of_its_name(stamped):
    flat("other.png", 50)
    flat("in/a.png", 200)
    assert run("other.png -o out/a.png") == 0
    if not stamped:
        flat("out/a.png", 50)
    for _ in range(2):
        assert run("in -o out") == 0 and levels("out") == {"a.png": 50, "a-2.png": 200}


@pytest.mark.parametrize("suffix", [".png", ".tif", ".fits", ".npy"])
def test_a_folder_is_not_continued_with_other_settings(suffix, capsys):
    flat(f"in/a{suffix}", 50)
    Path("k.txt").write_text("1 4 1\n4 9 4\n1 4 1")
    assert run(f"in/a{suffix} -o out/a{suffix} --kernel k.txt") == 0
    flat(f"in/b{suffix}", 90)
    Path("k.txt").rename("moved.txt")
    Path("k.txt").write_text("1 4 1\n4 19 4\n1 4 1")
    before = everything()
    for flags in ("--kernel k.txt", "--kernel moved.txt --scale 3", "--kernel moved.txt --strip-exif", ""):
        assert run(f"in -o out {flags}") == 1 and "other settings" in capsys.readouterr().err and everything() == before
    assert run("in -o out --kernel moved.txt --device cpu") == 0 and "1 skipped" in capsys.readouterr().out
    assert run("in -o out --scale 3 --overwrite") == 0 and read_picture(f"out/a{suffix}").pixels.shape == (1, 24, 24)


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".gif", ".jp2"])
def test_a_named_output_knows_its_input_and_settings(suffix):
    flat("a.png", 50)
    assert run(f"a.png -o b{suffix}") == run(f"a.png -o c{suffix} --noise-std 2") == 0
    first, second = (stamp_on(Path(name + suffix)) for name in "bc")
    assert hashlib.sha256(Path("a.png").read_bytes()).hexdigest().startswith(first.source)
    assert first.source == second.source and first.settings != second.settings


def test_a_stamp_without_settings_resumes_unless_the_picture_shows_others(capsys):
    flat("in/a.png", 50)
    stamp = "torch-ebsr input sha256:" + hashlib.sha256(Path("in/a.png").read_bytes()).hexdigest()[:32]
    (exif := Image.Exif())[271] = "Acme"
    write_picture(Picture(torch.ones(1, 16, 16).byte()).described(stamp=stamp, exif=exif.tobytes()), "out/a.png")
    assert run("in -o out") == 0 and levels("out") == {"a.png": 1}
    for flags in ("--scale 3", "--strip-exif"):
        assert run(f"in -o out {flags}") == 1 and "other settings" in capsys.readouterr().err


@pytest.mark.parametrize(("suffix", "flags", "status"), [(".png", "", 0), (".npy", "", 0), (".npy", "--scale 3", 1)])
def test_another_job_that_finishes_a_picture_first(suffix, flags, status, monkeypatch, capsys):
    for name in "abc":
        flat(f"in/{name}{suffix}", 50)
    write, order = Job.write, []

    def overtaken(job, pictures, *arguments):
        def slowly():
            yield from pictures
            if len(order) == 1:
                assert run(f"in/a{suffix} -o out {flags}") == 0

        order.append(job.source.stem)
        return write(job, slowly(), *arguments)

    monkeypatch.setattr(Job, "write", overtaken)
    assert run("in -o out") == status and len(levels("out")) == 3
    if not status:
        assert order == list("aacb") and "2 written to out, 1 skipped" in capsys.readouterr().out
    assert run(f"in/a{suffix} -o out {flags}") == 0 and "0 written" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", [".png", ".tif", ".fits", ".npy"])
def test_another_picture_of_the_same_name_is_not_skipped(suffix):
    for value in (50, 200):
        flat(f"in/a{suffix}", value)
        assert run("in -o out") == 0
    assert levels("out") == {f"a{suffix}": 50, f"a-2{suffix}": 200}
    flat(f"in/a{suffix}", 120)
    assert run("in -o out --overwrite") == 0 and level(f"out/a{suffix}") == 120


NAMES = st.sampled_from(["a.png", "a.bmp", "A.tga", "a-2.png", "a.bmp.png", "a.tif", "a.std.tif"])


@pytest.mark.filterwarnings("ignore:.*its output is")
@settings(max_examples=15)
@given(st.lists(st.lists(NAMES, min_size=1, max_size=3), min_size=2, max_size=4))
def test_whatever_is_added_or_changed_between_runs(tmp_path_factory, rounds):
    folder, values = tmp_path_factory.mktemp("runs"), iter(range(1, 255))
    for names in rounds:
        for name in names:
            flat(folder / "in" / name, next(values))
        jobs = plan_jobs([str(folder / "in")], str(folder / "out"))
        for job in jobs:
            for path in job.pending(False, [], False, "0" * 11):
                job.write(Stack(job.source), 1, path, False, "0" * 11)
        assert [level(job.output) for job in jobs] == [level(job.source) for job in jobs]


@pytest.mark.parametrize("flags", ["", "--overwrite"])
def test_a_folder_as_its_own_output_twice(flags, capsys):
    flat("ph/a.jpg", 50)
    assert run(f"ph -o ph --uncertainty {flags}") == 0
    before = everything()
    assert run(f"ph -o ph --uncertainty {flags}") == 0
    assert everything() == before and len(before) == 3 and "an earlier run wrote them" in capsys.readouterr().err


def test_pictures_that_replace_themselves_do_so_once_and_only_when_asked():
    flat("ph/a.jpg", 50)
    flat("ph/b.png", 90)
    assert run("ph -o ph") == 1 and len(everything()) == 2
    for _ in range(2):
        assert run("ph -o ph --overwrite") == 0 and read_picture("ph/b.png").pixels.shape == (1, 16, 16)


def test_the_error_bars_of_another_picture_are_not_kept(capsys):
    flat("in/a.png", 50)
    assert run("in -o out --uncertainty") == 0
    Path("out/a.png").unlink()
    flat("in/a.png", 200)
    assert run("in -o out --uncertainty") == 1 and "a.std.tif already exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "upscale a.png -o b.png --save-kernel a.png",
        "upscale a.png -o b.png --save-kernel in/../a.png",
        "upscale link.png -o b.png --save-kernel a.png",
        "upscale a.png -o b.png --save-degradation a.png",
        "upscale a.png -o b.png --kernel k.tif --save-kernel k.tif",
        "upscale a.png -o k.tif --kernel k.tif:1",
        "upscale a.png -o b.png --prior prior.pt --save-degradation prior.pt",
        "upscale a.png -o b.png --degradation d.json --save-degradation d.json",
        "upscale k.std.tif -o k.png --uncertainty",
        "upscale in/a.png a.png -o .",
        "fuse in/a.png in/b.png -o in/a.png",
        "fuse in -o in/b.png",
        "fuse in -o k.tif --kernel k.tif",
    ],
)
def test_not_even_overwrite_replaces_an_input(line, capsys):
    for name in ("a.png", "in/a.png", "in/b.png", "k.tif", "k.std.tif"):
        flat(name, 50)
    Path("link.png").symlink_to("a.png")
    Path("prior.pt").write_bytes((Path(__file__).parents[1] / "release" / "3c1d50e" / "prior.pt").read_bytes())
    assert run("a.png -o first.png --save-degradation d.json") == 0
    before = everything()
    assert main([*line.split(), "-qs", "2", "--overwrite"]) == 1
    assert "not even --overwrite" in capsys.readouterr().err and everything() == before


def test_any_option_that_names_a_file_is_guarded():
    flat("mask.png", 1)
    flat("old.png", 1)
    options = {"mask": "mask.png", "guides": [Path("mask.png"), "absent"], "scale": 2, "output": "old.png"}
    assert files_named(options, ["output"]) == [Path("mask.png")] * 2


@pytest.mark.parametrize("name", ["big.exr", "big.mp4", "big.jxl", "big.heic", "big.pfm", "big.h5", "big.pgn"])
def test_a_suffix_that_cannot_be_written_makes_no_folder(name, capsys):
    flat("a.png", 50)
    assert run(f"a.png -o {name}") == 1 and not Path(name).exists()
    assert "no image format that can be written" in capsys.readouterr().err
    assert run(f"a.png -o {name}/") == 0 and levels(name) == {"a.png": 50}


def test_a_folders_name_may_hold_a_dot():
    flat("a.png", 50)
    for name in ("x2.5", "out.v2", "2025.01.31"):
        assert run(f"a.png -o {name}") == 0 and levels(name) == {"a.png": 50}


def test_every_file_in_a_folder_is_done_or_counted(capsys):
    flat("in/a.dds", 50)
    flat("in/b.ico", 90)
    Path("in/c.qoi").write_bytes(b"qoif\0\0\0\2\0\0\0\2\3\0\xfe\x20\x20\x20\xc2" + bytes(7) + b"\1")
    Path("in/d.psd").write_bytes(b"8BPS\0\1" + bytes(6) + b"\0\1\0\0\0\2\0\0\0\2\0\x08\0\1" + bytes(14) + b"\x46" * 4)
    for name in ("e.dng", "f.exr", ".hidden"):
        Path("in", name).write_text("other")
    assert run("in -o out") == 0 and "skipped 2 files of other kinds (.dng, .exr)" in capsys.readouterr().err
    assert levels("out") == {"a.png": 50, "b.png": 90, "c.png": 32, "d.png": 70}


@pytest.fixture
def during_a_stack(monkeypatch):
    """Upscale a stack, call a function once the output is open, and give the exit status."""
    tifffile.imwrite("a.tif", np.zeros((5, 8, 8), "u2"))

    def start(event):
        to_array = Picture.to_array

        def interrupted(self):
            if list(Path().glob(".*.partial")):
                event()
            return to_array(self)

        monkeypatch.setattr(Picture, "to_array", interrupted)
        status = run("a.tif -o b.tif")
        assert list(everything()) == [Path("a.tif")]
        return status

    return start


def test_sigterm_leaves_no_partial_file(during_a_stack):
    def terminate():
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)

    assert during_a_stack(terminate) == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("empty", [np.empty, torch.empty, bytearray])
def test_a_lack_of_memory_names_the_file(during_a_stack, capsys, empty):
    assert during_a_stack(lambda: empty(2**58)) == 1
    assert "a.tif: there is not enough memory" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["b.tif", "b.png", "b.bmp", "b.npy", "b.fits"])
def test_a_write_that_falls_short_names_the_file_and_the_cause(name):
    resource = pytest.importorskip("resource")
    picture = Picture(torch.randint(0, 256, (1, 1200, 1200), dtype=torch.uint8))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(OSError, match=f"^{name} cannot be written: File too large$") as caught:
            write_picture(picture, name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG and not everything()


def test_output_in_a_code_page_that_lacks_a_sign(small, monkeypatch):
    small.save("é.png")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1251", write_through=True))
    assert run("é.png -o b.png --kernel auto") == 0 and Path("b.png").exists()
    assert written.getvalue().startswith(b"\\xe9.png: ") and b"\\xd7" in written.getvalue().split(b"about")[1]


@pytest.mark.parametrize("command", ["upscale", "fuse"])
def test_exif_can_be_stripped(small, command):
    exif = Image.Exif()
    exif[271] = "Acme"
    small.save("a.png", exif=exif)
    for name, flags in (("kept.jpg", []), ("bare.jpg", ["--strip-exif"])):
        assert main([command, "a.png", "-o", name, "-qs", "2", "--iterations", "1", *flags]) == 0
        assert (b"Acme" in Path(name).read_bytes()) == (not flags)


@pytest.mark.parametrize("output", [["--figure", "a=set/a.png"], ["--csv", "psf.csv"]])
def test_evaluate_never_overwrites_what_it_reads(small, tmp_path, monkeypatch, capsys, output):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set").mkdir()
    small.save("set/a.png")
    (tmp_path / "psf.csv").write_text("1,2,1\n2,4,2\n")
    assert main(["evaluate", "set", "-m", "bicubic", "--kernel", "psf.csv", "--overwrite", *output]) == 1
    assert "already exists as an input" in capsys.readouterr().err
