"""Lays out a `VarianceNetwork` and its feature maps for the compiled kernel."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from . import team
from .arrays import aligned, array, flat
from .ends import RESPONSES
from .network import CHANNELS, READ, Maps, Weights, variance_network
from .products import FILTER_TRANSFORM, TILE, WORK_SIZE

if TYPE_CHECKING:
    from ...priors.variance_network import VarianceNetwork


def is_compiled(network: "VarianceNetwork") -> bool:
    """Whether the kernel was written for a network of this shape and type."""
    return network.decode.shape == (RESPONSES, CHANNELS) and network.decode.dtype == torch.float32


def is_regular(network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> bool:
    """Whether every tensor has the shape that the kernel reads. It checks none itself."""
    count, _, height, width = padded.shape
    filters = RESPONSES // 4
    wanted = [
        (network.filters, (RESPONSES, 16)),
        (network.pooling, (filters, RESPONSES)),
        (network.floor, (filters,)),
        (network.encode, (CHANNELS, READ + filters)),
        (network.carry, (CHANNELS,)),
        (network.biases, (count, 5, CHANNELS)),
        (network.decode_bias, (RESPONSES,)),
        (padded, (count, 1, max(height // 2, 2) * 2, max(width // 2, 2) * 2)),
        *((layer, (CHANNELS, CHANNELS, 3, 3)) for layer in network.layers),
        *([] if memory is None else [(memory, (count, CHANNELS, height // 2 - 1, width // 2 - 1))]),
    ]
    return len(network.layers) == 4 and all(
        (part.shape, part.dtype) == (shape, torch.float32) for part, shape in wanted
    )


def _weights(network: "VarianceNetwork") -> Weights:
    transform = torch.from_numpy(np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM)).float()
    layers = transform @ torch.stack(network.layers).permute(0, 3, 4, 2, 1).reshape(len(network.layers), 9, -1)
    decode, decode_bias = (part.unflatten(0, (-1, 4)).transpose(0, 1).flatten(0, 1) for part in network[-2:])
    first = (network.filters.T, network.pooling.T, network.floor, network.encode.T, network.carry)
    return Weights._make([*map(flat, first), flat(layers, len(layers)), flat(decode.T), flat(decode_bias)])


class NetworkRunner:
    """Keeps its work space from one iteration to the next."""

    def __init__(self, count: int, rows: int, columns: int, threads: int) -> None:
        self.threads = threads
        framed = (-rows % TILE + rows + 2, -columns % TILE + columns + 2, CHANNELS)
        self.features, self.hidden = aligned((count, *framed), np.float32), aligned(framed, np.float32)
        self.memory = torch.from_numpy(self.features)[:, 1 : rows + 1, 1 : columns + 1].permute(0, 3, 1, 2)
        self.log_energy = aligned((rows, columns * RESPONSES // 4), np.float32, zeroed=False)
        self.scratch = aligned((threads, WORK_SIZE), np.float32)

    def __call__(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `VarianceNetwork.at_once`. The next call overwrites the features that this one returns."""
        if memory is not None and memory is not self.memory:
            self.memory.copy_(memory)
        count, _, height, width = padded.shape
        variances = aligned((count, RESPONSES // 4, height - 2, width - 2), np.float32, zeroed=False)
        features = self.features.reshape(count, -1)
        kept = features[: count * (memory is not None)]
        maps = Maps(
            array(padded[:, 0]), array(network.biases), kept, features, variances, self.hidden.ravel(), self.log_energy
        )
        team.run(variance_network, self.threads, self.scratch, _weights(network), maps)
        return torch.from_numpy(variances), self.memory
