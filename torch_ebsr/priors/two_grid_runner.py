"""Lays out a `TwoGridNetwork` and its feature maps for the compiled kernels."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.fused import team
from ..backends.fused.arrays import aligned, array, flat
from ..backends.fused.simd import SHORT
from .compiled.blocks import BlockRunner, frame, inside
from .compiled.two_grids import CHANNELS, DOWN, MOST_PLANES, READ, RESPONSES, UP, WRITE, Maps, Weights, run_layer
from .tied import derived
from .two_grid_network import RESPONSE_INPUTS, TwoGridNetwork, compressed


def is_compiled_for(network: TwoGridNetwork, padded: Tensor, evidence: Tensor, memory: Tensor | None) -> bool:
    """Whether every tensor has the shape and type that the kernels read. They check none themselves."""
    count, (rows, columns) = max(len(padded), 1), (max(side // 4, 1) * 2 for side in evidence.shape[-2:])
    planes = min(evidence.shape[1], MOST_PLANES)
    wanted = [
        *((RESPONSES, 16), (SHORT, RESPONSES), (SHORT,), (CHANNELS, RESPONSE_INPUTS + 4 * planes), (CHANNELS,)),
        *((count, CHANNELS), (count, CHANNELS), (CHANNELS,)),
        *((CHANNELS, 4 * CHANNELS), (4 * CHANNELS, CHANNELS), (4 * CHANNELS,)),
        *((RESPONSES, CHANNELS), (RESPONSES,), (4, CHANNELS), (4,)),
    ]
    for layers, _ in network.stages:
        wanted += [*[(CHANNELS, CHANNELS, 3, 3)] * (len(layers) // 2 * 2), (count, len(layers) // 2, CHANNELS)]
    wanted += [(count, 1, 2 * rows + 2, 2 * columns + 2), (count, planes, 2 * rows, 2 * columns)]
    given = [*network.tensors(), padded, evidence]
    if memory is not None:
        given, wanted = [*given, memory], [*wanted, (count, rows, columns, CHANNELS)]
    return [(part.shape, part.dtype) for part in given] == [(shape, torch.float32) for shape in wanted]


class TwoGridsRunner:
    """Keeps its work space from one iteration to the next."""

    def __init__(self, count: int, rows: int, columns: int) -> None:
        self.blocks = BlockRunner(4 * count * rows * columns)
        self.shapes = [(rows, columns, CHANNELS), (rows // 2, columns // 2, CHANNELS)]
        self.frames = [frame(count, *shape) for shape in self.shapes]
        self.memory = inside(self.frames[0], self.shapes[0])
        self.log_energy, self.reach = (np.empty((count, rows, depth * columns), np.float32) for depth in (SHORT, 1))
        self.is_new = True

    def __call__(
        self, network: TwoGridNetwork, padded: Tensor, evidence: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `TwoGridNetwork.in_strips`. The next call overwrites the features that this one returns."""
        if memory is not self.memory and not (memory is None and self.is_new):
            self.memory[:] = 0 if memory is None else memory
        self.is_new = False
        shapes = ((len(padded), depth, *evidence.shape[2:]) for depth in (SHORT, 1))
        variances, centre = (aligned(shape, np.float32, zeroed=False) for shape in shapes)
        shown = array(compressed(evidence))
        fine, coarse = (array(part.flatten(2)) for part in self.frames)
        maps = Maps(array(padded[:, 0]), shown, fine, coarse, self.log_energy, self.reach, variances, centre)
        widened = network._replace(centre=F.pad(network.centre, (0, 0, 0, SHORT - 4)))
        matrices = ("filters", "pooling", "encode", "down", "up", "decode", "centre")
        parts = ((name in matrices, getattr(widened, name)) for name in Weights._fields)
        weights = Weights._make(derived(part, flat) if is_matrix else array(part).ravel() for is_matrix, part in parts)
        for layer, grid, (layers, biases) in zip((READ, DOWN, UP), (0, 1, 0), network.stages, strict=True):
            team.run(run_layer, self.blocks.threads, self.blocks.scratch, weights, maps, layer)
            self.blocks.in_place(self.frames[grid], self.shapes[grid], layers, biases)
        team.run(run_layer, self.blocks.threads, self.blocks.scratch, weights, maps, WRITE)
        return torch.from_numpy(variances), torch.from_numpy(centre), self.memory
