import pickle

import dense
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.restoration import richardson_lucy

from torch_ebsr import EBSRSolver, MultiFrameSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.observations.stack import FIRST_VARIANCE
from torch_ebsr.operators import BlurDecimate, LinearOperator
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.priors import PRIOR_NAMES

EXACT = {"iterations": 2, "cg_steps": 200, "cg_tolerance": 1e-12}
# Luma and the two chroma axes, written out independently.
PLANES = np.array([[1 / 3, 1 / 3, 1 / 3], [6**-0.5, 0, -(6**-0.5)], [18**-0.5, -2 * 18**-0.5, 18**-0.5]])


def of_matrix(matrix, shape):
    def forward(x):
        return x.flatten(1).to(matrix.dtype) @ matrix.T

    return LinearOperator(forward, lambda y: (y @ matrix.conj()).view(-1, *shape), shape)


def random_problem(photo, shape, dtype=torch.float64, share=0.6):
    x = photo[: int(np.prod(shape[:-2])), 30 : 30 + shape[-2], 30 : 30 + shape[-1]].double().reshape(1, *shape)
    matrix = torch.randn(round(share * x.numel()), x.numel(), dtype=dtype) / x.numel() ** 0.5
    operator = of_matrix(matrix, shape)
    return x, matrix, operator, operator(x) + 0.01 * torch.randn(1, len(matrix), dtype=dtype)


def dense_precision(solver, solution, matrix, shape):
    filters = dense.filter_matrix(shape[-2:], solver.prior.matching(solution.image).filters.numpy(), "symmetric")
    variances = solution.variances[0].numpy()
    mixing = PLANES if shape == (3, *shape[-2:]) else np.eye(len(variances))
    bank = np.kron(mixing, filters)
    return (matrix.conj().T @ matrix).real.numpy() / 0.01**2 + bank.T @ (bank / variances.reshape(-1, 1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(7, 8), (3, 6, 7), (2, 6, 5), (1, 2, 5, 6)])
def test_the_result_is_the_dense_posterior_mean(photo, shape, dtype):
    _, matrix, operator, y = random_problem(photo, shape, dtype)
    solver = EBSRSolver(operator=operator, noise_std=0.01, **EXACT)
    solution = solver.solve(y)
    expected = np.linalg.solve(dense_precision(solver, solution, matrix, shape), operator.adjoint(y).ravel() / 0.01**2)
    assert solution.image.shape == (1, *shape)
    np.testing.assert_allclose(solution.image.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(1, 6, 7), (3, 4, 5)])
def test_error_bars_and_samples_have_the_dense_covariance(photo, shape):
    _, matrix, operator, y = random_problem(photo, shape, share=2.2)
    matrix[:, :] = matrix * (torch.arange(len(matrix)) % 4 == 0)[:, None]
    solver = EBSRSolver(operator=operator, noise_std=0.01, **EXACT)
    expected = np.linalg.inv(dense_precision(solver, solver.solve(y), matrix, shape)).diagonal() ** 0.5
    np.testing.assert_allclose(solver.posterior_std(y, 150, calibrated=False).ravel(), expected, rtol=0.22)
    np.testing.assert_allclose(solver.sample(y, 150, calibrated=False).std(0).ravel(), expected, rtol=0.22)
    assert solver.posterior_std(y, 2).isfinite().all()


@pytest.mark.parametrize(("scale", "channels"), [(2, 1), (4, 1), (3, 3)])
def test_a_wrapped_blur_scores_as_the_built_in_one(photo, scale, channels):
    blur, sharp = BlurDecimate(place_kernel("bicubic", scale)), photo[None, :channels]
    small = (255 * blur(sharp)).round() / 255
    built_in = EBSRSolver(scale, "bicubic", prior="adaptive2", color="all")(small)
    wrapped = EBSRSolver(operator=LinearOperator(blur, blur.adjoint, sharp.shape[1:]), prior="adaptive2")(small)
    assert psnr(wrapped, sharp) > psnr(built_in, sharp) - 0.1


