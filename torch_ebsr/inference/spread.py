"""The factor that calibrates posterior deviations."""

import torch
from torch import Tensor

from ..operators import FilterBank, Operator, local_mean
from ..priors.base import describe_degradation

WINDOW = 15
# A quadratic grows fast where its fit had no data.
LOG_FACTOR_RANGE = (-1.5, 2.5)


def spread_features(operator: Operator, noise_std: Tensor, filters: Tensor, variances: Tensor, image: Tensor) -> Tensor:
    """``(N, H, W, 6)``: a constant, the degradation, and the local levels of γ and of the responses ``K x``.

    The local terms matter because the raw posterior is too sure of itself in texture, and less so in smooth regions.
    """
    boundary = operator.boundary
    level = local_mean(variances.log().mean(1, keepdim=True), WINDOW, boundary)
    energy = local_mean(FilterBank(filters, boundary)(image).square().mean(1, keepdim=True), WINDOW, boundary)
    degradation = describe_degradation(operator, noise_std)[..., None, None].expand(-1, -1, *image.shape[2:])
    # Beyond these bounds, training has too few pixels to go by.
    local = [level.clamp(2, 11) - 6, energy.clamp(0.01, 2000).log() - 2]
    return torch.cat([torch.ones_like(image), degradation, *local], 1).movedim(1, -1)


def spread_factor(features: Tensor, calibration: Tensor) -> Tensor:
    """``exp(fᵀ C f)`` for each pixel's features ``f``."""
    return ((features @ calibration.to(features)) * features).sum(-1).clamp(*LOG_FACTOR_RANGE).exp()
