"""The compiled kernels trust their shapes, so the backend must refuse or mend every wrong one."""

import pytest
import torch
from systems import solve_on

from torch_ebsr.backends import response_energy
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.operators.sampling import Sampling
from torch_ebsr.priors.base import dct_filters
from torch_ebsr.priors.layers import linear, run_blocks

pytest.importorskip("numba")
TAPS = place_kernel("bicubic", 2)


def solve(**changes):
    given = {"filters": dct_filters(), "variances": torch.full((2, 8, 20, 24), 50.0), "stopping": Stopping(5)}
    given |= {"values": torch.arange(240.0).view(2, 1, 10, 12), "start": torch.zeros(2, 1, 20, 24)}
    given |= {"precision": torch.ones(2, 1, 10, 12)}
    return solve_on("fused", Reduction(TAPS, "symmetric", given["values"]), **given | changes).image


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("variances", (2, 8, 20, 22)),
        ("variances", (3, 8, 20, 24)),
        ("variances", (2, 4, 20, 24)),
        ("values", (2, 1, 20, 24)),
        ("values", (3, 1, 10, 12)),
        ("precision", (2, 1, 5, 5)),
        ("start", (2, 1, 10, 12)),
        ("source", (2, 1, 24, 20)),
        ("filters", (8, 5, 5)),
    ],
)
def test_a_wrong_shape_is_named(name, shape):
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        solve(**{name: torch.ones(shape)})


def test_a_sampling_must_cover_the_data():
    with pytest.raises(ValueError, match="a position for each"):
        Reduction(TAPS, "symmetric", torch.ones(1, 1, 9, 9), Sampling(*torch.ones(2, 1, 3, 3), (8, 8)))


def test_what_broadcasts_is_broadcast():
    small = {"variances": torch.full((1, 8, 1, 1), 50.0).double(), "start": torch.zeros(1, 1, 20, 24)}
    assert solve(precision=torch.ones(1, 1, 1, 1), **small).equal(solve())


def test_other_operations_leave_odd_shapes_to_torch():
    with pytest.raises(RuntimeError):
        response_energy(dct_filters(), torch.ones(2, 1, 20, 24), torch.ones(2, 1, 4, 4), torch.ones(3, 8), "symmetric")
    with pytest.raises(RuntimeError):
        run_blocks(torch.ones(2, 8, 8, 16), [torch.ones(8, 8, 3, 3)] * 2, torch.ones(2, 2, 16))


def test_a_linear_layer():
    x, weight, bias = torch.randn(2, 5, 7, 88), torch.randn(16, 88), torch.randn(16)
    torch.testing.assert_close(linear(x, weight, bias), x @ weight.T + bias, atol=1e-4, rtol=0)
