"""The patches in which noise that is independent between pixels outweighs the scene."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...operators.blocks import BLOCK, DCT
from ...operators.kernels import as_tensor
from ..levels.white import FLOOR_SLACK, spectral_floor, spread_blocks

_ROWS, _COLUMNS = np.indices((BLOCK, BLOCK)).reshape(2, -1)
# Coarse and fine detail, without what is constant along a row or a column, as a sensor's banding is.
_BANDS = np.stack([np.isin(_ROWS + _COLUMNS, sums) for sums in (range(7), range(9, 15))], 1)
_BANDS = _BANDS & (_ROWS * _COLUMNS > 0)[:, None]
# A patch is grainy if its fine detail has this share of the power of its coarse detail.
GRAINY = 0.5
# Noise may follow the light if this share of the patches is grainy, and their power rises by so many standard errors.
SOME, RISING = 0.15, 2.5
# Noise is evident if this share, of at least this many, is grainy, and the logarithm of their power varies this little.
MANY, LEAST_PATCHES, MOST_SPREAD = 0.35, 16, 0.5


class Grain(NamedTuple):
    """Of ``N`` planes."""

    is_present: Tensor
    rises_with_light: Tensor
    #: The level of white noise that is evident all over the plane, or else 0.
    level: Tensor


def read_grain(planes: Tensor) -> Grain:
    """Of ``(N, h, w)`` planes, which are at least one block in size."""
    patches = spread_blocks(planes.detach(), (BLOCK, BLOCK))
    coarse, fine = ((patches @ as_tensor(DCT.T, planes)).square() @ as_tensor(_BANDS / _BANDS.sum(0), planes)).unbind(2)
    varies = patches.amax(2) > patches.amin(2)
    grainy = (varies & (fine > GRAINY * coarse)).to(planes.dtype)
    count = grainy.sum(1)

    def mean(values: Tensor) -> Tensor:
        return (values * grainy).sum(1, keepdim=True) / count.clamp_min(1)[:, None]

    power, light = fine.clamp_min(1e-12).log(), patches.mean(2)
    level, power, light = (mean(power) / 2).exp()[:, 0], power - mean(power), light - mean(light)
    spread = mean(power.square()).sqrt()[:, 0]
    correlation = mean(power * light)[:, 0] / (spread * mean(light.square()).sqrt()[:, 0]).clamp_min(1e-12)
    share = count / varies.sum(1).clamp_min(1)
    is_evident = (share > MANY) & (count >= LEAST_PATCHES) & (spread < MOST_SPREAD)
    if is_evident.any():  # A fine pattern is grainy in each patch too, but is only a few peaks of the spectrum.
        level = level.minimum(FLOOR_SLACK * spectral_floor(planes.detach(), planes.new_zeros(1, 1, 1)))
    return Grain(share > SOME, correlation * count.sqrt() > RISING, level * is_evident)
