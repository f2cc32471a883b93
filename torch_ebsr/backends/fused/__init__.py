"""The "fused" backend: compiled, vectorised CPU kernels. Importing it needs Numba."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...operators.cg import Stopping
from ...operators.kernels import Taps
from ...operators.sampling import SUPPORT, Sampling
from ...utils import checks
from ..base import Backend, Solved
from ..factoring import couplings
from ..flops import counted, counts_flops
from . import energy, team
from .arrays import aligned, array
from .blocks import BlockRunner, can_compile, per_layer
from .network_runner import NetworkRunner, is_compiled, is_regular
from .plan import STRIP_PADDING, make_layout, make_plan, stencil_table
from .samples import Samples
from .simd import LANES, SHORT
from .solve import Arrays, solve_planes
from .two_grids_runner import TwoGridsRunner, is_compiled_for

if TYPE_CHECKING:
    from ...priors.two_grid_network import TwoGridNetwork
    from ...priors.variance_network import VarianceNetwork

# With less work than this for each, threads spend more time at the barriers than they save.
MIN_PIXELS_PER_THREAD = 8192


def _is_watched(*tensors: Tensor) -> bool:
    """Whether autograd or a FLOP counter must see the operations on these tensors."""
    return counts_flops() or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


class FusedBackend(Backend):
    """Runs a whole solve, or a whole variance update, in one call on `torch.get_num_threads` threads."""

    def __init__(self, taps: Taps, boundary: str, noise_precision: Tensor, sampling: Sampling | None = None) -> None:
        super().__init__(taps, boundary, noise_precision, sampling)
        count, self.dtype = len(noise_precision), noise_precision.dtype
        self.layout = make_layout(self.blur_taps, boundary, *self.blur_size)
        self.plan = make_plan(self.blur_taps, boundary, self.layout, array(noise_precision).dtype)
        self.positions = (np.zeros((count, 0, 2), np.int64), self._zeros(count, 0, 2, 4))
        if sampling:
            if (len(sampling.corners), 1, *sampling.shape) != noise_precision.shape or min(sampling.size) < SUPPORT:
                raise ValueError(
                    f"a sampling needs a position for each of the {tuple(noise_precision.shape)} precisions, and a "
                    f"grid of {SUPPORT}×{SUPPORT}, got {(len(sampling.corners), *sampling.shape)} on {sampling.size}"
                )
            self.positions = (array(sampling.corners), array(sampling.weights.to(noise_precision)))
        pixels = self.layout.height * self.layout.width
        self.threads = max(1, min(torch.get_num_threads(), count * pixels // MIN_PIXELS_PER_THREAD))
        self.network_threads = self.threads
        #: The last solution and its ``A x``. Copies of this backend share it, as they share ``A``.
        self.last: list[Any] = [None, None]
        #: Holds a `BlockRunner` once one is needed, which copies share too.
        self.block_runners: list[BlockRunner] = []
        self.two_grids: dict[tuple[int, int, int], TwoGridsRunner] = {}
        self.runner: NetworkRunner | None = None
        if count % self.threads == 0 or count >= 4 * self.threads or pixels < self.threads * MIN_PIXELS_PER_THREAD:
            self.threads = groups = min(self.threads, count)
        else:
            groups = 1
        self.work = self._zeros(groups, self.layout.size)
        self.scratches: dict[int, tuple[NDArray[Any], ...]] = {}

    def _zeros(self, *shape: int) -> NDArray[Any]:
        return aligned(shape, self.plan.table.weight.dtype)

    def empty(self, *shape: int) -> Tensor:
        return torch.from_numpy(aligned(shape, self.plan.table.weight.dtype, zeroed=False))

    def _scratch(self, filters: int) -> tuple[NDArray[Any], ...]:
        """The work arrays, the rows' sums, and each thread's strip and lines."""
        if filters not in self.scratches:
            at = self.layout
            self.scratches[filters] = (
                self.work,
                np.zeros((len(self.work), 2, 2 * at.height + 2)),
                self._zeros(self.threads, 3 * filters * (at.pitch + STRIP_PADDING) + 2 * LANES),
                self._zeros(self.threads, 2 * max(at.pitch, at.small_pitch)),
            )
        return self.scratches[filters]

    def _fitted(self, name: str, tensor: Tensor, *shape: int) -> Tensor:
        """The kernels trust every shape and type, so all that they are given passes through here."""
        if tensor.shape[-2:] != shape[-2:] and name != "variances":
            raise ValueError(
                f"{name} must have shape {shape}, got {tuple(tensor.shape)}: the backend takes its size from "
                f"noise_precision, which is {tuple(self.noise_precision.shape)}"
            )
        return checks.broadcast(name, tensor, shape).to(self.dtype)

    @counted
    def solve(
        self,
        filters: Tensor,
        variances: Tensor,
        stopping: Stopping,
        *,
        observed: Tensor | None = None,
        source: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Solved:
        at = self.layout
        sides = max(tensor.shape[1] for tensor in (observed, source, start) if tensor is not None)
        count, _, *small = self.noise_precision.shape
        filters = self._fitted("filters", filters, len(filters), 3, 3)
        variances = self._fitted("variances", variances, count, len(filters), at.height, at.width)
        observed, source, start = (
            None if tensor is None else self._fitted(name, tensor, count, sides, *size)
            for name, tensor, size in (
                ("observed", observed, small),
                ("source", source, at[:2]),
                ("start", start, at[:2]),
            )
        )
        solved = Solved(
            self.empty(len(variances), sides, at.height, at.width),
            variances.new_empty(len(variances), 1, at.height, at.width),
            torch.empty(len(variances), sides, dtype=torch.int64),
        )
        # The loop's solves have one side and a start, and ask for the prediction next.
        is_asked = sides == 1 and start is not None and not self.sampling
        predicted = torch.empty_like(self.noise_precision, memory_format=torch.contiguous_format) if is_asked else None
        self.last[:] = solved.image, predicted
        tensors = (
            variances,
            self.noise_precision.to(self.dtype),
            self.data_diagonal.to(self.dtype),
            observed,
            source,
            start,
            *solved,
            predicted,
        )
        absent = np.empty((0, 0, 0, 0), self.work.dtype)
        coupling = couplings(self.taps).astype(self.work.dtype)[: len(self.taps) * self.is_factored]
        data = Arrays._make([*(absent if tensor is None else array(tensor) for tensor in tensors), coupling])
        samples = Samples(*self.positions, data.precision.ravel(), data.observed.ravel())
        self.work[:, at.observed :] = 0
        scratch, stencil = self._scratch(len(filters)), stencil_table(array(filters))
        tolerance = max(stopping.tolerance, torch.finfo(variances.dtype).eps)
        team.run(solve_planes, self.threads, scratch, at, self.plan, stencil, data, samples, stopping.steps, tolerance)
        return solved

    def predict(self, image: Tensor) -> Tensor:
        solution, predicted = self.last
        return predicted if image is solution and predicted is not None and not counts_flops() else self.blur(image)

    def response_energy(self, filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor) -> Tensor:
        # A prior may have turned the image, and the layout is for one shape.
        fits = image.shape[1:] == (1, *self.layout[:2]) and image.shape[3] >= SHORT
        fits &= pixel_variances.shape == image.shape and (*filters.shape, *weights.shape) == (
            len(filters),
            3,
            3,
            3,
            len(filters),
        )
        fits &= all(tensor.dtype == self.dtype for tensor in (filters, image, pixel_variances, weights))
        if not fits or _is_watched(filters, image, pixel_variances, weights):
            return super().response_energy(filters, image, pixel_variances, weights)
        kernels, (a, b, c) = array(filters).reshape(-1, 9), array(weights)[..., None]
        packed = np.zeros((len(c) + -len(c) % energy.AT_ONCE, 19), c.dtype)
        packed[: len(c)] = np.hstack([kernels * np.sqrt(a), kernels**2 * b, c])
        taps, floors = np.stack([packed[:, :9].ravel(), packed[:, 9:18].ravel()]), packed[:, 18].copy()
        result = self.empty(len(image), len(filters), *image.shape[2:])
        scratch = self._zeros(self.threads, 6 * self.layout.pitch)
        inputs = (array(image), array(pixel_variances))
        team.run(energy.response_energy, self.threads, scratch, self.layout, inputs, taps, floors, array(result))
        return result

    def run_network(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        inputs = [padded, *network.layers, *(part for part in (*network, memory) if isinstance(part, Tensor))]
        if _is_watched(*inputs) or not is_compiled(network) or not is_regular(network, padded, memory):
            return super().run_network(network, padded, memory)
        count, rows, columns = len(padded), padded.shape[2] // 2 - 1, padded.shape[3] // 2 - 1
        if self.runner is None or self.runner.memory.shape != (count, len(network.carry), rows, columns):
            self.runner = NetworkRunner(count, rows, columns, self.network_threads)
        return self.runner(network, padded, memory)

    def run_two_grids(
        self, network: "TwoGridNetwork", padded: Tensor, evidence: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        inputs = [padded, evidence, *network.tensors(), *([] if memory is None else [memory])]
        if _is_watched(*inputs) or not is_compiled_for(network, padded, evidence, memory):
            return super().run_two_grids(network, padded, evidence, memory)
        size = (len(padded), evidence.shape[2] // 2, evidence.shape[3] // 2)
        if size not in self.two_grids:
            self.two_grids[size] = TwoGridsRunner(*size, self._block_runner())
        return self.two_grids[size](network, padded, evidence, memory)

    def _block_runner(self) -> BlockRunner:
        if not self.block_runners:
            self.block_runners.append(BlockRunner(self.network_threads))
        return self.block_runners[0]

    def run_blocks(self, features: Tensor, weights: Sequence[Tensor], biases: Tensor) -> Tensor:
        count, depth = len(features), features.shape[-1]
        if 2 * biases.shape[1] == len(weights):
            biases = per_layer(biases)
        shapes = [(part.shape, part.dtype) for part in (biases, *weights)]
        wanted = [(count, len(weights), depth), *[(depth, depth, 3, 3)] * (len(weights) + len(weights) % 2)]
        if counts_flops() or not can_compile(features) or shapes != [(shape, torch.float32) for shape in wanted]:
            return super().run_blocks(features, weights, biases)
        return self._block_runner()(features, weights, biases)
