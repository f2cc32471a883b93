"""The source of data that any linear operator has made."""

import numpy as np
from torch import Tensor

from ...inference.loop import Iterate
from ...inference.tiling import Piece
from ...observations import MIN_NOISE_STD, Observation
from ...observations.stack import Stack
from ...operators.kernels import place_kernel
from ...operators.probed import Probed
from ...priors import Prior
from ..noise import Noise
from ..planes import Planes
from .frame import Pixels, Source


class OperatorSource(Source):
    """The ``planes`` are flat images, on which the data are centred. They give the result its units and its bounds.

    ``values``, their deviations ``stds`` and ``valid`` are ``(N, M)``, and the first two in the data's own units.
    """

    is_general = True

    def __init__(self, planes: Planes, operator: Probed, values: Tensor, stds: Tensor, valid: Tensor | None) -> None:
        used = operator.is_used if valid is None else operator.is_used & valid
        levels = ((stds.square() * used).sum(1) / used.sum(1).clamp_min(1)).sqrt()
        super().__init__(planes, place_kernel("none", 1), "symmetric", [Noise(level) for level in levels])
        self.operator, self.data_levels = operator, levels
        self.in_color = len(operator.linear.shape) == 3 and operator.linear.shape[0] == 3
        unit, count = planes.unit * operator.gain[:, None], operator.coupled
        flat = planes.offset.expand_as(planes.values).flatten(0, 1)[:, None]
        noise_std = (levels / unit[:, 0]).clamp_min(MIN_NOISE_STD).repeat_interleave(count).view(-1, 1, 1, 1)
        precision = noise_std**-2
        if stds.shape[1] > 1 or valid is not None:
            precision = operator.laid_out((stds / unit).clamp_min(MIN_NOISE_STD) ** -2 * used)
        centred = operator.laid_out(values / unit) - operator(flat)
        self.observation = Observation(centred, operator, precision, noise_std)
        # Two planes are more often the parts of a complex image.
        if not self.in_color and (depth := (1, *operator.linear.shape)[-3]) > 2:
            self.observation = Stack.of(self.observation, depth)

    def _observe(self, piece: Piece, chosen: slice, luma: Iterate | None) -> Observation:
        return self.observation

    def pieces(self, tile: int | None, prior: Prior | type[Prior] = Prior, singly: bool = False) -> list[Piece]:
        """The operator takes the whole batch, uncut."""
        return [super().pieces(0, prior)[0]._replace(images=slice(None))]

    def noise_std(self, solved: Tensor) -> Tensor:
        return self.data_levels

    def frame_pixels(self, piece: Piece) -> list[Pixels]:
        return [(np.arange(self.observation.values.shape[2]), np.arange(self.operator.width))]
