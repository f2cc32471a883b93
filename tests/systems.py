"""The solve on a named backend, from plain tensors."""

from torch_ebsr.backends import solve, use_backend
from torch_ebsr.observations import Observation
from torch_ebsr.operators.penalty import Penalty


def solve_on(backend, operator, values, precision, filters, variances, stopping, start=None, source=None):
    with use_backend(backend):
        penalty = Penalty(filters, variances, operator.boundary)
        return solve(Observation(values, operator, precision, precision.rsqrt()), penalty, stopping, start, source)
