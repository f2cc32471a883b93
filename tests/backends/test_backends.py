import copy
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from systems import solve_on
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_ebsr import EBSRSolver
from torch_ebsr.backends import plain, response_energy, use_backend
from torch_ebsr.operators import BlurDecimate, FilterBank
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import ALIGNMENTS, place_kernel
from torch_ebsr.operators.penalty import Penalty, Stencil
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.operators.resize import resize
from torch_ebsr.priors import load_prior
from torch_ebsr.priors.base import Estimate, dct_filters
from torch_ebsr.priors.layers import run_blocks
from torch_ebsr.priors.two_grid import _run

BOUNDARIES = list(dense.NUMPY_MODES)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("name", ["torch", "fused", "accelerator"])
@given(
    scale=st.integers(1, 8),
    align=st.sampled_from(ALIGNMENTS),
    boundary=st.sampled_from(BOUNDARIES),
    size=st.tuples(st.integers(1, 6), st.sampled_from([1, 2, 9, 30, 31, 33])),
    kernel_size=st.tuples(st.integers(1, 11), st.integers(1, 40)),
    separable=st.booleans(),
    factored=st.booleans(),
    uniform=st.booleans(),
)
def test_backends_solve_the_system_that_the_operators_define(
    name, scale, align, boundary, size, kernel_size, separable, factored, uniform
):
    torch.manual_seed(0)
    shapes = [(2, kernel_size[0], 1), (2, 1, kernel_size[1])] if separable else [(2, *kernel_size), (1,)]
    kernels = (torch.rand(shapes[0]) + 0.1) * (torch.rand(shapes[1]) + 0.1)
    precision, large = torch.rand(2, 1, *((1, 1) if uniform else size)) + 0.5, [scale * side for side in size]
    filters, variances = dct_filters()[:6] + 0.1 * torch.randn(6, 3, 3), torch.rand(2, 6, *large) * 9 + 1
    observed, source, start = torch.randn(2, 2, *size), torch.randn(2, 2, *large), torch.randn(2, 2, *large)
    taps, stopping = place_kernel(kernels, scale, align), Stopping(900, 1e-6, factored)
    operator = Reduction(taps, boundary, observed)
    solved = solve_on(name, operator, observed, precision, filters, variances, stopping, start, source)

    blur, bank, x = BlurDecimate(taps, boundary), FilterBank(filters, boundary), solved.image[:, 1:]
    residual = blur.adjoint(precision * (observed[:, 1:] - blur(x))) - bank.adjoint(bank(x) / variances)
    assert (residual + source[:, 1:]).abs().max() < 2e-4 * max(1, x.abs().max())
    diagonal = BlurDecimate(taps.squared(), boundary).adjoint(precision.expand(2, 1, *size))
    diagonal = diagonal + Penalty(filters, variances, boundary).diagonal()
    torch.testing.assert_close(solved.pixel_variances, 1 / diagonal, rtol=1e-4, atol=0)
    arguments = (filters, start[:, :1], solved.pixel_variances, torch.rand(3, 6), boundary)
    with use_backend(name):
        torch.testing.assert_close(response_energy(*arguments), plain.response_energy(*arguments))


