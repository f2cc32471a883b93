"""Caution about fine patterns under a kernel that is in doubt."""

from dataclasses import replace

import torch

from torch_ebsr import Degradation, EBSRSolver
from torch_ebsr.degradation.blur import Blur
from torch_ebsr.evaluation import psnr
from torch_ebsr.inference.hedging import hedged
from torch_ebsr.operators.interpolation import interpolate
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.reduction import reduction


def doubting(doubts, noise_std=0.002):
    stated = Degradation.of(2, "box", noise_std=noise_std)
    return EBSRSolver(degradation=replace(stated, blur=Blur(["box"] * len(doubts), doubts=doubts)))


def test_a_fine_pattern_is_interpolated_and_an_edge_is_not():
    columns = torch.arange(96.0).expand(1, 1, 48, 96)
    image = (60 * (1.4 * columns).cos()).where(columns < 40, 80 * (columns > 72))
    operator = reduction(place_kernel("gaussian:0.9", 2), "symmetric", image[..., ::2, ::2])
    result, plain = hedged(image, operator), interpolate(operator(image), operator.taps)
    from_plain, from_solved = ((result - other)[0, 0, 24].abs() for other in (plain, image))
    assert from_plain[8:30].max() < from_solved[8:30].max() / 3
    assert from_solved[60:].max() < from_plain[60:].max()


def test_only_the_images_whose_kernel_is_in_doubt_are_hedged(photo):
    small = EBSRSolver(2, "box").degrade(photo)
    sure, unsure = doubting((0, 0.1))(torch.stack([small, small]))
    torch.testing.assert_close(sure, doubting((0,))(small))
    torch.testing.assert_close(unsure, doubting((0.1,))(small))
    assert psnr(sure, photo) > psnr(unsure, photo) + 0.1


def test_the_noise_stays_away():
    noisy = 0.5 + 0.1 * torch.randn(1, 40, 40)
    sure, unsure = (doubting((doubt,), 0.1)(noisy).std() for doubt in (0, 1))
    assert unsure <= sure < 0.03
