"""``K``, the prior's filters, with its explicit adjoint, and local means."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .boundary import extend, fold
from .kernels import Array


class FilterBank(nn.Module):
    """``K``: correlate with ``L`` odd, square filters. ``(N, 1, H, W) -> (N, L, H, W)``."""

    weight: Tensor

    def __init__(self, filters: Tensor, boundary: str = "symmetric") -> None:
        super().__init__()
        self.boundary = boundary
        self.margin = (filters.shape[-1] // 2,) * 2
        self.register_buffer("weight", filters.unsqueeze(1))

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(extend(x, self.margin, self.margin, self.boundary), self.weight.to(x))

    def adjoint(self, responses: Tensor) -> Tensor:
        """``Σ_l K_lᵀ u_l``."""
        # This equals conv_transpose2d, which is several times slower on the CPU for one output channel.
        side, (count, _, height, width) = self.weight.shape[-1], responses.shape
        terms = (self.weight.to(responses).flatten(1).T @ responses.flatten(2)).view(count, side**2, height, width)
        x = responses.new_zeros(count, 1, height + side - 1, width + side - 1)
        for tap, term in enumerate(terms.split(1, 1)):
            x[..., tap // side : tap // side + height, tap % side : tap % side + width] += term
        return fold(x, self.margin, self.margin, self.boundary)


def local_mean(x: Tensor, side: int, boundary: str) -> Tensor:
    """The mean over a square window of odd ``side``."""
    margin = (side // 2, side // 2)
    x = extend(x, margin, margin, boundary)
    for dim in (-2, -1):
        if side > 1 and (x.is_cpu or x.requires_grad):  # The sum over `unfold` is slow there, as is its gradient.
            first, second, *rest = (x.narrow(dim, start, x.shape[dim] - side + 1) for start in range(side))
            x = reduce(Tensor.add_, rest, first + second)
        else:
            x = x.unfold(dim, side, 1).sum(-1)
    return x.div_(side**2)


def weighted_mean(x: Tensor, profile: Array) -> Tensor:
    """The mean under the square window that has this ``profile`` on each of the last two axes, wherever it fits."""
    for dim in (-2, -1):
        parts = [x.narrow(dim, start, x.shape[dim] - len(profile) + 1) for start in range(len(profile))]
        x = torch.zeros_like(parts[0])
        for part, weight in zip(parts, profile / profile.sum(), strict=True):
            x.add_(part, alpha=weight)
    return x
