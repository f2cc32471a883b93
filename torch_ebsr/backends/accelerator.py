"""The "accelerator" backend: plain tensor operations, arranged for the fewest kernel launches.

A GPU finishes each of these operations sooner than Python can issue the next, so their number sets the time. With a
separable kernel one CG step takes 13, or 10 if τ is uniform. The factored preconditioner adds one, and so does the
circular boundary.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..observations import Observation
from ..operators.boundary import extend, margin_lines
from ..operators.cg import Product, Stopping, descend, scaling, with_margins
from ..operators.color import TO_PLANES
from ..operators.kernels import Array
from ..operators.penalty import OFFSETS, Penalty
from ..operators.reduction import Reduction
from ..operators.separable import SeparableBlur
from ..utils.devices import constant
from ..utils.graphs import can_capture
from .factoring import MultipliedOut
from .plain import Solved, for_channels, in_planes

# Fewer steps do not repay the making of a CUDA graph.
LEAST_CAPTURED_STEPS = 8


def _pair_places() -> Array:
    """``(81, 25 · 9)``: where the product of two taps goes, among the stencil's offsets and the 3×3 positions of γ."""
    first, second = np.indices((3, 3, 3, 3)).reshape(2, 2, -1)
    places = np.zeros((81, 5, 5, 3, 3))
    places[(np.arange(81), *(second - first + 2), *(2 - first))] = 1
    return places.reshape(81, -1)


def _mirroring() -> Array:
    """``(2, 15, 15)``: for each end of an axis, the map that folds 5 offsets on 3 outer lines into the image."""
    offsets, lines = np.indices((5, 3)).reshape(2, -1)
    own, other = np.maximum(lines, 1), np.maximum(lines + offsets - 2, 1)
    start = np.eye(15)[3 * (other - own + 2) + own]
    return np.stack([start, start[::-1, ::-1]])


_PAIR_PLACES, _MIRRORING = _pair_places(), _mirroring()


def _margin(x: Tensor) -> int:
    """How far the stencil reaches in a flat plane."""
    return 2 * x.shape[3] + 2


def _stencil(penalty: Penalty) -> Tensor:
    """``Σ_l K_lᵀ diag(1/γ_l) K_l`` on the image with a margin of one, as ``(N, 1, 5, 5, H + 2, W + 2)``."""
    taps = penalty.filters.flatten(1)
    weights = (taps[:, :, None] * taps[:, None]).flatten(1) @ constant(_PAIR_PLACES, taps.dtype, taps.device)
    planes = F.conv2d(penalty.variances.reciprocal(), weights.view(-1, 25, 3, 3).transpose(0, 1), padding=2)
    return planes.unflatten(1, (1, 5, 5))


def _margin_added(planes: Tensor, boundary: str) -> Tensor:
    """Add the margin to the pixels that it repeats, in place, and leave it out."""
    for dim, outside, inside in margin_lines(boundary):
        planes.select(dim, inside).add_(planes.select(dim, outside))
    return planes[..., 1:-1, 1:-1]


def _folded(planes: Tensor, boundary: str) -> Tensor:
    """The stencil on the image itself, made in place. Unless the image wraps, it weighs no pixel outside."""
    if boundary == "circular":
        return _margin_added(planes, boundary)
    matrices = constant(_MIRRORING, planes.dtype, planes.device)
    for dim, (first, matrix) in product((-2, -1), zip((0, -3), matrices, strict=True)):
        edge = planes.narrow(dim, first, 3).movedim((dim - 2, dim), (-2, -1))
        edge.copy_((edge.flatten(-2) @ matrix).unflatten(-1, (5, 3)))
    return planes[..., 1:-1, 1:-1]


