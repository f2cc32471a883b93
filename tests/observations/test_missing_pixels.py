import dense
import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr


def test_the_result_is_the_dense_posterior_of_the_valid_pixels(grey):
    solver = EBSRSolver(2, torch.ones(2, 2), iterations=3, cg_steps=900, cg_tolerance=1e-13, noise_std=0.01)
    small, mask = solver.degrade(grey[:, :12, :14].double()), torch.rand(6, 7) > 0.3
    solution, kept = solver.solve(small, mask=mask), mask.flatten().numpy()
    blur = dense.blur_matrix((12, 14), np.ones((2, 2)), 2, "center", "symmetric")[kept] / 0.01
    filters = dense.filter_matrix((12, 14), solver.prior.matching(small).filters.numpy(), "symmetric")
    precision = blur.T @ blur + filters.T @ (filters / solution.variances.numpy().reshape(-1, 1))
    expected = np.linalg.solve(precision, blur.T @ small.numpy().ravel()[kept] / 0.01)
    np.testing.assert_allclose(solution.image.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"color": "all", "tile": 40}, {"jpeg": 95}, {"prior": "adaptive"}, {"prior": "adaptive2"}]
)
def test_missing_values_are_ignored_and_filled(photo, backend, options):
    solver = EBSRSolver(2, backend=backend, **options)
    small, mask = solver.degrade(photo), torch.rand(36, 36) > 0.1
    result = solver(small.where(mask, torch.nan), mask=mask)
    assert result.equal(solver(small.where(mask, -9999), mask=mask))
    assert psnr(result, photo) > psnr(solver.interpolate(small), photo)


def test_a_hole_leaves_distant_pixels_alone_and_is_less_certain(grey):
    solver, mask = EBSRSolver(2), torch.ones(72, 72, dtype=torch.bool)
    mask[8:16, 8:16] = False
    assert (solver(grey, mask=mask) - solver(grey))[:, 48:].std() < 0.1 / 255
    holed, whole = (solver.posterior_std(grey, 4, mask=given)[:, 18:30, 18:30].mean() for given in (mask, None))
    assert holed > 1.3 * whole


@pytest.mark.parametrize("level", [0, 8])
def test_holes_do_not_pass_for_noise(astronaut, level):
    solver = EBSRSolver(2)
    small = solver.degrade(astronaut[:1]) + level / 255 * torch.randn(120, 120)
    estimate = solver.inspect(small, mask=torch.rand(120, 120) > 0.1).noise_std
    assert float(estimate) * 255 == pytest.approx(level, abs=1.5)


def test_an_image_with_no_valid_pixel_is_finite():
    assert EBSRSolver(2)(torch.full((3, 9, 9), torch.nan), mask=torch.zeros(9, 9)).isfinite().all()


@pytest.mark.parametrize(
    ("mask", "message"), [(torch.ones(7, 8), r"\(7, 8\)"), (torch.rand(8, 8), "true and false"), ([1], "torch.Tensor")]
)
def test_bad_masks(mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EBSRSolver(2)(torch.rand(1, 8, 8), mask=mask)


@pytest.mark.parametrize("prior", ["foe", "adaptive2"])
def test_a_large_hole_ends_near_its_finished_solve_and_leaves_its_batch_mates_alone(astronaut, prior):
    sharp, masks = astronaut[:, 40:136, 70:166].expand(2, -1, -1, -1), torch.ones(2, 1, 96, 96, dtype=torch.bool)
    masks[0, :, 21:69, 27:75] = False
    solver, finished = (EBSRSolver(1, "none", prior=prior, cg_steps=steps) for steps in (None, 1000))
    result = solver(sharp, mask=masks)
    assert 255 * (result[0] - finished(sharp[0], mask=masks[0]))[:, ~masks[0, 0]].square().mean().sqrt() < 0.5
    assert result[1].equal(solver(sharp[1], mask=masks[1]))
