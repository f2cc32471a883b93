"""Data sets as they are shipped, and the pairing of files by their names."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_evaluation import save

from torch_ebsr.cli import main
from torch_ebsr.evaluation import ImageFolder, evaluate
from torch_ebsr.evaluation.sets.pairing import partners


@pytest.fixture
def pairs(tmp_path, grey):
    """Creates files, and returns the pairs that `ImageFolder` finds among them at ×4."""

    def find(files, folder="", lr=None, **options):
        for name in files:
            save(grey[:, :4, :4], tmp_path / name)
        found = ImageFolder(tmp_path / folder, 4, lr and tmp_path / lr, **options)
        paths = zip(found.originals, found.inputs, strict=True)
        return [tuple(path.relative_to(tmp_path).as_posix() for path in pair) for pair in paths]

    return find


@pytest.mark.parametrize(
    "files",
    [
        ("HR/a.png", "LR_bicubic/X4/ax4.png", "LR_bicubic/X2/ax2.png", "LR_unknown/X4/ax4.png"),
        ("GTmod12/a.png", "LRbicx4/a.png", "LRbicx2/a.png", "original/a.png"),
        ("DIV2K_valid_HR/0801.png", "DIV2K_valid_LR_bicubic/X4/0801x4.png"),
        ("HR/x4/a_HR_x4.png", "LRBI/x4/a_LRBI_x4.png", "HR/x2/a_HR_x2.png", "LRBD/x4/a_LRBD_x4.png"),
        ("image_SRF_4/i_1_SRF_4_HR.png", "image_SRF_4/i_1_SRF_4_LR.png", "image_SRF_2/i_1_SRF_2_HR.png"),
    ],
)
def test_a_data_sets_own_folder_gives_the_pairs_for_the_scale(pairs, files):
    assert pairs(files) == [files[:2]]


def test_shipped_inputs_serve_only_their_own_protocol_and_scale(tmp_path, photo):
    save(photo, tmp_path / "HR" / "a.png")
    save(0 * photo[:, :18, :18], tmp_path / "LR_bicubic" / "X4" / "ax4.png")
    assert evaluate(tmp_path, "bicubic", scale=4)[0].psnr < 10
    for options in ({"scale": 3}, {"scale": 4, "protocol": "bd"}, {"scale": 4, "kernel": "box"}):
        assert (
            evaluate(tmp_path, "bicubic", **options)[0].psnr == evaluate(tmp_path / "HR", "bicubic", **options)[0].psnr
        )


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        [("baby.png", "baby_bicLRx4.png"), ("bird.png", "bird_bicLRx4.png")],
        [("img_10_gt.png", "im_10.png"), ("img_1_gt.png", "im_1.png")],
        [("0801.png", "0801x4m.png"), ("0802.png", "0802x4m.png")],
        [("a.png", "a_x4.png"), ("a_b.png", "a_b_x4.png")],
    ],
)
def test_names_are_paired_where_one_reading_fits(pairs, names, apart):
    expected = [(f"hr/{large}", f"{'lr' if apart else 'hr'}/{small}") for large, small in names]
    assert pairs([name for pair in expected for name in pair], "hr", "lr" if apart else None) == expected


def test_two_readings_need_a_pattern(pairs, tmp_path, photo, capsys):
    with pytest.raises(ValueError, match=r"several: 0801x4d.png, 0801x4m.png. A pattern"):
        pairs(["hr/0801.png", "lr/0801x4m.png", "lr/0801x4d.png"], "hr", "lr")
    assert pairs([], "hr", "lr", lr_pattern="{name}x{scale}m") == [("hr/0801.png", "lr/0801x4m.png")]
    with pytest.raises(ValueError, match=r"needs \{name} or \{number}, got .x4m."):
        pairs([], "hr", "lr", lr_pattern="x4m")
    save(photo, tmp_path / "one" / "[a].png")
    save(photo[:, ::4, ::4], tmp_path / "one" / "small_[a].png")
    assert main(["evaluate", str(tmp_path / "one"), "-s", "4", "--lr-pattern", "small_{name}.*", "--per-image"]) == 0
    printed = capsys.readouterr().out
    assert "one/[a]" in printed and "small" not in printed


def test_numbers_do_not_pair_unrelated_names(pairs):
    with pytest.raises(ValueError, match=r"cat1\.png needs one"):
        pairs(["hr/cat1.png", "hr/dog2.png", "lr/bird1.png", "lr/fish2.png"], "hr", "lr")


@given(
    st.sets(st.integers(1, 120), min_size=2, max_size=30),
    st.sampled_from(["", "x4", "x4_SwinIR", "_SwinIR", "_x4_SR", "_4x-UltraSharp", "_64x64", " (1)"]),
)
def test_a_name_never_takes_the_file_of_a_longer_one(numbers, ending):
    missing, *present = names = [f"img{number}" for number in sorted(numbers)]
    files = [Path(f"{name}{ending}.png") for name in [*present, f"{missing}000"]] + [Path(f"{missing}x2_SwinIR.png")]
    assert partners(names, files, 4) == {name: [Path(f"{name}{ending}.png")] for name in present}
