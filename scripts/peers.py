"""The methods that the benchmark times beside the solver. The networks have random weights, so only time counts."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_ebsr.evaluation import Protocol
from torch_ebsr.evaluation.running.methods import bicubic

Method = Callable[[Tensor], Tensor]


def total_variation(protocol: Protocol) -> Method:
    """ADMM with a total variation prior, from deepinv."""
    from deepinv.optim import L2, TVPrior, optim_builder
    from deepinv.physics import Downsampling

    kernel, scale = torch.tensor(protocol.solver().taps.weights[None]).float(), protocol.whole_scale

    def peer(small: Tensor) -> Tensor:
        physics = Downsampling((1, *(scale * side for side in small.shape[2:])), kernel, scale)
        settings = {"stepsize": 200.0, "lambda": 1e-4}
        model = optim_builder("ADMM", prior=TVPrior(n_it_max=20), data_fidelity=L2(), params_algo=settings, max_iter=30)
        return model(small, physics)

    return peer


def vdsr(protocol: Protocol) -> Method:
    """The shape of VDSR (Kim, Lee and Lee, 2016): 20 layers of 64 channels, on the output's grid."""
    widths = [1, *[64] * 19, 1]
    layers = [part for i in range(20) for part in (nn.Conv2d(widths[i], widths[i + 1], 3, padding=1), nn.ReLU(True))]
    network = nn.Sequential(*layers[:-1])
    return lambda small: network(bicubic(small, protocol.whole_scale))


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
    """The shape of IMDN (Hui, Gao, Yang and Wang, 2019), with 715,176 weights at ×4. It takes grey images as RGB."""

    def __init__(self, protocol: Protocol) -> None:
        super().__init__()
        scale = protocol.whole_scale
        self.head = nn.Conv2d(3, 64, 3, padding=1)
        self.blocks = nn.ModuleList(_Distillation() for _ in range(6))
        self.fuse = nn.Sequential(nn.Conv2d(6 * 64, 64, 1), nn.LeakyReLU(0.05), nn.Conv2d(64, 64, 3, padding=1))
        self.tail = nn.Sequential(nn.Conv2d(64, 3 * scale**2, 3, padding=1), nn.PixelShuffle(scale))

    def forward(self, small: Tensor) -> Tensor:
        features = [self.head(small.expand(-1, 3, -1, -1))]
        for block in self.blocks:
            features.append(block(features[-1]))
        return self.tail(features[0] + self.fuse(torch.cat(features[1:], 1)))[:, :1]


PEERS: dict[str, Callable[[Protocol], Method]] = {"peer": total_variation, "vdsr": vdsr, "imdn": Imdn}
