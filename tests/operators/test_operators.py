import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.files import read_picture
from torch_ebsr.operators import BlurDecimate, FilterBank
from torch_ebsr.operators.cg import Stopping, conjugate_gradient
from torch_ebsr.operators.kernels import ALIGNMENTS, place_kernel

BOUNDARIES = list(dense.NUMPY_MODES)


def assert_adjoint(operator, x):
    y = torch.randn_like(operator(x))
    assert float((operator(x) * y).sum()) == pytest.approx(float((x * operator.adjoint(y)).sum()), abs=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("align", ALIGNMENTS)
@pytest.mark.parametrize("scale", range(1, 9))
def test_blur_matches_its_dense_twin(scale, align, boundary):
    kernel = torch.rand(5, 4, dtype=torch.float64)
    shape = (2 * scale, 3 * scale)
    matrix = dense.blur_matrix(shape, kernel.numpy(), scale, align, boundary)
    operator = BlurDecimate(place_kernel(kernel, scale, align), boundary)
    x, y = torch.randn(1, 1, *shape).double(), torch.randn(1, 1, 2, 3).double()
    for operator.use_fft in (False, True):
        np.testing.assert_allclose(operator(x).ravel(), matrix @ x.ravel().numpy(), atol=1e-12)
        np.testing.assert_allclose(operator.adjoint(y).ravel(), matrix.T @ y.ravel().numpy(), atol=1e-12)
    for name in ("bicubic", "box", "none", "gaussian:1.3"):
        assert_adjoint(BlurDecimate(place_kernel(name, scale, align), boundary), x)


sides = st.integers(1, 12)


@given(
    st.integers(1, 8),
    st.sampled_from(ALIGNMENTS),
    st.sampled_from(BOUNDARIES),
    st.lists(st.tuples(sides, sides), min_size=1, max_size=3),
    sides,
)
def test_a_kernel_for_each_image(scale, align, boundary, shapes, width):
    kernels = [torch.rand(shape).double() + 0.01 for shape in shapes]
    operator = BlurDecimate(place_kernel(kernels, scale, align), boundary)
    x = torch.randn(len(kernels), 2, 2 * scale, width * scale).double()
    assert_adjoint(operator, x)
    for image, kernel, result in zip(x, kernels, operator(x), strict=True):
        np.testing.assert_allclose(
            result[1], dense.reduce(image[1].numpy(), kernel.numpy(), scale, align, boundary), atol=1e-11
        )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (6, 7)])
def test_filter_bank_matches_its_dense_twin(shape, boundary):
    filters, x = torch.randn(4, 3, 3).double(), torch.randn(1, 1, *shape).double()
    bank = FilterBank(filters, boundary)
    matrix = dense.filter_matrix(shape, filters.numpy(), boundary)
    np.testing.assert_allclose(bank(x).ravel(), matrix @ x.ravel().numpy(), atol=1e-12)
    assert_adjoint(bank, x)


@pytest.mark.parametrize("scale", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", [(7, 7), (4, 6), (3, 8), (15, 17)])
def test_degrade_matches_scipy(scale, shape):
    kernel, x = np.random.default_rng(0).random(shape), torch.rand(1, 24, 36).double()
    expected = ndimage.convolve(x[0].numpy(), kernel / kernel.sum(), mode="wrap")[::scale, ::scale]
    result = EBSRSolver(scale, kernel, align="corner", boundary="circular").degrade(x)
    np.testing.assert_allclose(result[0], expected, atol=1e-12)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_degrade_matches_matlab(data, scale):
    for number in range(1, 6):
        large, small = (
            read_picture(data / "matlab_pairs" / f"img_00{number}_SRF_{scale}_{role}.png").pixels
            for role in ("HR", "LR")
        )
        error = (EBSRSolver(scale).degrade(large).int() - small.int()).abs()
        assert error.max() <= 7
        assert error[:, 2:-2, 2:-2].max() <= 2


@pytest.mark.parametrize("scale", [2, 3, 5])
def test_bicubic_matches_pillow_away_from_the_border(scale):
    small = torch.rand(1, 1, 12, 10)
    expected = Image.fromarray(small[0, 0].numpy()).resize((10 * scale, 12 * scale), Image.BICUBIC)
    inner = np.s_[2 * scale : -2 * scale, 2 * scale : -2 * scale]
    np.testing.assert_allclose(bicubic(small, scale)[0, 0][inner], np.asarray(expected)[inner], atol=1e-5)


@pytest.mark.parametrize("kernel", ["bicubic", "box", "none", "gaussian:1.5", "gaussian:2:7"])
@pytest.mark.parametrize("scale", range(1, 9))
def test_named_kernels_sit_where_the_alignment_says(kernel, scale):
    np.testing.assert_allclose(place_kernel(kernel, scale, "corner").centroids, 0, atol=1e-12)
    np.testing.assert_allclose(place_kernel(kernel, scale, "center").centroids, (scale - 1) / 2, atol=1e-12)


def test_conjugate_gradient_solves_each_system_alone():
    root = torch.randn(3, 12, 12).double()
    matrices = root @ root.mT + torch.eye(12)
    matrices[1] = 2 * torch.eye(12)
    rhs = torch.randn(3, 12, 1).double() * torch.tensor([1e-20, 1e20, 0]).view(3, 1, 1)
    x, steps = conjugate_gradient(
        lambda v: matrices @ v, rhs, 1 / matrices.diagonal(0, 1, 2)[..., None], Stopping(99, 1e-12)
    )
    torch.testing.assert_close(x, torch.linalg.solve(matrices, rhs), rtol=1e-8, atol=0)
    assert 8 < steps[0] < 30
    assert steps[1:].tolist() == [1, 0]
