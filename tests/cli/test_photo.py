"""Estimated kernels and `--photo`."""

import re

import numpy as np
import pytest
import tifffile
import torch
from commands import enlarged

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import Picture, read_kernel, read_picture


@pytest.fixture
def soft(astronaut):
    """(3, 64, 64) uint8, blurred and reduced by 2."""
    return EBSRSolver(2, "gaussian:1.6").degrade((255 * astronaut[:, 30:158, 50:178]).round().byte())


@pytest.mark.parametrize("name", ["a.jpg", "resaved.png"])
def test_photo_is_the_preset_and_says_what_it_found(soft, tmp_path, capsys, name):
    Picture(soft).to_pil().save(tmp_path / "a.jpg", quality=60)
    picture = read_picture(tmp_path / "a.jpg")
    picture.to_pil().save(tmp_path / "resaved.png")
    result = read_picture(enlarged(tmp_path / name, "--photo", to="b.png")).pixels
    jpeg = picture.compression if name == "a.jpg" else "auto"
    expected = EBSRSolver.for_photos(2, jpeg=jpeg).solve(picture.pixels)
    assert psnr(result, expected.image) > 55
    line, _ = capsys.readouterr().out.splitlines()
    words = r"[a-z ,]+ \(kernel about (.*)×(.*) pixels wide\), JPEG quality 60, 4:2:0, \D*([\d.]+).*"
    found = re.fullmatch(rf".*{name}: {words}", line)
    widths = [1 / float(expected.kernel.sum(axis).max()) for axis in (0, 1)]
    assert list(map(float, found.groups())) == pytest.approx([*widths, float(expected.noise_std)], abs=0.06)


def test_each_flag_overrides_photo_even_with_its_default(small, tmp_path, capsys):
    small.save(tmp_path / "a.jpg", quality=50)
    flags = "--kernel bicubic --boundary symmetric --jpeg off --prior foe --color luma --noise-std 3"
    result = read_picture(enlarged(tmp_path / "a.jpg", "--photo", *flags.split(), to="b.png")).pixels
    assert result.equal(
        EBSRSolver(2, "bicubic", jpeg=None, color="luma", noise_std=3)(read_picture(tmp_path / "a.jpg").pixels)
    )
    assert "no JPEG compression, noise 3\n" in capsys.readouterr().out


def test_a_stack_shares_one_kernel_that_is_estimated_once(soft, tmp_path, monkeypatch):
    stack = torch.stack([torch.full_like(soft[0], 9), soft[1], soft[1] // 2]).numpy().astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack")
    expected = EBSRSolver(2, "auto").inspect(torch.tensor((stack[1:2] - stack.min()) / np.ptp(stack)).float()).kernel
    kernels, forward = [], EBSRSolver.forward
    monkeypatch.setattr(
        EBSRSolver,
        "forward",
        lambda *arguments, **given: kernels.append(given["degradation"].kernel) or forward(*arguments, **given),
    )
    first = tifffile.imread(enlarged(tmp_path / "a.tif", "--kernel", "auto", "--save-kernel", tmp_path / "k.mat"))
    torch.testing.assert_close(kernels, [expected.double()] * 3, check_dtype=False)
    np.testing.assert_allclose(read_kernel(tmp_path / "k.mat"), expected, atol=1e-6)
    monkeypatch.undo()
    again = tifffile.imread(enlarged(tmp_path / "a.tif", "--kernel", tmp_path / "k.mat", to="b.tif"))
    np.testing.assert_allclose(again, first, atol=1)


def test_camera_shake_is_estimated_and_drawn(astronaut, tmp_path):
    shaken = EBSRSolver(1, torch.ones(1, 5)).degrade((255 * astronaut[1:2, 30:126, 60:156]).round().byte())
    Picture(shaken).to_pil().save(tmp_path / "a.png")
    enlarged(tmp_path / "a.png", "--scale", "1", "--kernel", "auto:motion:9", "--save-kernel", tmp_path / "k.png")
    kernel = read_kernel(tmp_path / "k.png")
    assert max(kernel.shape) <= 9 and kernel.sum(1).max() > 2 * kernel.sum(0).max()
