"""From a network's image to a solve against the true data.

The network works only on clean bicubic reductions, so it is shown one of the solver's own result ``x``. Its image ``m``
then moves the prior's mean by ``d = m − x``. The posterior mean is linear in that, and so moves by the solution for the
mean ``d`` and data of zero: the part of ``d`` that the data do not contradict.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..degradation.sources.frame import Source
from ..inference.implicit import posterior_mean
from ..inference.loop import Iterate
from ..inference.tiling import Piece
from ..observations import Observation
from ..operators.boundary import extend
from ..operators.cg import Stopping
from ..operators.kernels import as_tensor, place_kernel
from ..operators.penalty import Penalty
from ..operators.reduction import Reduction
from ..operators.resize import resize
from ..operators.symmetry import Turn
from ..priors import Prior
from ..priors.base import dct_filters
from ..priors.schedule import Schedule
from ..utils.devices import may_read
from .network import Guide
from .skill import allowed, skill
from .trust import DISTRUSTED, TRUSTED, Trust, trust_in

# These were chosen on held-out training images. The network and the solver err in different ways, so the mean moves
# by this share of the difference. A burst holds more than the network is shown, and has the second share.
SHARE, BURST_SHARE = 0.75, 0.5
# The network is shown the result reduced by at least this factor, because it passes a larger image on unchanged.
LEAST_REDUCTION = 1.5
# It is also shown this many mirrored pixels on each side, because networks are poor at the very edge.
MARGIN = 2
# Input is clean if its quietest plane has at most the first level of noise on the 0–255 scale, and none has more than
# the second. Fine texture passes for some noise in luma, whereas a camera's noise shows in chroma too.
CLEAN_NOISE_STD, TEXTURE_NOISE_STD = 0.45, 1.0
# On clean input, a network that is trusted this far, and has this skill, needs no first solve.
FULL_TRUST, FULL_SKILL = 0.95, 0.9
# The solve that then follows: the variance of the network's error in each filter, and the noise that is assumed.
ALONE_VARIANCE, ALONE_NOISE_STD, ALONE_SOLVE = 20.0, 0.5, Stopping(steps=6, tolerance=0)
_FILTERS = dct_filters().numpy()


class Guidance(NamedTuple):
    """A guide as one call uses it, on pieces of one image each."""

    guide: Guide
    #: A guide that is being trained is believed in full, or no gradient would reach it while it is poor.
    is_weighed: bool = True
    turn: Turn | None = None

    def _drawn(self, small: Tensor, margin: int) -> Tensor:
        given = extend(small, (margin, margin), (margin, margin), "symmetric")
        large = self.turn.undo(self.guide(self.turn.apply(given))) if self.turn else self.guide(given)
        return F.pad(large, (-margin * large.shape[3] // given.shape[3],) * 4)

    def _enlarged(self, small: Tensor, margin: int = 0) -> tuple[Tensor, Trust | None]:
        large = self._drawn(small, margin)
        if not self.is_weighed:
            return large, None
        # Networks are scored on clamped images, and so may go far below black where the image is black.
        large = large.clamp(0, 1)
        return large, trust_in(large, small.clamp(0, 1))

    def _skill(self, prior: Prior, clean: Tensor) -> Tensor | float:
        if not self.is_weighed:
            return 1.0
        return skill(lambda small: self._drawn(small, MARGIN).clamp(0, 1), self.guide.needs(clean).scale, prior, clean)

    def alone(self, source: Source, piece: Piece, prior: Prior, schedule: Schedule) -> Iterate | None:
        """All planes as a batch, if the input is what the network was trained on and the network beats the solver."""
        planes = source.planes
        if not self.guide.enlargement(planes.values) >= piece.scale > 1 or not _is_clean_bicubic(source, piece):
            return None
        values = piece.read(planes.values)
        if self._skill(prior, shown := planes.shown(values, piece.images)) < FULL_SKILL:
            return None
        large, trust = self._enlarged(shown)
        if trust and trust.overall < FULL_TRUST:
            return None
        size = (piece.scale * values.shape[2], piece.scale * values.shape[3])
        mean, observed = planes.from_shown(resize(large, size), piece.images).transpose(0, 1), values.transpose(0, 1)
        noise_std = observed.new_full((len(observed), 1, 1, 1), ALONE_NOISE_STD)
        operator = Reduction(source.taps.select(piece.images), source.boundary, observed)
        observation = Observation(observed, operator, piece.precision(noise_std), noise_std)
        variances = mean.new_full((), ALONE_VARIANCE).expand(len(mean), len(_FILTERS), *size)
        penalty = Penalty(as_tensor(_FILTERS, mean), variances, source.boundary, mean)
        stopping = ALONE_SOLVE if self.is_weighed else schedule.plain_stopping
        solved = posterior_mean(observation, penalty, stopping, mean)
        return Iterate(solved.image, observation, penalty, mean, solved.steps)

    def corrected(
        self,
        source: Source,
        piece: Piece,
        solved: Tensor,
        states: Sequence[Iterate],
        prior: Prior,
        schedule: Schedule,
    ) -> Tensor:
        """The ``solved`` planes of a piece, with the prior's mean moved towards the network's image."""
        planes, size, is_burst = source.planes, (solved.shape[2], solved.shape[3]), bool(source.frame_pixels(piece))
        shown, reduction = planes.shown(solved, piece.images), max(piece.scale / (1 + is_burst), LEAST_REDUCTION)
        small = resize(shown, (round(size[0] / reduction), round(size[1] / reduction)))
        large, trust = self._enlarged(small, MARGIN)
        # What is finer than a network of a smaller scale can draw stays as it is.
        both = (min(size[0], large.shape[2]), min(size[1], large.shape[3]))
        change = resize(resize(large, both) - resize(shown, both), size) * (BURST_SHARE if is_burst else SHARE)
        if trust:
            change = change * resize(trust.local, size).clamp(0, 1) * self._skill(prior, small)
            if may_read(change) and trust.overall < (DISTRUSTED + TRUSTED) / 2:
                warnings.warn(
                    f"the guide {self.guide.name} explains the data poorly, and was given little weight: "
                    "it should be a network that was trained on bicubic reductions",
                    stacklevel=1,
                )
        parts = planes.split(255 * change).transpose(0, 1).split([len(state.image) for state in states])
        moves = [allowed(state, part, schedule.plain_stopping) for state, part in zip(states, parts, strict=True)]
        return solved + torch.cat(moves).transpose(0, 1)


def _is_clean_bicubic(source: Source, piece: Piece) -> bool:
    """Whether the piece's image is a plain frame, reduced by MATLAB's bicubic kernel, with next to no noise."""
    if type(source) is not Source or source.planes.valid is not None or not may_read(source.planes.values):
        return False
    if source.planes.bounds is not None or not source.noises[0].is_even:
        return False
    own, bicubic = source.taps.select(piece.images), place_kernel("bicubic", piece.scale)
    is_bicubic = own.margins == bicubic.margins and np.allclose(own.weights, bicubic.weights, atol=1e-6)
    if own.tracked is not None or not is_bicubic:
        return False
    least, most = source.plane_noise[piece.images].aminmax()
    return bool(least <= CLEAN_NOISE_STD and most <= TEXTURE_NOISE_STD)
