"""What noise is estimated from."""

from functools import cached_property

import torch
from torch import Tensor

from ..estimation.levels.white import estimate_noise
from ..estimation.photo.reading import NO_CAMERA_NOISE, NoiseReading
from ..estimation.screen.grain import Grain, read_grain
from ..operators import local_mean
from ..operators.blocks import BLOCK
from ..operators.kernels import Taps, as_tensor
from ..utils.devices import may_read
from .planes import Planes

# A kernel whose squares sum to more than this hardly blurs. Luma then has at most this many times chroma's noise.
ALIASED_ENERGY, CHROMA_SLACK = 0.38, 1.2
# A mosaic's chroma is what is left after two means over windows of this side.
CHROMA_WINDOW = 5


class Sample:
    """Planes with their kernels, of which there is one for all images or one for each."""

    is_compressed = False

    def __init__(self, planes: Planes, taps: Taps) -> None:
        self.planes, self.taps = planes, taps
        #: For each image, what is known already of a camera's noise in it.
        self.readings: list[NoiseReading | None] = [None] * len(planes.values)

    @cached_property
    def grain(self) -> Grain:
        """Of the leading planes, as ``(N, planes)``. A tiny image shows none."""
        leading = self.planes.values[:, : self.planes.leading]
        if min(leading.shape[2:]) < BLOCK:
            leading = leading.new_zeros(*leading.shape[:2], BLOCK, BLOCK)
        return Grain._make(part.view(len(leading), -1) for part in read_grain(leading.flatten(0, 1)))

    def without_chroma(self) -> "Sample":
        """A mosaic as a grey picture. Chroma is smooth, so taking it away leaves nearly all of the noise."""
        planes = self.planes
        assert planes.valid is not None
        smooth = torch.stack([planes.filled * planes.valid, planes.valid.to(planes.filled.dtype)])
        for _ in range(2):
            smooth = local_mean(smooth, CHROMA_WINDOW, "symmetric")
        colors, valid = smooth[0] / smooth[1].clamp_min(1e-6), planes.valid.any(1, keepdim=True)
        grey = ((planes.filled - colors + colors.mean(1, keepdim=True)) * planes.valid).sum(1, keepdim=True)
        value_range = (planes.black, planes.black + 255 * planes.unit)
        known = None if may_read(valid) and valid.all() else valid
        sample = Sample(Planes(grey * planes.unit, value_range, valid=known), self.taps)
        sample.readings = [NO_CAMERA_NOISE] * len(grey)  # No processing has spread the noise of raw values.
        return sample

    def white_levels(self, least: float) -> Tensor:
        """The white noise in the channels that each solved plane implies, as ``(N, planes)`` on the 0–255 scale."""
        planes = self.planes
        solved = planes.values.shape[1] if planes.solves_chroma else planes.leading
        silent = planes.clipped if planes.valid is None else planes.clipped.where(planes.valid, 1)
        observed, clipped = (part[:, :solved].flatten(0, 1) for part in (planes.values, silent))
        estimates = estimate_noise(observed, clipped, self.taps.repeat(solved)).clamp_min(least)
        levels = estimates.view(-1, solved) / planes.noise_gains[:solved]
        is_aliased = (self.taps.weights**2).sum((1, 2)) > ALIASED_ENERGY
        if solved > planes.leading and self.taps.scale > 1 and is_aliased.any():
            # Aliased texture is as white as noise, but a sensor's noise would show in chroma too.
            most = CHROMA_SLACK * levels[:, 1:].amax(1, keepdim=True)
            levels = levels.minimum(most).where(as_tensor(is_aliased, levels)[:, None] > 0, levels)
        # Fine texture passes for noise in luma, and chroma has less of it.
        return levels.minimum(levels[:, :1]) if planes.color_space else levels