@pytest.mark.parametrize("size", [(6, 7), (1, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_stencil_is_the_filters_and_their_adjoint(boundary, size):
    filters, variances, x = torch.randn(5, 3, 3), torch.rand(2, 5, *size) + 1, torch.randn(2, 1, *size)
    bank = FilterBank(filters, boundary)
    result = Stencil(Penalty(filters, variances, boundary))(x)
    torch.testing.assert_close(result, bank.adjoint(bank(x) / variances), atol=1e-4, rtol=0)


@pytest.mark.parametrize("align", ["center", "corner"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_blur_in_strips_is_the_convolution(boundary, align):
    taps = place_kernel(np.outer([1, 0, 0, 2, 5, 1, 3], [2, 1, 4]), 2, align)
    x, y = torch.randn(2, 1, 270, 10), torch.randn(2, 1, 135, 5)
    strips, convolution = Reduction(taps, boundary, y), BlurDecimate(taps, boundary)
    torch.testing.assert_close(strips(x), convolution(x))
    torch.testing.assert_close(strips.adjoint(y), convolution.adjoint(y))


@pytest.mark.parametrize("noise_std", [0.001, 0.02])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_posterior_mean_matches_a_dense_solve(grey, boundary, noise_std):
    kernel = np.random.default_rng(0).random((4, 5))
    solver = EBSRSolver(2, kernel, boundary=boundary, iterations=3, cg_steps=500, cg_tolerance=1e-13)
    small = solver.degrade(grey[:, :12, :14].double())
    mean, _ = dense.posterior(solver, kernel, small, noise_std)
    np.testing.assert_allclose(solver(small, noise_std=noise_std).ravel(), mean, atol=1e-8)


@pytest.mark.parametrize("prior", ["dct", "foe", "adaptive", "adaptive2"])
def test_backends_agree_on_a_photograph(photo, prior):
    small = EBSRSolver(3).degrade(photo)
    options = {"prior": prior, "color": "all"}
    portable, fused = (EBSRSolver(3, backend=name, **options)(small) for name in ("torch", "fused"))
    assert (portable - fused).abs().max() < 0.2 / 255


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("count", [1, 6])
def test_fused_results_do_not_depend_on_the_threads(astronaut, threads, monkeypatch, openmp, count):
    if not openmp:
        monkeypatch.setattr("torch_ebsr.backends.fused.team.gnu_openmp", lambda: None)
    solver = EBSRSolver(2, backend="fused", iterations=3)
    small = astronaut[:1, :90, :90] * torch.linspace(1, 0.5, count).view(-1, 1, 1, 1)
    results = []
    for number in (1, 2, 3):
        threads(number)
        results.append(solver(small))
    torch.testing.assert_close(results[1:], results[:1] * 2, atol=1e-6, rtol=0)


@given(st.integers(1, 3), st.integers(1, 14), st.sampled_from([1, 4, 7, 50]), st.sampled_from([16, 48, 64]))
def test_compiled_blocks_and_their_gradients_match_torchs(count, rows, columns, channels):
    torch.manual_seed(rows)
    shapes = [(count, rows, columns, channels), (count, 4, channels), *[(channels, channels, 3, 3)] * 4]
    features, biases, *weights = inputs = [(0.05 * torch.randn(shape)).requires_grad_() for shape in shapes]
    # Far from the ReLU's kink, so that rounding cannot switch a gradient on or off.
    biases, probe, results = (
        biases + 3 * biases.sign() * torch.tensor([[1], [0], [10], [0]]),
        torch.randn(shapes[0]),
        [],
    )
    for name in ("torch", "fused"):
        with use_backend(name):
            result = run_blocks(features, weights, biases)
        results.append([result, *torch.autograd.grad((result * probe).sum(), inputs, retain_graph=True)])
    for expected, found in zip(*results, strict=True):
        assert (found - expected).norm() < 1e-4 * expected.norm()


@given(st.integers(1, 3), st.integers(1, 5), st.sampled_from([1, 3, 12, 13, 27]))
def test_the_compiled_two_grid_network_matches_torchs(count, rows, columns):
    torch.manual_seed(rows)
    operator = Reduction(place_kernel("none", 1), "symmetric", torch.ones(count, 1, 2, 2))
    with torch.no_grad():
        estimate = Estimate(torch.rand(count, 1, 2, 2), None, 9 * torch.rand(count, 1, 1, 1), operator)
        network, found, expected = load_prior("adaptive2").network(estimate), None, None
        for memory in ("none", "its own", "another's", "none"):
            padded = 9 * torch.randn(count, 1, 4 * rows + 2, 4 * columns + 2)
            evidence = torch.randn(count, 2, 4 * rows, 4 * columns)
            given = {"none": None, "its own": found, "another's": expected}[memory]
            with use_backend("torch"):
                wanted, expected = _run(network, padded, evidence, given)
            variances, found = _run(network, padded, evidence, given)
            assert found.runner and not expected.runner
            torch.testing.assert_close((variances.log(), *found[:2]), (wanted.log(), *expected[:2]), atol=5e-3, rtol=0)
        with pytest.raises(RuntimeError):
            _run(network, padded[..., :-2, :], evidence, None)


def _solve_in_child(small, queue):
    torch.set_num_threads(1)
    queue.put(EBSRSolver(2)(small).numpy())


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_solves_after_its_parent(astronaut, threads):
    threads(2)
    small = astronaut[:1, :90, :90]
    expected = EBSRSolver(2)(small)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    context.Process(target=_solve_in_child, args=(small, queue), daemon=True).start()
    np.testing.assert_allclose(queue.get(timeout=120), expected, atol=1e-6)


def test_without_numba_auto_falls_back_and_fused_explains():
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
sys.modules["numba"] = None
import torch, torch_ebsr
assert not {"torchvision", "scipy.fft", "scipy.special"} & set(sys.modules)
print(tuple(torch_ebsr.EBSRSolver(2)(torch.rand(1, 8, 8)).shape))
torch_ebsr.EBSRSolver(2, backend="fused")(torch.rand(1, 8, 8))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "(1, 16, 16)"
    assert "needs Numba, which the extra 'fast' installs" in done.stderr


@pytest.mark.parametrize("prior", ["foe", "adaptive", "adaptive2"])
@pytest.mark.parametrize("kernel", ["bicubic", torch.rand(2, 15, 15)], ids=["separable", "fft"])
def test_every_tensor_follows_the_input_and_the_host_reads_none(prior, kernel):
    solver = EBSRSolver(2, kernel, prior=prior, color="all", iterations=2, cg_steps=1, tile=16)
    solution = solver.solve(torch.empty(2, 3, 8, 12, device="meta"))
    assert solution.image.shape == (2, 3, 16, 24)
    assert {tensor.device.type for tensor in (solution.image, solution.noise_std, solution.variances)} == {"meta"}


def test_fake_tensors():
    solver = EBSRSolver(2, iterations=2, cg_steps=2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert solver(torch.empty(1, 3, 9, 9)).shape == (1, 3, 18, 18)
    assert type(solver(torch.rand(1, 3, 9, 9))) is torch.Tensor


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("prior", ["foe", "adaptive", "adaptive2"])
@pytest.mark.parametrize("kernel", ["bicubic", torch.rand(15, 15)], ids=["separable", "fft"])
def test_cuda_matches_the_cpu(photo, prior, kernel):
    solver = EBSRSolver(2, kernel, prior=prior, color="all")
    small = solver.degrade(photo)
    expected = solver(small)
    for module in (solver, EBSRSolver(2, kernel, prior=prior, color="all").cuda()):
        result = module(small.cuda())
        assert result.is_cuda
        assert (result.cpu() - expected).abs().max() < 1 / 255
    assert solver.posterior_std(small.cuda(), 2).is_cuda


def test_what_is_kept_between_calls_follows_the_weights_the_threads_and_inference_mode(grey):
    solver, small = EBSRSolver(2, prior="adaptive2", noise_std=0.01), grey[:, :10, :14]
    with torch.inference_mode():
        first = solver(small)
    with ThreadPoolExecutor(3) as pool:
        assert all(result.equal(first) for result in pool.map(solver, [small] * 6))
    solver.prior.hidden.free.data[0] *= 0.9
    fresh = EBSRSolver(2, prior=copy.deepcopy(solver.prior), noise_std=0.01, differentiable=True)
    assert not solver(small).equal(first)
    torch.testing.assert_close(solver(small), result := fresh(small), atol=1e-3, rtol=0)
    result.sum().backward()
    assert fresh.prior.hidden.free.grad.abs().sum() > 0


@pytest.mark.parametrize("boundary", ["symmetric", "circular"])
@pytest.mark.parametrize(("scale", "align"), [(2, "center"), (3, "center"), (4, "corner"), (5, "corner")])
def test_coarser_taps_are_the_blur_of_the_interpolated_image(scale, align, boundary):
    taps, smaller = place_kernel(torch.rand(2, 7, 4), scale, align), (scale + 1) // 2
    coarse = torch.randn(2, 1, 6 * smaller, 8 * smaller)
    expected = BlurDecimate(taps, boundary)(resize(coarse, (6 * scale, 8 * scale), boundary=boundary))
    torch.testing.assert_close(BlurDecimate(taps.coarser(smaller), boundary)(coarse), expected)
