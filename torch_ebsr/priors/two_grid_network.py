"""The network of "adaptive2", as a function of its weights, which is the form that is compiled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..utils.tensors import joined
from .layers import linear, run_blocks
from .limits import FLAT_ENERGY, LOG_VARIANCE_RANGE, MEMORY_LIMIT

# The blocks in one strip of the layers that look at no neighbours.
STRIP_BLOCKS = 4096
# A block's first inputs are 16 responses at each pixel, and their 16 energies. The planes of evidence follow.
RESPONSE_INPUTS = 80


def compressed(evidence: Tensor) -> Tensor:
    """Small values as they are, and large ones as their roots."""
    return evidence * evidence.abs().add_(1).rsqrt_()


def _in_blocks(x: Tensor) -> Tensor:
    """A view of ``(N, 2 H, 2 W, C)`` as ``(N, H, W, 2, 2, C)``."""
    return x.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).transpose(2, 3)


def to_blocks(x: Tensor) -> Tensor:
    """``(N, 2 H, 2 W, C)`` as ``(N, H, W, 4 C)``."""
    return _in_blocks(x).flatten(3)


def _put_blocks(planes: Tensor, blocks: Tensor) -> None:
    """Copy ``(N, H, W, 4 C)`` to ``(N, C, 2 H, 2 W)``."""
    pixels = blocks.unflatten(3, (2, 2, -1))
    if blocks.device.type != "cpu" or blocks.requires_grad:
        planes.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).copy_(pixels.permute(0, 5, 1, 3, 2, 4))
        return
    for row, column in np.ndindex(2, 2):  # A CPU is slow where the innermost axis has two elements.
        planes[..., row::2, column::2] = pixels[..., row, column, :].movedim(3, 1)


class TwoGridNetwork(NamedTuple):
    """It works on blocks of 2×2 pixels, and on 4×4 in its middle layers, with ``L`` filters and ``C`` channels."""

    #: ``(4 L, 16)``: each filter at each pixel of a block, on the 4×4 window around the block.
    filters: Tensor
    #: ``(L, 4 L)`` and ``(L,)``: from a block's squared responses to each filter's energy.
    pooling: Tensor
    floor: Tensor
    encode: Tensor
    encode_bias: Tensor
    #: ``(N, C)``: each image's change to the first features. ``(C,)``: the share of the last call's that is kept.
    gain: Tensor
    offset: Tensor
    carry: Tensor
    down: Tensor
    up: Tensor
    up_bias: Tensor
    #: To γ, and to the mean.
    decode: Tensor
    decode_bias: Tensor
    centre: Tensor
    centre_bias: Tensor
    #: The arguments of `run_blocks` on the fine grid, on the coarse one, and on the fine one again.
    stages: Sequence[tuple[Sequence[Tensor], Tensor]]

    def tensors(self) -> list[Tensor]:
        return [*self[:-1], *(part for layers, biases in self.stages for part in (*layers, biases))]

    def _read(self, image: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each block's first features, and its filters' energies with their logarithms."""
        responses = linear(image[:, 0].unfold(1, 4, 2).unfold(2, 4, 2).flatten(3), self.filters)
        energy = linear(responses.square(), self.pooling, self.floor)
        log_energy = energy.log()
        relative = (responses.unflatten(3, (4, -1)) * (3 * energy.rsqrt())[..., None, :]).flatten(3)
        shown = to_blocks(compressed(evidence).movedim(1, -1))
        inputs = torch.cat([relative, 0.4 * log_energy - 2.4, shown], 3)
        features = linear(inputs, self.encode, self.encode_bias)
        return torch.addcmul(self.offset[:, None, None], features, self.gain[:, None, None]), energy, log_energy

    def in_strips(self, padded: Tensor, evidence: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """γ, the mean and the features, from an image of whole 4×4 blocks with a one-pixel margin, and its evidence.

        What needs no neighbours runs in strips that stay in a CPU's cache, and in place where no graph is recorded.
        """
        count, rows, columns = len(padded), evidence.shape[2] // 2, evidence.shape[3] // 2
        inputs = (padded, evidence, *self.tensors())
        in_place = not (torch.is_grad_enabled() and any(part.requires_grad for part in inputs))
        step = 2 * math.ceil(STRIP_BLOCKS / (2 * count * columns)) if in_place and padded.is_cpu else rows
        strips = [slice(top, top + step) for top in range(0, rows, step)]
        pixels = [slice(2 * strip.start, 2 * strip.stop) for strip in strips]
        features, energies = padded.new_empty(count, rows, columns, len(self.carry)), []
        for strip, lines in zip(strips, pixels, strict=True):
            part, *both = self._read(padded[:, :, lines.start : lines.stop + 2], evidence[:, :, lines])
            features[:, strip] = part if memory is None else part.addcmul_(memory[:, strip], self.carry)
            energies.append(both)

        features = run_blocks(features, *self.stages[0])
        coarse = joined([linear(to_blocks(features[:, strip]), self.down) for strip in strips], 1)
        coarse = run_blocks(coarse, *self.stages[1])
        features = features if in_place else features.clone()
        for strip in strips:
            added = linear(coarse[:, strip.start // 2 : strip.stop // 2], self.up, self.up_bias)
            _in_blocks(features[:, strip]).add_(added.unflatten(3, (2, 2, -1)))
        features = run_blocks(features, *self.stages[2])

        variances, centre = (padded.new_empty(count, depth, 2 * rows, 2 * columns) for depth in (len(self.floor), 1))
        for strip, lines, (energy, log_energy) in zip(strips, pixels, energies, strict=True):
            part = features[:, strip].contiguous()
            exponent = linear(part, self.decode, self.decode_bias).unflatten(3, (4, -1))
            exponent = F.hardtanh(exponent.add_(log_energy[..., None, :]), *LOG_VARIANCE_RANGE, in_place)
            _put_blocks(variances[:, :, lines], exponent.exp_().flatten(3))
            activity = (energy - self.floor).mean(3, keepdim=True).clamp_min(0)
            reach = 0.05 * energy.mean(3, keepdim=True).sqrt() * activity / (activity + FLAT_ENERGY)
            _put_blocks(centre[:, :, lines], F.linear(part, self.centre, self.centre_bias) * reach)
        return variances, centre, F.hardtanh(features, -MEMORY_LIMIT, MEMORY_LIMIT, in_place)
