"""The compiled kernels trust their shapes, so the backend must refuse or mend every wrong one."""

import pytest
import torch

from torch_ebsr.backends import choose_backend
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.sampling import Sampling
from torch_ebsr.priors.base import dct_filters

FusedBackend = pytest.importorskip("torch_ebsr.backends.fused").FusedBackend
TAPS = place_kernel("bicubic", 2)


def solve(backend, **changes):
    given = {"filters": dct_filters(), "variances": torch.full((2, 8, 20, 24), 50.0), "stopping": Stopping(5)}
    given |= {"observed": torch.arange(240.0).view(2, 1, 10, 12), "start": torch.zeros(2, 1, 20, 24)}
    return backend.solve(**given | changes).image


@pytest.fixture
def fused():
    return FusedBackend(TAPS, "symmetric", torch.ones(2, 1, 10, 12))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("variances", (2, 8, 20, 22)),
        ("variances", (3, 8, 20, 24)),
        ("variances", (2, 4, 20, 24)),
        ("observed", (2, 1, 20, 24)),
        ("observed", (3, 1, 10, 12)),
        ("start", (2, 1, 10, 12)),
        ("source", (2, 1, 24, 20)),
        ("filters", (8, 5, 5)),
    ],
)
def test_a_wrong_shape_is_named(fused, name, shape):
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        solve(fused, **{name: torch.ones(shape)})


def test_a_precision_must_cover_the_input(fused):
    with pytest.raises(ValueError, match="must have shape"):
        solve(FusedBackend(TAPS, "symmetric", torch.ones(1, 1, 1, 1)))
    with pytest.raises(ValueError, match="noise_precision must"):
        fused.with_precision(torch.ones(2, 1, 5, 5))
    with pytest.raises(ValueError, match="a position for each"):
        FusedBackend(TAPS, "symmetric", torch.ones(1, 1, 9, 9), Sampling(*torch.ones(2, 1, 3, 3), (8, 8)))


def test_what_broadcasts_is_broadcast(fused):
    other = fused.with_precision(torch.ones(1, 1, 1, 1))
    result = solve(other, variances=torch.full((1, 8, 1, 1), 50.0).double(), start=torch.zeros(1, 1, 20, 24))
    assert result.equal(solve(fused))


def test_other_operations_leave_odd_shapes_to_torch(fused):
    with pytest.raises(RuntimeError):
        fused.response_energy(dct_filters(), torch.ones(2, 1, 20, 24), torch.ones(2, 1, 4, 4), torch.ones(3, 8))
    with pytest.raises(RuntimeError):
        fused.run_blocks(torch.ones(2, 8, 8, 16), [torch.ones(8, 8, 3, 3)] * 2, torch.ones(2, 2, 16))


@pytest.mark.parametrize(("depth", "width"), [(16, 64), (88, 16), (64, 256), (5, 7)])
def test_a_linear_layer_of_any_shape(depth, width):
    precision = torch.ones(1, 1, 4, 4)
    backend = choose_backend("fused", precision)(place_kernel("box", 2), "symmetric", precision)
    x, weight, bias = torch.randn(2, 5, 7, depth), torch.randn(width, depth), torch.randn(width)
    torch.testing.assert_close(backend.linear(x, weight, bias), x @ weight.T + bias, atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError):
        backend.linear(x[..., 1:], weight, bias)
