"""The prior's part of ``W``, which is a 5×5 stencil that varies by pixel."""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..utils.devices import constant
from .boundary import extend, fold, margin_lines
from .color import FROM_PLANES, TO_PLANES, mixed
from .filters import FilterBank

# The stencil is symmetric, so its middle and the twelve offsets that follow it in raster order determine it.
OFFSETS = [offset for offset in product(range(-2, 3), repeat=2) if offset >= (0, 0)]

# (index in OFFSETS, first tap, second tap) for each two taps of a 3×3 filter that lie that offset apart.
TAP_PAIRS = [
    (OFFSETS.index((second // 3 - first // 3, second % 3 - first % 3)), first, second)
    for first in range(9)
    for second in range(first, 9)
]

#: The pixels whose weights a CPU holds in its cache.
STRIP_PIXELS = 16384
_MARGIN = (1, 1)
# For each first tap and offset, which tap is the second.
_SELECTION = np.zeros((9, len(OFFSETS), 9))
for _offset, _first, _second in TAP_PAIRS:
    _SELECTION[_first, _offset, _second] = 1


class Penalty(NamedTuple):
    """The responses ``K (x − m)`` of ``N`` planes have the variances γ, which adds ``Kᵀ Γ⁻¹ K`` to ``W``."""

    #: ``K``, as ``(L, 3, 3)``.
    filters: Tensor
    #: γ, as ``(N, L, H, W)``.
    variances: Tensor
    boundary: str
    #: ``m``, as ``(N, 1, H, W)``. None is zero.
    centre: Tensor | None = None
    #: Whether the planes are red, green and blue in turn, and ``K`` and γ are those of their luma and chroma.
    in_color: bool = False
    #: ``(N, 1, H, W)``: a precision of the pixels themselves, which ties them to a bound. It gets no gradient.
    ties: Tensor | None = None

    def to_planes(self, x: Tensor) -> Tensor:
        """What the filters read of ``x``."""
        return mixed(x, TO_PLANES) if self.in_color else x

    def from_planes(self, x: Tensor) -> Tensor:
        """The adjoint of `to_planes`."""
        return mixed(x, TO_PLANES.T) if self.in_color else x

    def diagonal(self) -> Tensor:
        """``Σ_l (K_l∘K_l)ᵀ (1/γ_l)``, with gradients."""
        return FilterBank(self.filters.square(), self.boundary).adjoint(1 / self.variances)

    def with_ties(self, data_diagonal: Tensor) -> Tensor:
        """The rest of ``diag(W)``, from the diagonal of the data term."""
        return data_diagonal if self.ties is None else data_diagonal + self.ties

    def in_planes(self, data_diagonal: Tensor) -> Tensor:
        """That rest for the planes that the filters read."""
        rest = self.with_ties(data_diagonal)
        return mixed(rest, FROM_PLANES.T**2) if self.in_color else rest

    def with_ties_as_filter(self) -> "Penalty":
        """The same penalty, whose last filter reads the pixel itself. That cannot be done in colour."""
        if self.ties is None:
            return self
        filters = torch.cat([self.filters, F.pad(self.filters.new_ones(1, 1, 1), (1, 1, 1, 1))])
        variances = torch.cat([self.variances, self.ties.reciprocal().clamp_max(1e30)], 1)
        return self._replace(filters=filters, variances=variances, ties=None)


class Stencil:
    """``Kᵀ Γ⁻¹ K`` multiplied out, without gradients. It acts on the image extended by one pixel, and folds that back.

    It suits a CPU. The extended image is taken as one long row, in which each neighbour lies a fixed distance on, and
    one plane serves an offset and its opposite.
    """

    def __init__(self, penalty: Penalty) -> None:
        filters, variances, self.boundary = penalty[:3]
        count, _, height, width = variances.shape
        self.distances = [down * (width + 2) + right for down, right in OFFSETS]
        taps = filters.flatten(1).T
        weights = constant(_SELECTION, taps.dtype, taps.device) @ taps * taps[:, None]
        precisions = variances.new_zeros(*variances.shape[:3], width + 2)
        torch.reciprocal(variances, out=precisions[..., :width])
        precisions = precisions.flatten(2)[..., :-2]
        planes = variances.new_zeros(count, len(OFFSETS), (height + 2) * (width + 2))
        step = STRIP_PIXELS if variances.is_cpu else precisions.shape[2]
        for (number, strip), (first, pairs) in product(enumerate(precisions.split(step, 2)), enumerate(weights)):
            # Matrix products, because cuDNN may round a convolution to TF32 and so make the stencil indefinite.
            start = number * step + first // 3 * (width + 2) + first % 3
            used = 1 + max(offset for offset, tap, _ in TAP_PAIRS if tap == first)
            planes[:, :used].narrow(2, start, strip.shape[2]).baddbmm_(pairs[:used].expand(count, -1, -1), strip)
        #: ``(offsets, N, 1, H + 2, W + 2)``
        self.planes = planes.view(count, 1, -1, height + 2, width + 2).movedim(2, 0)

    def diagonal(self) -> Tensor:
        """``Σ_l (K_l∘K_l)ᵀ (1/γ_l)``."""
        return fold(self.planes[0], _MARGIN, _MARGIN, self.boundary)

    def __call__(self, x: Tensor) -> Tensor:
        extended = extend(x, _MARGIN, _MARGIN, self.boundary).contiguous()
        total = extended * self.planes[0]
        values, sums = extended.flatten(2), total.flatten(2)
        for plane, distance in zip(self.planes.flatten(3)[1:], self.distances[1:], strict=True):
            weights = plane[..., :-distance]
            sums[..., :-distance].addcmul_(weights, values[..., distance:])
            sums[..., distance:].addcmul_(weights, values[..., :-distance])
        for dim, outside, inside in reversed(margin_lines(self.boundary)):
            total.select(dim, inside).add_(total.select(dim, outside))
        return total[..., 1:-1, 1:-1]
