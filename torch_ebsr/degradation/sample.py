"""What noise is estimated from."""

from torch import Tensor

from ..estimation.levels.white import estimate_noise
from ..operators.kernels import Taps
from .planes import Planes


class Sample:
    """Planes with their kernels, of which there is one for all images or one for each."""

    is_compressed = False

    def __init__(self, planes: Planes, taps: Taps) -> None:
        self.planes, self.taps = planes, taps

    def white_levels(self, least: float) -> Tensor:
        """The white noise in the channels that each solved plane implies, as ``(N, planes)`` on the 0–255 scale."""
        planes = self.planes
        solved = planes.values.shape[1] if planes.solves_chroma else planes.leading
        observed, clipped = (part[:, :solved].flatten(0, 1) for part in (planes.values, planes.clipped))
        estimates = estimate_noise(observed, clipped, self.taps.repeat(solved)).clamp_min(least)
        levels = estimates.view(-1, solved) / planes.noise_gains[:solved]
        # Fine texture passes for noise in luma, and chroma has less of it.
        return levels.minimum(levels[:, :1]) if planes.color_space else levels
