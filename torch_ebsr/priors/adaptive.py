"""A small network sets the filter variances from their neighbourhood. This is not in the paper."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..operators.boundary import extend
from .base import Estimate, Prior, dct_filters
from .layers import linear, run_blocks
from .limits import LOG_VARIANCE_RANGE, MEMORY_LIMIT
from .schedule import Schedule

CHANNELS = 48
# The network reads the responses of this many filters, which span all zero-mean 3×3 patches.
READ_FILTERS = 8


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
    return F.pad(variances[..., 1:-1, 1:-1], (1, 1, 1, 1), value=math.exp(LOG_VARIANCE_RANGE[1]))


class AdaptivePrior(Prior):
    """``γ = (local mean of (K x)² + floor) · exp(network)``, for sixteen filters.

    The network works on 2×2 blocks of pixels. It reads ``K x`` and a summary of the degradation, and carries
    its features from one iteration to the next.
    """

    schedule = Schedule(iterations=6, steps=20, last_factor=8, working_noise_std=0.7, least_chroma_share=0.02)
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

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        return unwrapped(super().initial_variances(image, boundary), boundary)

    def forward(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        height, width = estimate.image.shape[2:]
        padded = extend(estimate.image, (1, 1 + height % 2), (1, 1 + width % 2), "symmetric")
        # Each filter at the four pixels of a block: the 4×4 windows of a frame around it, in reverse order.
        placed = F.pad(self.filters, (1, 1, 1, 1)).unfold(1, 4, 1).unfold(2, 4, 1).flip(1, 2)
        responses = linear(padded[:, 0].unfold(1, 4, 2).unfold(2, 4, 2).flatten(3), placed.reshape(-1, 16))
        pooling = self.log_pooling[..., None].expand(-1, -1, 4).exp().flatten(1)
        log_energy = linear(responses.square(), pooling, self.log_floor.exp()).log()
        read = responses[..., : 4 * READ_FILTERS]
        # A signed square root that is linear near zero, and several times cheaper than asinh.
        inputs = torch.cat([read * read.abs().mul_(4).add_(16).rsqrt_(), 0.4 * log_energy - 2.4], 3)
        conditions = self.condition(estimate.degradation).view(-1, 3, CHANNELS)
        features = linear(inputs, self.encode.weight.flatten(1), self.encode.bias) + conditions[:, None, :1]
        if estimate.memory is not None:
            features.addcmul_(estimate.memory, self.carry.sigmoid())
        layers: list[Any] = list(self.layers)
        biases = F.pad(conditions[:, 1:, None], (0, 0, 0, 1)).flatten(1, 2) + torch.stack([one.bias for one in layers])
        features = run_blocks(features, [layer.weight for layer in layers], biases)
        exponent = linear(features, self.decode.weight.flatten(1), self.decode.bias).unflatten(3, (-1, 4))
        variances = F.hardtanh(exponent + log_energy[..., None], *LOG_VARIANCE_RANGE).exp_()
        variances = F.pixel_shuffle(variances.flatten(3).permute(0, 3, 1, 2).contiguous(), 2)[..., :height, :width]
        return unwrapped(variances, estimate.boundary), F.hardtanh(features, -MEMORY_LIMIT, MEMORY_LIMIT)
