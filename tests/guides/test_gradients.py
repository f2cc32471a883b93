"""Gradients for a kernel and for a guide, against finite differences."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import gradcheck

from torch_ebsr import EBSRSolver, MultiFrameSolver
from torch_ebsr.operators import BlurDecimate
from torch_ebsr.operators.grid import Grid

FINISHED = {"differentiable": True, "noise_std": 0.03, "iterations": 2, "cg_steps": 400, "cg_tolerance": 1e-12}
TOLERANCES = {"atol": 1e-8, "rtol": 1e-3, "fast_mode": True}


def projection(image):
    """One number, so that a failure is explained by one backward solve and not by one for each pixel."""
    return (image * torch.arange(image.numel()).view(image.shape).sin()).sum()


@pytest.fixture
def kernel():
    return (0.2 + torch.rand(3, 4, dtype=torch.float64)).requires_grad_()


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from([4, 6, 8, 12, 16]), st.sampled_from(["center", "corner"]))
def test_a_tracked_kernel_lies_where_any_other_does(height, width, side, align):
    kernel, grid = (
        torch.tensor(np.random.default_rng(side).random((1, height, width))),
        Grid((4, 4), (side, side), align),
    )
    image = torch.rand(1, 1, *grid.solved_size, dtype=torch.float64)
    torch.testing.assert_close(BlurDecimate(grid.place_tracked(kernel))(image), BlurDecimate(grid.place(kernel))(image))


@pytest.mark.parametrize(
    ("scale", "channels", "options"),
    [
        (2, 1, {}),
        (2, 3, {"prior": "adaptive", "align": "corner"}),
        (1.5, 3, {"prior": "adaptive2", "color": "all", "boundary": "open"}),
    ],
)
def test_the_solvers_gradient_for_the_kernel(photo, kernel, scale, channels, options):
    solver, small = EBSRSolver(scale, **FINISHED, **options), photo[:channels, 30:36, 30:36].double()
    assert gradcheck(lambda kernel: projection(solver(small, kernel)), kernel, **TOLERANCES)


def test_the_gradient_of_degrade_also_where_the_kernel_is_zero(photo):
    kernels = nn.functional.pad(torch.rand(2, 2, 2, dtype=torch.float64), (1, 0, 0, 1)).requires_grad_()
    solver = EBSRSolver(2, differentiable=True)
    assert gradcheck(lambda kernels: solver.degrade(photo[:2, None, :6, :6].double(), kernels), kernels)


def test_the_gradient_through_a_guide(photo, kernel):
    network = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.PixelShuffle(2)).double()
    solver, small = EBSRSolver(2, guide=network, **FINISHED), photo[:1, 30:36, 30:36].double()
    inputs = (kernel, network[0].weight)
    assert gradcheck(lambda kernel, _: projection(solver(small, kernel)), inputs, **TOLERANCES)


@pytest.mark.parametrize(("kind", "options"), [(EBSRSolver, {"jpeg": 70, "color": "all"}), (MultiFrameSolver, {})])
def test_a_modules_own_kernel_can_be_trained(photo, kind, options):
    true, width = EBSRSolver(2, "gaussian:1.5:8"), torch.tensor(0.7, requires_grad=True)
    small = torch.stack([true.degrade(photo.roll(shift, -1)) for shift in (1, 0)])
    profile = (-0.5 * ((torch.arange(8) - 3.5) / width) ** 2).exp()
    solver = kind(2, profile.outer(profile), differentiable=True, iterations=3, **options)
    (solver(small if kind is MultiFrameSolver else small[1]) - photo).square().mean().backward()
    assert width.grad < 0
