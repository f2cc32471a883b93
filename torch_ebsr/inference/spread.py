"""The factor that calibrates posterior deviations."""

import torch
from torch import Tensor

from ..observations import Observation
from ..operators import FilterBank, local_mean
from ..operators.penalty import Penalty
from ..priors.base import describe_degradation

WINDOW = 15
# A quadratic grows fast where its fit had no data.
LOG_FACTOR_RANGE = (-1.5, 2.5)


def spread_features(observation: Observation, penalty: Penalty, image: Tensor) -> Tensor:
    """``(N, H, W, 11)`` for a solve's ``image``, on the scale on which the prior saw it.

    They are a constant, the degradation, the local levels of γ and of the responses ``K x``, the local share of the
    data that is missing, whether the operator is a general one, whether chroma is solved apart or jointly, and how far
    a blur meets faint noise. The local terms matter because the raw posterior is too sure of itself in texture, and
    less so in smooth regions.
    """
    operator, noise_std, (filters, variances, boundary, *_) = observation.operator, observation.noise_std, penalty
    image, slope = observation.stabilised_image(image)
    variances = variances if slope is None else variances / slope.square()
    if penalty.in_color:  # The channels share luma's.
        image, variances = (part[::3].repeat_interleave(3, 0) for part in (penalty.to_planes(image), variances))
    level = local_mean(variances.log().mean(1, keepdim=True), WINDOW, boundary)
    energy = local_mean(FilterBank(filters, boundary)(image).square().mean(1, keepdim=True), WINDOW, boundary)
    usual = operator.energies.view(-1, 1, 1, 1) / (operator.scale * noise_std).square()
    missing = (1 - local_mean(observation.diagonal.expand_as(image), WINDOW, boundary) / usual).clamp_min(0)
    degradation = describe_degradation(operator, noise_std)[..., None, None].expand(-1, -1, *image.shape[2:])
    # Beyond these bounds, training has too few pixels to go by.
    local = [level.clamp(2, 11) - 6, energy.clamp(0.01, 2000).log() - 2, missing]
    ones, faint = torch.ones_like(image), operator.blurs * (-noise_std.square()).exp()
    kinds = [ones * kind for kind in (observation.traits.is_general, observation.chroma is not None, penalty.in_color)]
    return torch.cat([ones, degradation, *local, *kinds, ones * faint], 1).movedim(1, -1)


def spread_factor(features: Tensor, calibration: Tensor) -> Tensor:
    """``exp(fᵀ C f)`` for each pixel's features ``f``, or for as many of the first ones as ``C`` takes."""
    features = features[..., : len(calibration)]
    return ((features @ calibration.to(features)) * features).sum(-1).clamp(*LOG_FACTOR_RANGE).exp()
