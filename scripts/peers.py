"""The network that the benchmark times beside the solver. It has random weights, so only its time counts."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class _Distillation(nn.Module):
    """Each of four layers sets 16 channels aside. Their contrast then weighs them."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(*ends, 3, padding=1) for ends in ((64, 64), (48, 64), (48, 64)))
        self.last = nn.Conv2d(48, 16, 3, padding=1)
        self.attention = nn.Sequential(nn.Conv2d(64, 4, 1), nn.ReLU(), nn.Conv2d(4, 64, 1), nn.Sigmoid())
        self.mix = nn.Conv2d(64, 64, 1)

    def forward(self, x: Tensor) -> Tensor:
        kept, rest = [], x
        for layer in self.layers:
            aside, rest = F.leaky_relu_(layer(rest), 0.05).split([16, 48], 1)
            kept.append(aside)
        features = torch.cat([*kept, self.last(rest)], 1)
        mean = features.mean((2, 3), keepdim=True)
        contrast = (features - mean).square().mean((2, 3), keepdim=True).sqrt() + mean
        return x + self.mix(features * self.attention(contrast))


class Imdn(nn.Module):
    """The shape of IMDN (Hui, Gao, Yang and Wang, 2019), with 715,176 weights at ×4."""

    def __init__(self, scale: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(3, 64, 3, padding=1)
        self.blocks = nn.ModuleList(_Distillation() for _ in range(6))
        self.fuse = nn.Sequential(nn.Conv2d(6 * 64, 64, 1), nn.LeakyReLU(0.05), nn.Conv2d(64, 64, 3, padding=1))
        self.tail = nn.Sequential(nn.Conv2d(64, 3 * scale**2, 3, padding=1), nn.PixelShuffle(scale))

    def forward(self, small: Tensor) -> Tensor:
        features = [self.head(small)]
        for block in self.blocks:
            features.append(block(features[-1]))
        return self.tail(features[0] + self.fuse(torch.cat(features[1:], 1)))
