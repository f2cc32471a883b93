"""Lays out a solve with a `Reduction`, or a variance update, for the compiled kernels.

The kernels trust every shape and type, so all that they are given is checked here.
"""

import threading
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...observations import Observation
from ...operators.cg import Stopping
from ...operators.kernels import place_kernel
from ...operators.penalty import Penalty
from ...operators.reduction import Reduction
from ...utils import checks
from .. import plain
from ..factoring import DATA_WEIGHT
from ..flops import is_watched
from . import energy, team
from .arrays import aligned, array
from .plan import STRIP_PADDING, Layout, make_layout, make_plan, stencil_table
from .planes import Arrays, solve_planes
from .samples import Samples
from .simd import LANES, SHORT


class _Workspace:
    """An operator's tables and scratch memory, which all of its solves share."""

    def __init__(self, operator: Reduction) -> None:
        count, taps = operator.data_shape[0], operator.blur_taps
        self.dtype = array(operator.like).dtype
        self.layout = at = make_layout(taps, operator.boundary, *operator.blur_size)
        self.plan = make_plan(taps, operator.boundary, at, self.dtype)
        self.positions = (np.zeros((count, 0, 2), np.int64), aligned((count, 0, 2, 4), self.dtype))
        if sampling := operator.sampling:
            self.positions = (array(sampling.corners), array(sampling.weights.to(operator.like)))
        self.threads, groups = team.size_for(count * at.height * at.width), 1
        is_small = at.height * at.width < self.threads * team.MIN_PIXELS_PER_THREAD
        if count % self.threads == 0 or count >= 4 * self.threads or is_small:
            self.threads = groups = min(self.threads, count)
        self.work = aligned((groups, at.size), self.dtype)
        self.sums = np.zeros((groups, 2, 2 * at.height + 2))
        self.strips = np.empty((0, 0), self.dtype)
        self.lines = aligned((self.threads, 2 * max(at.pitch, at.small_pitch) + SHORT), self.dtype)

    def scratch(self, filters: int) -> tuple[NDArray[Any], ...]:
        """The work arrays, the rows' sums, and each thread's strip and lines."""
        self.work[:, self.layout.observed :] = 0
        if self.strips.shape[1] < (length := 3 * filters * (self.layout.pitch + STRIP_PADDING) + 2 * LANES):
            self.strips = aligned((self.threads, length), self.dtype)
        return self.work, self.sums, self.strips, self.lines


_OWN = threading.local()


def _workspace(operator: Reduction) -> _Workspace:
    """It lasts as long as the operator. Threads may share an operator, but never scratch memory."""
    spaces = vars(_OWN).get(key := str(torch.get_num_threads())) or vars(_OWN).setdefault(key, WeakKeyDictionary())
    if operator not in spaces:
        spaces[operator] = _Workspace(operator)
    return spaces[operator]


def solve(
    observation: Observation, penalty: Penalty, stopping: Stopping, start: Tensor | None, source: Tensor | None
) -> plain.Solved:
    """`backends.solve`, in one call on `torch.get_num_threads` threads."""
    operator = observation.operator
    if not isinstance(operator, Reduction) or operator.boundary != penalty.boundary:
        return plain.solve(observation, penalty, stopping, start, source)
    space = _workspace(operator)
    (count, _, *small), large, sides = operator.data_shape, space.layout[:2], observation.values.shape[1]

    def fitted(name: str, tensor: Tensor | None, *shape: int) -> Any:
        if tensor is None:
            return np.empty((0, 0, 0, 0), space.dtype)
        if tensor.shape == (count, 1, 1, 1):  # As τ mostly is. NumPy spreads it more quickly.
            return np.full(shape, tensor.numpy(), space.dtype)
        return np.ascontiguousarray(checks.broadcast(name, tensor, shape).numpy(), space.dtype)

    filters = fitted("filters", penalty.filters, len(penalty.filters), 3, 3)
    variances = checks.broadcast("variances", penalty.variances, (count, len(filters), *large))
    # The loop's solves have one side and a start, and ask for the prediction next.
    is_asked = sides == 1 and start is not None and not operator.sampling
    data = Arrays(
        variances=np.ascontiguousarray(
            (variances if variances.stride(2) else variances[:, :, :1]).numpy(), space.dtype
        ),
        precision=fitted("precision", observation.precision, count, 1, *small),
        observed=fitted("values", observation.values, count, sides, *small),
        data_diagonal=fitted("diagonal", observation.diagonal, count, 1, *large),
        source=fitted("source", source, count, sides, *large),
        start=fitted("start", start, count, sides, *large),
        image=np.empty((count, sides, *large), space.dtype),
        pixel_variances=np.empty((count, 1, *large), space.dtype),
        steps=np.empty((count, sides), np.int64),
        predicted=np.empty((count if is_asked else 0, 1, *small), space.dtype),
        couplings=(DATA_WEIGHT * operator.correlations if stopping.factored else np.empty((0, 0))).astype(space.dtype),
    )
    samples = Samples(*space.positions, data.precision.ravel(), data.observed.ravel())
    system = (space.layout, space.plan, stencil_table(filters.tobytes(), space.dtype), data, samples)
    tolerance = max(stopping.tolerance, torch.finfo(operator.like.dtype).eps)
    team.run(solve_planes, space.threads, space.scratch(len(filters)), *system, stopping.steps, tolerance)
    image, pixel_variances, steps, predicted = map(torch.from_numpy, data[6:10])
    return plain.Solved(image, pixel_variances, steps, predicted if is_asked else None)


@lru_cache(maxsize=64)
def _energy_plan(filters: bytes, weights: bytes, dtype: Any, boundary: str, *size: int) -> tuple[Layout, Any, Any]:
    kernels, (a, b, c) = np.frombuffer(filters, dtype).reshape(-1, 9), np.frombuffer(weights, dtype).reshape(3, -1, 1)
    taps = np.zeros((2, 9 * (len(c) + -len(c) % energy.AT_ONCE)), dtype)
    taps[:, : kernels.size] = (kernels * np.sqrt(a)).ravel(), (kernels**2 * b).ravel()
    return make_layout(place_kernel("none", 1), boundary, *size), taps, c.flatten()


def response_energy(filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor, boundary: str) -> Tensor:
    """`backends.response_energy`."""
    (count, _, height, width), tensors = image.shape, (filters, image, pixel_variances, weights)
    shapes = [(len(filters), 3, 3), (count, 1, height, width), (count, 1, height, width), (3, len(filters))]
    fits = [(tensor.shape, tensor.dtype) for tensor in tensors] == [(shape, image.dtype) for shape in shapes]
    if not fits or width < SHORT or is_watched(*tensors):
        return plain.response_energy(*tensors, boundary)
    dtype, threads = array(weights).dtype, team.size_for(image.numel())
    at, *terms = _energy_plan(filters.numpy().tobytes(), weights.numpy().tobytes(), dtype, boundary, height, width)
    result = aligned((count, len(filters), height, width), dtype, zeroed=False)
    scratch, inputs = np.zeros((threads, 6 * at.pitch), dtype), (array(image), array(pixel_variances))
    team.run(energy.response_energy, threads, scratch, at, inputs, *terms, result)
    return torch.from_numpy(result)
