"""Caution about fine patterns, for a kernel that is not known exactly."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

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


def _softened(planes: Tensor, boundary: str) -> Tensor:
    return weighted_mean(extend(planes, (1, 1), (1, 1), boundary), np.array([1, 2, 1]))


def hedged(image: Tensor, operator: Reduction) -> Tensor:
    """Solved planes ``(N, 1, H, W)``, which give way to interpolation where the data hold a fine pattern.

    Such a pattern may as well be the alias of a finer one, and only the exact kernel could tell. Interpolation gives
    each of the two about half. What is interpolated is ``A x``, so the noise that the solve has removed stays away.

    No estimate knows which way a blur leans, and the narrower the kernel, the likelier it is that pixels were merely
    picked, which moves the picture. So the planes are also averaged with their neighbours a little.
    """
    explained, boundary = operator(image), operator.boundary
    softening = LEAST_SOFTENING * min(operator.scale, 4) ** 2 + SOFTENING * operator.energies.view(-1, 1, 1, 1)
    image = image.lerp(_softened(image, boundary), softening.clamp_max(1))
    fine = explained - _softened(explained, boundary)
    mean, power, fine = local_mean(torch.stack([explained, explained.square(), fine.square()]), WINDOW, boundary)
    ratio = fine / (FINE_SHARE * (power - mean.square()) + LEAST_POWER)
    share = F.interpolate(1 / (1 + ratio.square()), image.shape[2:], mode="bilinear")
    return interpolate(explained, operator.taps, boundary).lerp(image, share)
