"""Real photographs: pairs as their data sets store them, and pictures that have no original."""

import math

import pytest
import torch
from PIL import Image
from test_evaluation import save

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Outputs, Protocol, Results, cases, evaluate, psnr
from torch_ebsr.evaluation.running.methods import bicubic


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scored(*arguments):
    assert main(["evaluate", *arguments, "--json", "scores.json", "--overwrite"]) == 0
    return Results.load("scores.json")


@pytest.mark.parametrize(
    ("large", "small", "scale"),
    [
        ("HR/Canon_00#_LR4.png", "LR/Canon_00#_LR4.png", 4),
        ("Canon/Test/4/Canon_00#_HR.png", "Canon/Test/4/Canon_00#_LR4.png", 4),
        ("Canon_00#_HR.png", "Canon_00#_LR4.png", 1),
        ("Test_x3/test_HR/sony_1#_x3.png", "Test_x3/test_LR/sony_1#_x1.png", 3),
        ("City100_iPhoneX/00#H.PNG", "City100_iPhoneX/00#L.PNG", 1),
        ("CroppedImages/chair_1#_mean.png", "CroppedImages/chair_1#_Real.png", 1),
        ("clean/#.png", "noisy/#.png", 1),
    ],
)
def test_pairs_are_read_as_they_come_and_tell_their_scale(photo, large, small, scale):
    expected = []
    for number, image in enumerate((photo, photo.flip(0))):
        shot = (255 * 0.9 * image[:, ::scale, ::scale]).round() / 255
        save(image, f"set/{large}".replace("#", str(number)))
        save(shot, f"set/{small}".replace("#", str(number)))
        convention = {"color": "rgb"} if scale == 1 else {"color": "rounded-luma"}
        expected.append(float(psnr(bicubic(shot[None], scale)[0], image, levels=255, **convention)))
    (row,) = scored("set", "-p", "real", "-m", "bicubic")
    assert row.scale == scale and [image.psnr for image in row.images] == pytest.approx(expected)


def test_each_camera_and_zoom_gets_a_row(photo):
    for camera in ("Canon", "Nikon"):
        for scale in (2, 4):
            save(photo, f"RealSR/{camera}/Test/{scale}/{camera}_001_HR.png")
            save(photo[:, ::scale, ::scale], f"RealSR/{camera}/Test/{scale}/{camera}_001_LR{scale}.png")
    rows = scored("RealSR", "-p", "real", "-m", "bicubic")
    assert [(row.dataset, row.scale) for row in rows] == [("Canon", 2), ("Canon", 4), ("Nikon", 2), ("Nikon", 4)]
    assert scored("RealSR/Canon/Test/2", "-p", "real", "-m", "bicubic")[0].dataset == "Canon/Test/2"
    with pytest.raises(ValueError, match="a folder for each camera"):
        evaluate("RealSR", "bicubic", protocol="real")


def test_pairs_of_one_size_are_reduced_for_a_larger_scale_and_never_taken_for_originals(photo, capsys):
    save(photo, "city/001H.png")
    save(photo.flip(2), "city/001L.png")
    (case,) = cases("city", Protocol.named("real", 3))
    assert case.reference[0].equal(photo) and case.small.equal(
        Protocol.named("bicubic", 3).degrade(photo[None].flip(3))
    )
    assert main(["evaluate", "city", "-m", "bicubic"]) == 1 and "protocol 'real'" in capsys.readouterr().err
    save(photo, "city/002L.png")
    with pytest.raises(ValueError, match=r"no original matches .*002L"):
        evaluate("city", "bicubic", protocol="real")


def test_a_common_word_alone_makes_no_pair(photo):
    for name in ("un_real", "golden_mean", "35L"):
        save(photo, f"set/{name}.png")
    assert len(evaluate("set", "bicubic", scale=2)[0].images) == 3


def test_inputs_that_are_taken_for_originals_get_a_message(photo):
    save(photo, "set/LR/X2/a.png")
    with pytest.warns(UserWarning, match="named like a folder of inputs"):
        evaluate("set/LR/X2", "bicubic", scale=2)
    save(photo, "marked/a_LR.png")
    with pytest.raises(ValueError, match=r"no originals.*protocol 'real'"):
        evaluate("marked", "bicubic", scale=2)


def test_pictures_with_no_original_are_scored_saved_and_drawn(photo, capsys):
    save(photo[:, :31, :40], "mine/a.png")
    command = ["mine", "-p", "real", "-s", "2", "-m", "nearest", "-m", "bicubic"]
    rows = scored(*command, "--save-images", "saved", "--figure", "a=a.png", "--against", "nearest")
    printed = capsys.readouterr()
    assert "without originals, by lr-psnr" in printed.err and "ssim" not in printed.out and "nan" not in printed.out
    assert math.isnan(rows[1].psnr) and 30 < rows[1].score("lr-psnr") < 60
    assert Image.open("saved/mine/real_x2/bicubic/a.png").size == (80, 62) and Image.open("a.png").width > 600
    with pytest.warns(UserWarning, match="without originals, by lr-psnr$"):
        (again,) = evaluate(
            "mine", {"bicubic": Outputs("saved")}, protocol="real", scale=2, metrics=["psnr", "lr-psnr"]
        )
    assert again.scores == rows[1].scores
    assert main(["evaluate", *command, "--metric", "psnr"]) == 1 and "no originals" in capsys.readouterr().err
    assert main(["evaluate", "mine", "-p", "real"]) == 1 and "needs a scale" in capsys.readouterr().err


def test_the_solver_has_no_true_kernel_but_may_be_given_one(photo):
    pairs = [(photo[:, :36, :36], torch.nn.functional.avg_pool2d(photo[:, :36, :36], 2))]
    (row,) = evaluate(pairs, "ebsr", protocol="real", kernel="box")
    assert (row.scale, row.settings["solver"]["kernel"]) == (2, "box")
    with pytest.raises(ValueError, match="no true kernel"):
        evaluate(pairs, "ebsr:true-kernel", protocol="real")


def test_the_method_photo_is_the_solver_for_photos(photo):
    solver = EBSRSolver.for_photos(2)
    named, direct = evaluate([photo[:, :48, :48]], ["photo", solver], scale=2)
    assert named.psnr == direct.psnr and named.settings["solver"] == solver.settings()


def test_bicubic_on_realsr(data):
    assert evaluate(data / "RealSR", "bicubic", protocol="real")[0].psnr == pytest.approx(27.21, abs=0.006)