@settings(max_examples=5)
@given(st.floats(-6, 6))
def test_the_operators_norm_does_not_matter(astronaut, exponent):
    torch.manual_seed(0)
    _, matrix, operator, y = random_problem(astronaut, (1, 12, 12))
    scaled = EBSRSolver(operator=of_matrix(matrix * 10**exponent, (1, 12, 12)), noise_std=0.01 * 10**exponent)
    torch.testing.assert_close(scaled(y * 10**exponent), EBSRSolver(operator=operator, noise_std=0.01)(y))


@pytest.mark.parametrize("prior", PRIOR_NAMES)
def test_every_prior_beats_least_squares_and_batch_mates_change_nothing(photo, prior):
    x, matrix, operator, y = random_problem(photo, (3, 12, 12), share=0.3)
    solver = EBSRSolver(operator=operator, prior=prior, iterations=3)
    both = solver(torch.cat([y, 0.3 * y]), noise_std=[0.01, 0.05])
    assert psnr(both[:1], x) > psnr((y @ torch.linalg.pinv(matrix).T).view_as(x), x) + 10
    torch.testing.assert_close(both[:1], solver(y, noise_std=0.01), atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 6, 6)])
def test_bounds_are_solved_for_and_not_only_clamped(shape):
    x = (torch.arange(shape[2]) > 2).double().expand(1, *shape)
    operator = of_matrix(torch.randn(x.numel() // 4, x.numel(), dtype=torch.float64), shape)
    free, bounded = (EBSRSolver(operator=operator, noise_std=0.02, bounds=b)(operator(x)) for b in (None, (0, 1)))
    assert 0 <= bounded.min() <= bounded.max() <= 1 and psnr(bounded, x) > psnr(free.clamp(0, 1), x)


@pytest.mark.parametrize("shape", [(1, 4, 5), (3, 4, 4)])
def test_gradients_reach_the_data_and_the_operators_parameters(photo, shape):
    _, matrix, _, y = random_problem(photo, shape, torch.complex128, 0.25)
    probe = torch.randn(shape, dtype=torch.float64)

    def solve(y, weights):
        operator = of_matrix(matrix * weights[:, None], shape)
        solver = EBSRSolver(operator=operator, noise_std=0.01, differentiable=True, **EXACT | {"iterations": 1})
        return (solver(y) * probe).sum()

    weights = torch.ones(len(matrix), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, (y.requires_grad_(), weights), atol=1e-4, fast_mode=True)


def test_an_operator_written_in_scipy_deblurs_a_stack_better_than_richardson_lucy(astronaut):
    stack = torch.stack([astronaut[1, 70 + z : 102 + z, 90:122] for z in range(6)])[None].double()

    def blur(x):
        return torch.from_numpy(ndimage.gaussian_filter(x.numpy(), (0, 0.8, 1.2, 1.2), truncate=2.5))

    y = (blur(stack) + 0.01 * torch.randn_like(stack)).requires_grad_()
    result = EBSRSolver(operator=LinearOperator(blur, blur, (6, 32, 32)), prior="adaptive2", differentiable=True)(y)
    assert torch.autograd.grad(result.sum(), y)[0].abs().sum() > 0
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 3), (0.8, 1.2, 1.2), truncate=2.5)
    padded = np.pad(y.detach()[0].numpy().clip(1e-3), 8, "symmetric")
    theirs = [torch.from_numpy(richardson_lucy(padded, psf, count)[8:-8, 8:-8, 8:-8]) for count in (5, 10, 20, 40)]
    assert psnr(result.detach(), stack) > max(psnr(image, stack[0]) for image in theirs) + 0.1


def test_a_stack_has_the_dense_posterior_with_links_between_its_slices(photo):
    shape = (1, 3, 4, 5)
    _, matrix, operator, y = random_problem(photo, shape)
    solver = EBSRSolver(operator=operator, noise_std=0.01, **EXACT | {"iterations": 1})
    solution, links = solver.solve(y), np.kron(np.diff(np.eye(3), axis=0), np.eye(20))
    precision = dense_precision(solver, solution, matrix, shape) + links.T @ links * 255**2 / FIRST_VARIANCE
    expected = np.linalg.solve(precision, operator.adjoint(y).ravel() / 0.01**2)
    np.testing.assert_allclose(solution.image.ravel(), expected, atol=1e-7)
    std = solver.posterior_std(y, 150, calibrated=False)
    np.testing.assert_allclose(std.ravel(), np.linalg.inv(precision).diagonal() ** 0.5, rtol=0.22)


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_whose_entries_can_cancel_all_count(photo, sign):
    """Sums or differences of two pixels, beside every second pixel itself."""
    pairs = torch.kron(torch.eye(200), torch.tensor([[1.0, sign], [1, 0]]))
    x, operator = photo[None, :1, 30:50, 30:50], of_matrix(pairs, (1, 20, 20))
    for noise_std in (0, torch.full((1, 400), 1e-4)):
        assert (EBSRSolver(operator=operator)(operator(x), noise_std=noise_std) - x).abs().max() < 0.005


