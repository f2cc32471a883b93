"""The "torch" backend: plain tensor operations for any operator, arranged for a CPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..observations import Observation
from ..operators import FilterBank
from ..operators.cg import Product, Stopping, descend, scaling
from ..operators.color import FROM_PLANES, TO_PLANES, mixed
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


def for_channels(
    precondition: Product, penalty: Penalty, diagonal: Tensor, data_diagonal: Tensor, room: Tensor | None = None
) -> Product:
    """A preconditioner of luma and chroma as one of the channels. ``diagonal`` is that of the planes' stencil.

    Luma and chroma take a pixel's channels as equally well measured, which under a mosaic they are not. So each channel
    is also given the variance that it has beyond that of the best measured one.
    """
    prior, data = mixed(diagonal, TO_PLANES.T**2), penalty.with_ties(data_diagonal).expand_as(diagonal)
    best = data.unflatten(0, (-1, 3)).amax(1).repeat_interleave(3, 0)
    beyond = 1 / (prior + data) - 1 / (prior + best)

    def apply(x: Tensor, target: Tensor) -> None:
        in_planes(precondition, FROM_PLANES.T, room, x, target)
        target.addcmul_(x, beyond)

    return apply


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
        precondition = for_channels(precondition, penalty, diagonal, observation.diagonal)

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
