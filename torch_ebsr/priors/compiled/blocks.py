"""Compiled residual blocks, with their gradients, on feature maps whose channels come last."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...backends.fused import team
from ...backends.fused.arrays import aligned, array
from ...backends.fused.simd import SHORT
from ...backends.fused.team import join, kernel, share
from ..tied import derived
from .products import FILTER_TRANSFORM, GRADIENT_WORK_SIZE, TILE, WINDOW, WORK_SIZE, add_weight_gradient, convolve

MAX_CHANNELS = 64
_TRANSFORM = torch.from_numpy(np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM)).float()


def can_compile(features: Tensor, weights: Sequence[Tensor], biases: Tensor) -> bool:
    """Whether every tensor has a shape and a type that the kernels serve. They check none themselves."""
    count, rows, columns, depth = features.shape
    given = [(part.shape, part.dtype) for part in (features, per_layer(biases, len(weights)), *weights)]
    layers = [(depth, depth, 3, 3)] * (len(weights) + len(weights) % 2)
    wanted = [(count, rows, columns, depth), (count, len(weights), depth), *layers]
    return depth % SHORT == 0 and depth <= MAX_CHANNELS and given == [(shape, torch.float32) for shape in wanted]


@kernel
def _convolve_images(
    members: Any, scratch: Any, target: Any, source: Any, shape: Any, weights: Any, biases: Any, adds: bool, _: int
) -> None:
    """The threads share the tiles of all images."""
    rank, size = join(members)
    if rank >= size:
        return
    count = ((shape[0] + TILE - 1) // TILE) * ((shape[1] + TILE - 1) // TILE)
    mine = share(count * len(source), rank, size)
    for image in range(mine.start // count, (mine.stop + count - 1) // count):
        tiles = range(max(mine.start - image * count, 0), min(mine.stop - image * count, count))
        convolve(scratch[rank], target[image], source[image], shape, tiles, weights, biases[image], adds)


@kernel
def _weight_gradients(members: Any, scratch: Any, sums: Any, source: Any, gradient: Any, shape: Any, _: int) -> None:
    """Each thread adds its tiles to sums of its own."""
    rank, size = join(members)
    if rank < size:
        count = ((shape[0] + TILE - 1) // TILE) * ((shape[1] + TILE - 1) // TILE)
        add_weight_gradient(scratch[rank], sums[rank], source, gradient, shape, share(count * len(source), rank, size))


def per_layer(biases: Tensor, layers: int) -> Tensor:
    """One bias for each layer. Where there is one for each block, that of its second layer is zero."""
    return biases if biases.shape[1] == layers else F.pad(biases[:, :, None], (0, 0, 0, 1)).flatten(1, 2)


def _transformed(weight: Tensor, adjoint: bool = False) -> NDArray[Any]:
    """A layer's weights as `convolve` takes them."""
    taps = weight.detach().permute(2, 3, 0, 1) if adjoint else weight.detach().permute(2, 3, 1, 0)
    result = aligned((WINDOW**2, weight.numel() // 9), np.float32, zeroed=False)
    torch.mm(_TRANSFORM.flip(1) if adjoint else _TRANSFORM, taps.reshape(9, -1), out=torch.from_numpy(result))
    return result.ravel()


class BlockRunner:
    """Runs `priors.layers.run_blocks`, and keeps the threads' scratch memory between calls."""

    def __init__(self, pixels: int) -> None:
        self.threads = team.size_for(pixels)
        self.scratch = aligned((self.threads, max(WORK_SIZE, GRADIENT_WORK_SIZE)), np.float32)
        self.convolve = partial(team.run, _convolve_images, self.threads, self.scratch)
        #: A frame for the hidden layer of each shape. Its inside is always overwritten, and its margins never.
        self.hidden: dict[tuple[int, ...], Tensor] = {}

    def in_place(
        self, current: Tensor, shape: Any, weights: Sequence[Tensor], biases: Tensor, keeps: bool = False
    ) -> list[Tensor]:
        """Run the blocks on framed features. With ``keeps``, return each layer's input."""
        size, kept, by_layer = (len(current), *shape), [], np.zeros((len(weights), len(current), shape[2]), np.float32)
        by_layer[:: len(weights) // biases.shape[1]] = biases.numpy().swapaxes(0, 1)
        if size not in self.hidden:
            self.hidden[size] = frame(*size)
        outer, inner = (array(part.flatten(1)) for part in (current, self.hidden[size]))
        for first in range(0, len(weights), 2):
            self.convolve(inner, outer, shape, derived(weights[first], _transformed), by_layer[first], False)
            if keeps:
                kept += [current.clone(), self.hidden[size].clone()]
            self.convolve(outer, inner, shape, derived(weights[first + 1], _transformed), by_layer[first + 1], True)
        return kept

    def weight_gradient(self, source: Tensor, gradient: Tensor, shape: Any) -> Tensor:
        channels = shape[2]
        sums = aligned((self.threads, WINDOW**2 * channels**2), np.float32)
        maps = (array(source.flatten(1)), array(gradient.flatten(1)))
        team.run(_weight_gradients, self.threads, self.scratch, sums, *maps, shape)
        total = torch.from_numpy(sums.sum(0) if self.threads > 1 else sums).view(WINDOW**2, -1)
        return (_TRANSFORM.T @ total).view(3, 3, channels, channels).permute(3, 2, 0, 1)

    def __call__(self, features: Tensor, weights: Sequence[Tensor], biases: Tensor) -> Tensor:
        tracks = torch.is_grad_enabled() and any(part.requires_grad for part in (features, biases, *weights))
        result: Tensor = _Blocks.apply(self, tracks, features, per_layer(biases, len(weights)), *weights)
        return result


def frame(count: int, rows: int, columns: int, channels: int) -> Tensor:
    """Zeros, with the margins that `convolve` needs."""
    return torch.from_numpy(aligned((count, rows + -rows % TILE + 2, columns + -columns % TILE + 2, channels), "f4"))


def inside(framed: Tensor, shape: Sequence[int]) -> Tensor:
    return framed[:, 1 : shape[0] + 1, 1 : shape[1] + 1]


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runner: BlockRunner, tracks: bool, features: Tensor, biases: Tensor, *weights: Tensor) -> Any:
        shape, current = tuple(features.shape[1:]), frame(*features.shape)
        inside(current, shape).copy_(features)
        kept = runner.in_place(current, shape, weights, biases, tracks)
        ctx.runner, ctx.weights, ctx.kept = runner, weights, kept
        return inside(current, shape)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        runner, shape = ctx.runner, tuple(gradient.shape[1:])
        outer, inner = frame(*gradient.shape), frame(*gradient.shape)
        inside(outer, shape).copy_(gradient)
        no_biases = np.zeros((len(gradient), shape[2]), np.float32)
        for_weights, for_biases = [], []
        for layer in reversed(range(len(ctx.weights))):
            source, target = (outer, inner.zero_()) if layer % 2 else (inner, outer)
            for_weights.append(runner.weight_gradient(ctx.kept[layer], source, shape))
            for_biases.append(source.flatten(1, 2).sum(1))
            maps = array(target.flatten(1)), array(source.flatten(1))
            runner.convolve(*maps, shape, _transformed(ctx.weights[layer], True), no_biases, True)
            if layer % 2:
                inner.mul_(ctx.kept[layer].sign())
        return None, None, inside(outer, shape), torch.stack(for_biases[::-1], 1), *for_weights[::-1]
