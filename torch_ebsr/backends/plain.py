"""The "torch" backend: plain tensor operations for any operator, arranged for a CPU."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..observations import Observation
from ..operators import FilterBank
from ..operators.cg import Product, Stopping, descend, scaling
from ..operators.color import FROM_PLANES, mixed
from ..operators.kernels import Array
from ..operators.penalty import Penalty, Stencil
from .factoring import Factored


class Solved(NamedTuple):
    """The solutions ``(N, R, H, W)``, ``v = 1 / diag(W)`` as ``(N, 1, H, W)``, and the CG steps ``(N, R)``."""

    image: Tensor
    pixel_variances: Tensor
    steps: Tensor
    #: ``A x``, where the backend has it at little cost.
    predicted: Tensor | None = None


def in_planes(product: Product, matrix: Array, room: Tensor | None, x: Tensor, target: Tensor) -> None:
    """A product of the planes ``matrix · x`` as one of the channels ``x``. It is given them in ``room``, if any."""
    planes = mixed(x, matrix)
    product(planes if room is None else room.copy_(planes), target)
    target.copy_(mixed(target, matrix.T))


def solve(
    observation: Observation, penalty: Penalty, stopping: Stopping, start: Tensor | None, source: Tensor | None
) -> Solved:
    """`backends.solve`."""
    operator, precision, stencil = observation.operator, observation.precision, Stencil(penalty)
    diagonal = stencil.diagonal()
    data_diagonal = penalty.in_planes(observation.diagonal)
    pixel_variances = (diagonal + data_diagonal).reciprocal_()
    precondition: Product = scaling(pixel_variances)
    if penalty.in_color or stopping.factored:
        precondition = Factored(stencil.planes, diagonal, data_diagonal, operator.correlations)
    if penalty.in_color:
        precondition = partial(in_planes, precondition, FROM_PLANES.T, None)

    def penalised(x: Tensor) -> Tensor:
        result = penalty.from_planes(stencil(penalty.to_planes(x)))
        return result if penalty.ties is None else result.addcmul_(x, penalty.ties)

    def product(x: Tensor, target: Tensor) -> None:
        torch.add(penalised(x), operator.adjoint(operator(x) * precision), out=target)

    if start is None:
        residual = operator.adjoint(observation.values * precision)
    else:
        residual = operator.adjoint((observation.values - operator(start)) * precision) - penalised(start)
    coupled = max(operator.coupled, 3 if penalty.in_color else 1)
    x, steps = descend(product, residual if source is None else residual + source, precondition, stopping, coupled)
    return Solved(x if start is None else x.add_(start), pixel_variances, steps)


def response_energy(filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor, boundary: str) -> Tensor:
    """`backends.response_energy`."""
    a, b, c = weights[..., None, None]
    responses = FilterBank(filters * a.sqrt(), boundary)(image)
    spread = FilterBank(filters.square() * b, boundary)(pixel_variances)
    return spread.add_(c).addcmul_(responses, responses)
