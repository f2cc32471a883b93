"""The network that gives "adaptive" its variances, as a function of its weights, so that a backend may compile it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.limits import LOG_VARIANCE_RANGE, MEMORY_LIMIT

# The network reads the responses of this many filters, which span all zero-mean 3×3 patches.
READ_FILTERS = 8
# The network's output depends on blocks up to this far away.
REACH = 4
# Blocks that a CPU takes at once. Larger feature maps leave the cache, and each costs fresh pages from the system.
CPU_STRIP = 12_000


def _strips(count: int, rows: int, columns: int) -> Iterator[tuple[slice, int, int]]:
    """Cover a batch with runs of whole images, or with bands of rows."""
    together = max(CPU_STRIP // (rows * columns), 1)
    bands = min(math.ceil(rows * columns / CPU_STRIP), math.ceil(rows / 32))
    for first in range(0, count, together):
        for band in range(bands):
            yield slice(first, first + together), rows * band // bands, rows * (band + 1) // bands


class VarianceNetwork(NamedTuple):
    """It works on blocks of 2×2 pixels, with ``L`` filters and ``C`` channels."""

    #: ``(4 L, 16)``: each filter at each pixel of a block, on the 4×4 window around the block.
    filters: Tensor
    #: ``(L, 4 L)`` and ``(L,)``: from a block's squared responses to each filter's energy.
    pooling: Tensor
    floor: Tensor
    #: ``(C, ·)``, and ``(C,)``: the share of the last call's features that is kept.
    encode: Tensor
    carry: Tensor
    #: Four ``(C, C, 3, 3)``, in two residual blocks.
    layers: list[Tensor]
    #: ``(N, 5, C)``: for each image, those of ``encode`` and of the four layers.
    biases: Tensor
    decode: Tensor
    decode_bias: Tensor

    def at_once(self, padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """γ as ``(N, L, H, W)`` and the features, from an even-sided image with a one-pixel margin."""
        # Channels come last in memory throughout, which suits both the matrix products and the convolutions.
        windows = padded[:, 0].unfold(1, 4, 2).unfold(2, 4, 2)
        grid, biases = windows.shape[:3], self.biases[..., None, None]
        responses = F.linear(windows.reshape(-1, 16), self.filters)
        log_energy = F.linear(responses.square(), self.pooling, self.floor).log()
        read = responses[:, : 4 * READ_FILTERS]
        # A signed square root that is linear near zero, and several times cheaper than asinh.
        compressed = read * read.abs().mul_(4).add_(16).rsqrt_()
        inputs = torch.cat([compressed, 0.4 * log_energy - 2.4], 1)
        features = F.linear(inputs, self.encode).view(*grid, -1).permute(0, 3, 1, 2) + biases[:, 0]
        if memory is not None:
            features.addcmul_(memory, self.carry[:, None, None])
        for layer in (0, 2):
            hidden = F.conv2d(features, self.layers[layer], padding=1).add_(biases[:, layer + 1]).relu_()
            features = F.conv2d(hidden, self.layers[layer + 1], padding=1).add_(biases[:, layer + 2]).add_(features)
        exponent = F.linear(features.permute(0, 2, 3, 1).flatten(0, 2), self.decode, self.decode_bias)
        variances = F.hardtanh(exponent.unflatten(1, (-1, 4)) + log_energy[..., None], *LOG_VARIANCE_RANGE).exp_()
        variances = variances.view(*grid, -1, 2, 2).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
        return variances, F.hardtanh(features, -MEMORY_LIMIT, MEMORY_LIMIT)

    def in_strips(self, padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """`at_once`, in parts that suit a CPU's cache."""
        count, (rows, columns) = len(padded), (size // 2 - 1 for size in padded.shape[2:])
        variances = padded.new_empty(count, len(self.floor), 2 * rows, 2 * columns)
        features = padded.new_empty(count, rows, columns, len(self.carry)).permute(0, 3, 1, 2)
        for images, first, last in _strips(count, rows, columns):
            start, stop = max(first - REACH, 0), min(last + REACH, rows)
            carried = None if memory is None else memory[images, :, start:stop]
            results = self._replace(biases=self.biases[images]).at_once(
                padded[images, :, 2 * start : 2 * stop + 2], carried
            )
            for target, result, step in zip((variances, features), results, (2, 1), strict=True):
                target[images, :, step * first : step * last] = result[
                    :, :, step * (first - start) : step * (last - start)
                ]
        return variances, features
