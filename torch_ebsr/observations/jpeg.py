"""A frame that was stored as a JPEG.

The file says only that each DCT coefficient of each block lay in a cell one quantisation step wide. The decoded picture
has the cells' centres. The first solve aims at that picture. Each later one aims at the coefficients that are to be
expected inside the cells, given the image found so far. Where a cell is wide and that image fits in it, the target is
then the image itself, and the prior decides.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.blocks import BlockTransform
from .base import Observation

# Beyond this many deviations, a Gaussian's tail has no digits left in float32.
TAIL = 4.0
# The decoder rounds to whole levels.
ROUNDING_STD = 0.3


def truncated_mean(mean: Tensor, deviation: Tensor, half_width: Tensor) -> Tensor:
    """The mean of a Gaussian that is cut to ``±half_width``."""
    distance = mean.abs().minimum(half_width + TAIL * deviation)
    near, far = ((distance + side * half_width) / (math.sqrt(2) * deviation) for side in (-1, 1))
    density = (-near.square().clamp_max(50)).exp() - (-far.square().clamp_max(50)).exp()
    mass = (torch.erfc(near) - torch.erfc(far.clamp_max(7))).clamp_min(1e-12)
    return mean.sign() * (distance - math.sqrt(2 / math.pi) * deviation * density / mass).minimum(half_width).relu()


class Errors(NamedTuple):
    """Averages for each plane of a whole image, so that its tiles agree."""

    #: The root mean square error of quantisation, and the noise before it, on the 0–255 scale.
    quantisation: Tensor
    noise: Tensor
    #: The number of coefficients in a block that are not zero, apart from its mean.
    coefficients: Tensor


class Cells(NamedTuple):
    """What the file says of the coefficients ``(N, blocks, 64)``, and how firmly the solver holds to it."""

    centres: Tensor
    steps: Tensor
    #: How far a coefficient is taken to lie from the prediction of it, before its cell is considered.
    deviation: Tensor
    #: ``(N, blocks, 1)``: the noise level at which each block is solved.
    block_std: Tensor
    #: ``(N, 1, 1)``: the noise level that the prior is told.
    noise_std: Tensor

    @classmethod
    def of(cls, coefficients: Tensor, steps: Tensor, errors: Errors, scale: int) -> "Cells":
        """The factors and powers here were fitted through the solver, to the error on training images."""
        quantisation, noise, usual = (part.reshape(-1, 1, 1) for part in errors)
        error = (quantisation.square() + ROUNDING_STD**2).sqrt()
        # The planes are centred, so a block's mean is not a multiple of its step, and is left alone.
        is_detail = torch.arange(coefficients.shape[2], device=steps.device) > 0
        signs = (coefficients.detach() / steps).round().sign() * is_detail
        # Busy blocks have lost more. The prior shrinks what was kept, and the cells lean outwards against that.
        busy = (signs.abs().sum(2, keepdim=True) + 1) / (usual + 1)
        deviation = 0.95 * error**1.1 * busy.sqrt() * scale**0.3 * (1 - 0.4 * is_detail.to(steps.dtype) * (signs == 0))
        return cls(
            coefficients + 0.04 * steps * signs,
            steps,
            deviation.hypot(0.55 * noise),
            (0.8 * error**0.85 * busy**0.4).hypot(noise),
            (1.6 * error**0.6).hypot(1.2 * noise),
        )

    def expected(self, predicted: Tensor) -> Tensor:
        """The coefficients that are to be expected inside the cells, given a prediction of them."""
        return self.centres + truncated_mean(predicted - self.centres, self.deviation, self.steps / 2)


@dataclass(frozen=True, eq=False)
class Jpeg(Observation):
    """For subsampled chroma, ``A`` also averages, and τ is zero except at the first pixel of each sample."""

    blocks: BlockTransform
    cells: Cells

    def renewed(self, predicted: Tensor) -> "Jpeg":
        return self.with_values(self.blocks.inverse(self.cells.expected(self.blocks(predicted))))