def _stencil_product(planes: Tensor, boundary: str) -> Product:
    """In memory, each plane that the product is given has `_margin` zeros before it and after it."""
    height, width = planes.shape[-2:]
    if boundary == "circular":
        pixels = torch.arange(height * width, device=planes.device).view(height, width)
        wrapped = extend(pixels, (2, 2), (2, 2), boundary)

    def apply(x: Tensor, target: Tensor) -> None:
        if boundary == "circular":
            windows = x.flatten(2)[..., wrapped].unfold(2, height, 1).unfold(3, width, 1)
        else:
            strides, first = (*x.stride()[:2], width, 1, width, 1), int(x.storage_offset()) - _margin(x)
            windows = x.as_strided((*x.shape[:2], 5, 5, height, width), strides, first)
        torch.sum(planes * windows, (2, 3), out=target)

    return apply


def _products(observation: Observation, stencil: Product) -> tuple[Callable[..., None], Product]:
    """The calls that put ``W x − Aᵀ τ y`` and ``W x`` in their second argument."""
    operator, precision = observation.operator, observation.precision
    blur = operator.blur if isinstance(operator, Reduction) and observation.values.shape[1] == 1 else None

    def excess(x: Tensor, target: Tensor, values: Tensor | None = observation.values) -> None:
        stencil(x, target)
        misfit = (operator(x) if values is None else operator(x) - values) * precision
        if isinstance(blur, SeparableBlur):
            target[:, 0].baddbmm_(blur.vertical[:, 0].mT.expand(len(x), -1, -1), (misfit @ blur.horizontal)[:, 0])
        else:
            target.add_(operator.adjoint(misfit))

    if not isinstance(blur, SeparableBlur) or precision.shape[2:] != (1, 1):
        return excess, partial(excess, values=None)
    # Under a uniform τ, ``Aᵀ τ A`` is one matrix for each axis.
    vertical, horizontal = (blur.vertical.mT @ blur.vertical * precision)[:, 0], blur.horizontal.mT @ blur.horizontal

    def step(x: Tensor, target: Tensor) -> None:
        stencil(x, target)
        target[:, 0].baddbmm_(vertical, (x @ horizontal)[:, 0])

    return excess, step


def solve(
    observation: Observation, penalty: Penalty, stopping: Stopping, start: Tensor | None, source: Tensor | None
) -> Solved:
    """`backends.solve`. The boundary is folded into the stencil, so that applying it is a product and a sum."""
    operator, planes = observation.operator, _stencil(penalty)
    diagonal = _margin_added(planes[:, :, 2, 2].clone(), penalty.boundary)
    data_diagonal = penalty.in_planes(observation.diagonal)
    pixel_variances = (diagonal + data_diagonal).reciprocal_()
    precondition: Product = scaling(pixel_variances)
    if penalty.in_color or stopping.factored:
        unfolded = planes.flatten(2, 3).movedim(2, 0)[-len(OFFSETS) :]
        precondition = MultipliedOut(unfolded, diagonal, data_diagonal, operator.correlations)
    stencil = _stencil_product(_folded(planes, penalty.boundary), penalty.boundary)
    excess = diagonal.new_empty(len(diagonal), observation.values.shape[1], *diagonal.shape[2:])
    first = with_margins(excess.shape, excess, _margin(excess))
    if penalty.in_color:
        stencil = partial(in_planes, stencil, TO_PLANES, first)
        precondition = for_channels(precondition, penalty, diagonal, observation.diagonal, first)
    excess_of, step = _products(observation, stencil)
    excess_of(first if start is None else start if penalty.in_color else first.copy_(start), excess)
    if source is not None:
        excess -= source
    coupled = max(operator.coupled, 3 if penalty.in_color else 1)
    # A user's operator may do what no graph can hold, such as reading a value back.
    captures = isinstance(operator, Reduction) and stopping.steps >= LEAST_CAPTURED_STEPS and can_capture(excess)
    error, steps = descend(step, excess, precondition, stopping, coupled, _margin(excess), True, captures)
    return Solved(error.neg_() if start is None else start - error, pixel_variances, steps)


def response_energy(filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor, boundary: str) -> Tensor:
    """`backends.response_energy`."""
    a, b, c = weights[..., None, None]
    x, v = extend(torch.stack([image, pixel_variances]), (1, 1), (1, 1), boundary)
    spread = F.conv2d(v, (filters.square() * b)[:, None], c.flatten())
    return spread.addcmul(F.conv2d(x, filters[:, None]).square(), a)
