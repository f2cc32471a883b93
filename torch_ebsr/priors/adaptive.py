"""EBSR+: a small network sets the filter variances from their neighbourhood. This is not in the paper."""

import math
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..backends.limits import LOG_VARIANCE_RANGE, MEMORY_LIMIT
from ..operators.boundary import extend
from .base import Estimate, Prior, dct_filters
from .variance_network import CPU_STRIP, REACH, READ_FILTERS, VarianceNetwork

__all__ = ["CHANNELS", "CPU_STRIP", "LOG_VARIANCE_RANGE", "MEMORY_LIMIT", "REACH", "READ_FILTERS", "AdaptivePrior"]

CHANNELS = 48


def _directional_filters() -> Tensor:
    """First and second differences along the rows, the columns and the two diagonals."""
    filters = torch.zeros(2, 4, 9)
    filters[..., 4] = -1
    for direction in range(4):
        filters[0, direction, direction] = 1
        filters[1, direction, [direction, 8 - direction]] = 0.5
    return F.normalize(filters.flatten(0, 1), dim=1).view(8, 3, 3)


def unwrapped(variances: Tensor, boundary: str) -> Tensor:
    """Free the filters that straddle a circular boundary: the blur may wrap around, but photographs do not."""
    if boundary != "circular" or min(variances.shape[2:]) < 3:
        return variances
    if torch.is_grad_enabled() or not variances.stride(-1):
        return F.pad(variances[..., 1:-1, 1:-1], (1, 1, 1, 1), value=math.exp(LOG_VARIANCE_RANGE[1]))
    for edges in (variances[..., :: variances.shape[2] - 1, :], variances[..., :: variances.shape[3] - 1]):
        edges.fill_(math.exp(LOG_VARIANCE_RANGE[1]))
    return variances


class AdaptivePrior(Prior):
    """``γ = (local mean of (K x)² + floor) · exp(network)``, for sixteen filters.

    The network works on 2×2 blocks of pixels. It reads ``K x`` and a summary of the degradation, and carries
    its features from one iteration to the next.
    """

    iterations = 6
    cg_steps = 20
    working_noise_std = 0.7
    last_step_factor = 8
    photon_calibration = (
        (0.2288, 0.0045, 0.6092, -0.0886, 0.0211, 0.0515),
        (0.0353, -0.0522, -0.0552, -0.0088, -0.0392),
        (-0.6925, 0.5172, 0.0636, -0.045),
        (0.0321, 0.0472, -0.0321),
        (-0.0385, 0.0657),
        (-0.0289,),
    )

    def __init__(self) -> None:
        super().__init__(torch.cat([dct_filters(), _directional_filters()]))
        count = len(self.raw_filters)
        self.log_pooling = nn.Parameter((2 * torch.eye(count) + 0.02).log())
        self.log_floor = nn.Parameter(torch.full((count,), math.log(40.0)))
        self.encode = nn.Conv2d(4 * READ_FILTERS + count, CHANNELS, 1)
        self.condition = nn.Linear(3, 3 * CHANNELS)
        self.carry = nn.Parameter(torch.zeros(CHANNELS))
        self.layers = nn.ModuleList(nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1) for _ in range(4))
        self.decode = nn.Conv2d(CHANNELS, 4 * count, 1)
        for layer in (self.condition, self.decode):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def _network(self, degradation: Tensor) -> VarianceNetwork:
        # Each filter at the four pixels of a block: the 4×4 windows of a frame around it, in reverse order.
        placed = F.pad(self.filters, (1, 1, 1, 1)).unfold(1, 4, 1).unfold(2, 4, 1).flip(1, 2)
        first, second, third = self.condition(degradation).view(-1, 3, CHANNELS).unbind(1)
        layers: list[Any] = [self.encode, *self.layers]
        zero = torch.zeros_like(first)
        biases = torch.stack([first, second, zero, third, zero], 1) + torch.stack([layer.bias for layer in layers])
        return VarianceNetwork(
            placed.reshape(-1, 16),
            self.log_pooling[..., None].expand(-1, -1, 4).exp().flatten(1),
            self.log_floor.exp(),
            self.encode.weight.flatten(1),
            self.carry.sigmoid(),
            [layer.weight for layer in layers[1:]],
            biases,
            self.decode.weight.flatten(1),
            cast(Tensor, self.decode.bias),
        )

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        return unwrapped(super().initial_variances(image, boundary), boundary)

    def forward(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        image, boundary = estimate.image, estimate.backend.boundary
        height, width = image.shape[2:]
        padded = extend(image, (1, 1 + height % 2), (1, 1 + width % 2), "symmetric")
        variances, memory = estimate.backend.run_network(self._network(estimate.degradation), padded, estimate.memory)
        return unwrapped(variances[..., :height, :width], boundary), memory
