import pytest
import torch
from systems import solve_on

from torch_ebsr import EBSRSolver
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.priors.base import dct_filters


def first_steps(name, size, boundary="symmetric"):
    torch.manual_seed(0)
    precision, variances = torch.rand(2, 1, *size) + 0.5, (6 * torch.rand(2, 8, 2 * size[0], 2 * size[1])).exp()
    operator, stopping = Reduction(place_kernel(torch.rand(2, 4, 5), 2), boundary, precision), Stopping(3, 0, True)
    return solve_on(name, operator, torch.randn(2, 2, *size), precision, dct_filters(), variances, stopping).image


@pytest.mark.parametrize("boundary", ["symmetric", "circular"])
@pytest.mark.parametrize("size", [(1, 1), (7, 1), (1, 15), (9, 16)])
def test_every_backend_has_the_same_preconditioner(size, boundary):
    plain, *others = (first_steps(name, size, boundary) for name in ("torch", "fused", "accelerator"))
    torch.testing.assert_close(others, [plain, plain], atol=2e-3, rtol=0)


@pytest.mark.parametrize("size", [(60, 150), (2, 9000)])
def test_the_threads_do_not_change_it(size):
    before, results = torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append(first_steps("fused", size))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("scale", "kernel"), [(4, "gaussian:3.2"), (2, "gaussian:2"), (4, "bicubic")])
def test_the_default_is_near_finished_solves(astronaut, scale, kernel):
    solver, finished = (EBSRSolver(scale, kernel, prior="adaptive2", cg_steps=steps) for steps in (None, 300))
    small = (255 * solver.degrade(astronaut[:1, 20:116, 60:156])).round() / 255
    assert 255 * (solver(small) - finished(small)).square().mean().sqrt() < 0.5


def test_a_stated_tolerance_is_honoured(grey):
    small = EBSRSolver(2).degrade(grey)

    def steps(tolerance):
        solution = EBSRSolver(2, prior="adaptive2", noise_std=0.01, cg_tolerance=tolerance).solve(small)
        return sum(int(iteration.cg_steps) for iteration in solution.history)

    assert steps(1e-2) < steps(None) < steps(7e-4) < steps(3e-4) < steps(1e-4)
