"""The layers that the priors' networks are made of, on feature maps whose channels come last."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends import chosen_backend
from ..backends.flops import counts_flops


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` on ``(N, H, W, C)``. On many CPUs, torch's convolutions are quicker than its matrix products."""
    if not x.is_cpu or x.requires_grad or (weight.requires_grad and torch.is_grad_enabled()):
        return F.linear(x, weight, bias)
    return F.conv2d(x.permute(0, 3, 1, 2), weight[..., None, None], bias).permute(0, 2, 3, 1)


def run_blocks(features: Tensor, weights: Sequence[Tensor], biases: Tensor) -> Tensor:
    """Residual blocks on ``(N, H, W, C)``. Each is two 3×3 layers with a ReLU between them.

    ``weights`` holds ``(C, C, 3, 3)`` for each layer, and ``biases`` is ``(N, layers, C)``, or ``(N, blocks, C)``
    if only each block's first layer has one.
    """
    if chosen_backend(features) == "fused" and not counts_flops():
        from .compiled.blocks import BlockRunner, can_compile

        if can_compile(features, weights, biases):
            return BlockRunner(4 * features[..., 0].numel())(features, weights, biases)
    features, biases = features.permute(0, 3, 1, 2), biases[..., None, None]
    for block, (first, *second) in enumerate(biases.unflatten(1, (len(weights) // 2, -1)).movedim(0, 2)):
        hidden = F.conv2d(features, weights[2 * block], padding=1).add_(first).relu_()
        features = sum(second, F.conv2d(hidden, weights[2 * block + 1], padding=1).add_(features))
    return features.permute(0, 2, 3, 1)
