"""The command line and Python take one path, and so give the same images."""

import numpy as np
import pytest
import tifffile
import torch

from torch_ebsr import Degradation, EBSRSolver, MultiFrameSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Protocol
from torch_ebsr.files import Picture, read_picture, write_picture
from torch_ebsr.priors.store import BEST_PRIOR
from torch_ebsr.utils.distributed import choose_device


def run(*arguments):
    prior = [] if "--photo" in arguments else ["--prior", "foe"]
    assert main([*map(str, arguments), "--quiet", *prior]) == 0


def saved(pixels, name):
    if name.endswith(".jpg"):
        Picture(pixels).to_pil().save(name, quality=60)
    else:
        write_picture(Picture(pixels), name)
    return read_picture(name)


def single(pixels, name, flags, solver):
    picture = saved(pixels, name)
    return ["upscale", name, *flags.split()], solver(picture.pixels, jpeg=picture.compression)


def shaken(sharp):
    return EBSRSolver(1, torch.eye(5)).degrade(sharp[1:2])


def stack(sharp):
    page = shaken(sharp)[0].numpy()
    tifffile.imwrite("a.tif", np.stack([page, page]), photometric="minisblack")
    flags = ["--scale", "1", "--kernel", "auto:motion:9"]
    return ["upscale", "a.tif", *flags], EBSRSolver(1, "auto:motion:9")(torch.tensor(page).expand(2, 1, -1, -1))


def masked(sharp):
    values, mask = sharp[:1].float(), torch.rand(1, 72, 72) > 0.1
    values = (values - values[mask].min()) / (values[mask].max() - values[mask].min())
    np.save("a.npy", values.where(mask, torch.nan)[0].numpy())
    return ["upscale", "a.npy", "--scale", "2", "--fill-missing"], EBSRSolver(2)(values, mask=mask)


def burst(sharp):
    frames = (255 * Protocol.named("burst", 2, frames=3).burst(sharp[None] / 255)[0][0]).round().byte()
    pictures = [saved(frame, f"{number}.jpg") for number, frame in enumerate(frames)]
    solver = MultiFrameSolver(2, "auto", jpeg=pictures[1].compression)
    flags = ["--scale", "2", "--kernel", "auto"]
    return ["fuse", "0.jpg", "1.jpg", "2.jpg", *flags], solver([picture.pixels for picture in pictures])


CASES = {
    "known": lambda x: single(
        x, "a.png", "-s 2 --kernel gaussian:1 --align corner", EBSRSolver(2, "gaussian:1", align="corner")
    ),
    "smooth": lambda x: single(x, "a.png", "-s 1.5 --kernel auto", EBSRSolver(1.5, "auto")),
    "shake": lambda x: single(shaken(x), "a.png", "-s 1 --kernel auto:motion:9", EBSRSolver(1, "auto:motion:9")),
    "jpeg": lambda x: single(x, "a.jpg", "-s 2", EBSRSolver(2)),
    "photo": lambda x: single(x[:, :40, :40], "a.jpg", "-s 2 --photo", EBSRSolver.for_photos(2)),
    "mask": masked,
    "stack": stack,
    "burst": burst,
}


@pytest.mark.parametrize("case", CASES)
def test_the_images_are_the_same_and_a_saved_degradation_repeats_them(case, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, expected = CASES[case]((255 * photo).round().byte())
    run(*command, "-o", "first.tif", "--save-degradation", "found.json")
    kept = [part for part in command if part.endswith(("png", "jpg", "tif", "npy", "--photo", "--fill-missing"))]
    run(command[0], *kept, "-o", "again.tif", "--degradation", "found.json")
    first = tifffile.imread("first.tif")
    np.testing.assert_array_equal(tifffile.imread("again.tif"), first)
    np.testing.assert_allclose(first, expected.movedim(-3, -1).squeeze(-1), atol=1e-5)


@pytest.mark.parametrize(("command", "kind"), [("upscale", EBSRSolver), ("fuse", MultiFrameSolver)])
def test_the_default_is_the_best_prior_and_all_else_is_left_out(command, kind, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = saved((255 * photo[:, :24, :24]).byte(), "a.png").pixels
    assert main([command, "a.png", "-o", "b.png", "-qs", "2"]) == 0
    assert read_picture("b.png").pixels.equal(kind(2, prior=BEST_PRIOR)(pixels if command == "upscale" else [pixels]))


def test_mps_is_a_device_where_torch_has_it(monkeypatch, capsys):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("mps") == torch.device("mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert main(["upscale", "a.png", "-o", "b.png", "-s", "2", "--device", "mps"]) == 1
    assert "torch finds none" in capsys.readouterr().err


def test_one_calibration_serves_a_folder_of_other_sizes_and_depths(photo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pixels = (255 * photo).round().byte()
    saved(pixels, "one.png")
    run("upscale", "one.png", "-o", "big.png", "-s", 2, "--noise-std", 6, "--save-degradation", "camera.json")
    other = saved(pixels[:, :30, :40].clone(), "in/a.png").pixels
    other[:, 0, :2] = torch.tensor([0, 255])
    tifffile.imwrite("in/b.tif", 257 * other.permute(1, 2, 0).numpy().astype(np.uint16))
    run("upscale", "in", "-o", "out", "--degradation", "camera.json")
    solver = EBSRSolver(degradation=Degradation.load("camera.json"))
    assert read_picture("out/a.png").pixels.equal(solver(read_picture("in/a.png").pixels))
    np.testing.assert_allclose(read_picture("out/b.tif").pixels.numpy() / 257, solver(other), atol=0.6)
    assert main(["upscale", "one.png", "-o", "x.png", "-s", "3", "--degradation", "camera.json"]) == 1
    assert "is for scale 2" in capsys.readouterr().err
