"""Caution about fine patterns, for a degradation that is not known exactly."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..observations import Observation
from ..operators import local_mean
from ..operators.boundary import extend
from ..operators.filters import weighted_mean
from ..operators.interpolation import interpolate
from ..operators.reduction import Reduction

# The side of the window, in input pixels.
WINDOW = 9
# The result counts half where fine detail has this share of the window's variance, and this much more.
FINE_SHARE, LEAST_POWER = 0.1, 60.0
# The softened image's share is the first times the square of the scale, plus the second times the kernel's energy.
LEAST_SOFTENING, SOFTENING = 0.012, 1.2
# Noise of this level counts half, and so does a scene whose variance is this many times the noise's.
EVIDENT_NOISE, LEAST_TEXTURE = 1.5, 0.5


def _softened(planes: Tensor, boundary: str) -> Tensor:
    return weighted_mean(extend(planes, (1, 1), (1, 1), boundary), np.array([1, 2, 1]))


def hedged(image: Tensor, observation: Observation, caution: Tensor, oversmoothing: float = 0.0) -> Tensor:
    """Solved planes ``(N, 1, H, W)``, which give way to interpolation where the data hold a fine pattern.

    Such a pattern may as well be the alias of a finer one, and only the exact kernel could tell. Interpolation gives
    each of the two about half. What is interpolated is ``A x``, so the noise that the solve has removed stays away.

    No estimate knows which way a blur leans, and the narrower the kernel, the likelier it is that pixels were merely
    picked, which moves the picture. So the planes are also averaged with their neighbours a little. Both happen to the
    share ``caution``.

    Under noise, a prior with `Schedule.oversmoothing` gives way a little everywhere. What it removed is then
    interpolated too, wherever the scene varies enough for that to have been texture.
    """
    operator = observation.operator
    assert isinstance(operator, Reduction)
    explained, boundary, scale = operator(image), operator.boundary, min(operator.scale, 4)
    softening = LEAST_SOFTENING * scale**2 + SOFTENING * operator.energies.view(-1, 1, 1, 1)
    image = image.lerp(_softened(image, boundary), caution * softening.clamp_max(1))
    fine = explained - _softened(explained, boundary)
    mean, power, fine = local_mean(torch.stack([explained, explained.square(), fine.square()]), WINDOW, boundary)
    variance = (power - mean.square()).relu()
    share = 1 - caution + caution / (1 + (fine / (FINE_SHARE * variance + LEAST_POWER)).square())
    if oversmoothing:
        noise, texture = observation.noise_std.square(), variance * observation.precision
        share = share * (1 - oversmoothing * scale / 4 * noise / (noise + EVIDENT_NOISE**2))
        explained = explained.lerp(observation.values, texture / (texture + LEAST_TEXTURE))
    share = F.interpolate(share, image.shape[2:], mode="bilinear")
    return interpolate(explained, operator.taps, boundary).lerp(image, share)
