"""Caution about fine patterns under a kernel that is in doubt."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from skimage import data as samples

from torch_ebsr import Degradation, EBSRSolver
from torch_ebsr.degradation.blur import Blur
from torch_ebsr.evaluation import psnr
from torch_ebsr.inference.hedging import hedged
from torch_ebsr.observations import Observation
from torch_ebsr.operators.interpolation import interpolate
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.reduction import reduction


def doubting(caution, noise_std=0.002):
    stated = Degradation.of(2, "box", noise_std=noise_std)
    return EBSRSolver(degradation=replace(stated, blur=Blur("box", caution=caution)))


def test_a_fine_pattern_is_interpolated_and_an_edge_is_not():
    columns = torch.arange(96.0).expand(1, 1, 48, 96)
    image = (60 * (1.4 * columns).cos()).where(columns < 40, 80 * (columns > 72))
    operator = reduction(place_kernel("gaussian:0.9", 2), "symmetric", image[..., ::2, ::2])
    observation = Observation(operator(image), operator, torch.ones(1, 1, 1, 1), torch.ones(1, 1, 1, 1))
    result, plain = hedged(image, observation, torch.ones(())), interpolate(operator(image), operator.taps)
    from_plain, from_solved = ((result - other)[0, 0, 24].abs() for other in (plain, image))
    assert from_plain[8:30].max() < from_solved[8:30].max() / 3
    assert from_solved[60:].max() < from_plain[60:].max()


def test_only_the_images_whose_kernel_is_in_doubt_are_hedged(photo):
    small = EBSRSolver(2, "box").degrade(photo)
    sure, unsure = doubting((0, 1))(torch.stack([small, small]))
    torch.testing.assert_close(sure, doubting((0,))(small))
    torch.testing.assert_close(unsure, doubting((1,))(small))
    assert psnr(sure, photo) > psnr(unsure, photo) + 0.1


def test_the_noise_stays_away():
    noisy = 0.5 + 0.1 * torch.randn(1, 40, 40)
    sure, unsure = (doubting((doubt,), 0.1)(noisy).std() for doubt in (0, 1))
    assert unsure <= sure < 0.03


@pytest.mark.parametrize("caution", [-0.1, 2, float("nan")])
def test_caution_is_a_share(caution):
    with pytest.raises(ValueError, match="from 0 to 1"):
        Blur(caution=(caution,))


def test_a_little_caution_costs_nothing_on_bicubic_input_and_helps_on_sharpened_input():
    sharp = torch.from_numpy(samples.camera()[60:316, 120:376])[None] / 255
    small = EBSRSolver(2).degrade(sharp)
    sharpened = small + 0.4 * (small - F.avg_pool2d(F.pad(small, (1, 1, 1, 1), "replicate"), 3, 1))
    assert 0 < EBSRSolver(2).inspect(small).blur.caution[0] < 0.2
    assert EBSRSolver(2, "bicubic").inspect(small).blur.caution == (0,)
    clean, other = (
        psnr(EBSRSolver(2)(y), sharp) - psnr(EBSRSolver(2, "bicubic")(y), sharp) for y in (small, sharpened)
    )
    assert clean > -0.03 and other > 0.03


def test_texture_under_noise_is_not_smoothed_away():
    sharp = torch.from_numpy(samples.gravel()[:192, :192])[None] / 255
    noisy = EBSRSolver(4).degrade(sharp) + 0.04 * torch.randn(1, 48, 48)
    found = EBSRSolver(4).inspect(noisy)
    plain = replace(found, blur=replace(found.blur, caution=(0,)))
    assert psnr(EBSRSolver(4)(noisy), sharp) > psnr(EBSRSolver(degradation=plain)(noisy), sharp) + 0.02