def test_masked_values_and_a_map_of_the_noise(photo):
    x, _, operator, y = random_problem(photo, (1, 10, 10), share=0.9)
    solver, kept = EBSRSolver(operator=operator, noise_std=0.01), torch.arange(90) % 3 > 0
    masked = solver(y.where(kept, torch.nan), mask=kept)
    assert psnr(masked, x) > 25
    assert psnr(solver(y + ~kept, noise_std=torch.where(kept, 0.01, 1e3)[None]), x) > psnr(solver(y + ~kept), x) + 10
    with pytest.raises(ValueError, match=r"mask=y\.isfinite"):
        solver(y.where(kept, torch.nan))


def test_the_noise_is_estimated_from_a_picture_and_otherwise_asked_for(photo):
    blur, (_, _, sensing, y) = BlurDecimate(place_kernel("gaussian:1.5", 1)), random_problem(photo, (1, 20, 20))
    noisy = 40 * (blur(photo[None]) + 0.02 * torch.randn(1, 3, 72, 72))
    operator = LinearOperator(lambda x: 40 * blur(x), lambda y: 40 * blur.adjoint(y), (3, 72, 72))
    assert float(EBSRSolver(operator=operator).inspect(noisy).noise_std) == pytest.approx(0.8, rel=0.15)
    with pytest.raises(ValueError, match="pass noise_std"):
        EBSRSolver(operator=sensing)(y)


def shift(x):
    return x + x.roll(1, -1)


def shift_back(y):
    return y + y.roll(-1, -1)


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (shift, shift, "adjoint is wrong"),
        (shift, lambda y: 2 * shift_back(y), "adjoint is wrong"),
        (torch.fft.fft2, torch.fft.ifft2, "not its inverse"),
        (torch.abs, torch.abs, "not linear"),
        (lambda x: x + torch.randn_like(x), torch.clone, "no noise"),
        (shift, lambda y: y[..., 1:], r"must return images of shape \(1, 1, 16, 16\)"),
        (lambda x: x[..., 1:], shift_back, r"the data are \(1, 1, 16, 16\)"),
        (torch.zeros_like, torch.zeros_like, "only zeros"),
    ],
)
def test_a_faulty_operator_is_named(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        EBSRSolver(operator=LinearOperator(forward, adjoint, (1, 16, 16)), noise_std=0.01)(torch.rand(1, 1, 16, 16))


@pytest.mark.parametrize("options", [{"scale": 2}, {"kernel": "box"}, {"jpeg": 50}, {"noise_model": "photon"}])
def test_what_an_operator_replaces_is_refused(options):
    operator, y = LinearOperator(shift, shift_back, (1, 8, 8)), torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match="an operator"):
        EBSRSolver(operator=operator, **options)(y)
    with pytest.raises(ValueError, match="an operator"):
        MultiFrameSolver(operator=operator)(y)


def test_it_pickles_compiles_and_runs_on_every_backend(grey):
    operator, x = LinearOperator(shift, shift_back, (1, 16, 16)), grey[None, :, 20:36, 20:36]
    solver, y = EBSRSolver(operator=operator, noise_std=0.01, iterations=2), shift(x)
    assert solver.degrade(x).equal(y) and pickle.loads(pickle.dumps(solver))(y).equal(solver(y))
    assert torch.compile(solver, backend="eager")(y).equal(solver(y))
    other = EBSRSolver(operator=operator, noise_std=0.01, iterations=2, backend="accelerator", fixed_steps=True)
    torch.testing.assert_close(other(y), solver(y), atol=2e-3, rtol=0)
    assert solver(y.to("meta")).shape == x.shape
