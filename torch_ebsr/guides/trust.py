"""How far to believe a network's image. Intensities here are from 0 to 1.

A network that was trained on bicubic reductions gives an image whose reduction is almost exactly its input. Plain
interpolation misses by far more, and so is the yardstick: it grows with the detail, as a good network's misfit does.
"""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from ..operators import local_mean
from ..operators.boundary import extend
from ..operators.resize import resize

# The side of the window in which errors are pooled, in input pixels. It is local so that tiles agree.
WINDOW = 15
# Good networks are poor in this many pixels at the edge, which therefore do not count.
EDGE = 2
# A squared misfit of this share of interpolation's halves the trust.
HALF_TRUST_MISFIT = 0.2
# A pattern that a reduction removes shows in no misfit. So detail of this many times the yardstick halves it too.
HALF_TRUST_DETAIL = 40.0
# A network that fails in many places is not believed in the others. Its weight fades between these overall trusts.
DISTRUSTED, TRUSTED = 0.5, 0.75
# What rounding to 8 bits adds to any misfit, and the least yardstick, as variances.
ROUNDING, LEAST_YARDSTICK = (0.3 / 255) ** 2, (0.7 / 255) ** 2


class Trust(NamedTuple):
    """From 0 to 1, and without gradients."""

    #: ``(N, 1, h, w)``, on the input's grid.
    local: Tensor
    #: Its mean, in which detailed places count most.
    overall: Tensor


def trust_in(large: Tensor, small: Tensor) -> Trust:
    """The trust in ``large``, which a network made of ``(N, C, h, w)`` ``small``."""
    large, small = large.detach(), small.detach()
    size = (small.shape[2], small.shape[3])
    edge = min(EDGE, (min(size) - 1) // 2)
    # A network that keeps the size is measured against interpolation by 2.
    plain = resize(small, (max(large.shape[2], 2 * size[0]), max(large.shape[3], 2 * size[1])))

    def energy(difference: Tensor) -> Tensor:
        inner = F.pad(resize(difference.square().mean(1, keepdim=True), size).relu(), (-edge,) * 4)
        return extend(local_mean(inner, WINDOW, "symmetric"), (edge, edge), (edge, edge), "replicate")

    yardstick = energy(resize(plain, size) - small) + LEAST_YARDSTICK
    misfit = (energy(resize(large, size) - small) - ROUNDING).relu() / yardstick
    detail = energy(large - (plain if plain.shape == large.shape else small)) / yardstick
    local = 1 / (1 + (misfit / HALF_TRUST_MISFIT) ** 4 + (detail / HALF_TRUST_DETAIL) ** 4)
    overall = (local * yardstick).sum() / yardstick.sum()
    return Trust(local * ((overall - DISTRUSTED) / (TRUSTED - DISTRUSTED)).clamp(0, 1), overall)
