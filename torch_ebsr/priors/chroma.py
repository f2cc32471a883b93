"""The prior for chroma, whose edges are mostly those of luma."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..operators import local_mean
from ..operators.boundary import extend
from ..utils.devices import may_read
from .base import Estimate, Prior

# Chroma's variances as a share of luma's, before chroma has been seen.
INITIAL_SHARE = 0.1
# The side of the window in which the share is measured.
WINDOW = 11
# Added to each side of the share, in units of luma's variances: flat regions get the ratio of the two.
CHROMA_FLOOR, LUMA_FLOOR = 2e-4, 2e-3
# An edge of chroma's own is a step of more levels than this, and has this share of its square as its variance.
LEAST_EDGE, OWN_SHARE = 40.0, 0.3


class ChromaPrior(Prior):
    """``γ_chroma = κ γ_luma``, where each filter's share κ is the local ratio of the channels' response energies.

    It serves one solved luma image, and two chroma planes for each of its planes. κ is measured at every second pixel.
    """

    def __init__(self, filters: Tensor, luma: Tensor, luma_variances: Tensor, boundary: str) -> None:
        nn.Module.__init__(self)  # It lasts for one solve, and has no parameters of its own.
        self.shared_filters, self.luma, self.boundary = filters, luma, boundary
        # Variances that jump from pixel to pixel would let chroma spike at the input's samples.
        self.guide = local_mean(luma_variances.log2(), 3, boundary).exp2_()[:, None]

    @property
    def filters(self) -> Tensor:
        return self.shared_filters

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        """It also adds to the guide the edges that chroma has and luma lacks, as red has on blue."""
        # Noise would pass for edges, but its steps do not line up.
        planes = local_mean(torch.cat([self.luma, image.reshape(-1, 2, *image.shape[2:])], 1), 3, boundary)
        planes = extend(planes, (1, 1), (1, 1), boundary)
        down, across = planes[..., 2:, 1:-1] - planes[..., :-2, 1:-1], planes[..., 1:-1, 2:] - planes[..., 1:-1, :-2]
        steps = down.square().addcmul_(across, across)
        own = (steps[:, 1:].sum(1, keepdim=True) - steps[:, :1] - LEAST_EDGE**2).relu()
        if not (own.is_cpu and may_read(own)) or own.any():
            self.guide = self.guide + OWN_SHARE * local_mean(own, 3, boundary)[:, None]
        return (INITIAL_SHARE * self.guide).expand(-1, 2, -1, -1, -1).flatten(0, 1)

    def shares(self, chroma: Tensor) -> Tensor:
        """κ as ``(N, 2, L, ·, ·)``, for each block of 2×2 pixels."""
        height, width = self.luma.shape[2:]
        planes = torch.cat([self.luma, chroma.reshape(-1, 2, height, width)], 1).view(-1, 1, height, width)
        windows = extend(planes, (1, 1), (1, 1), self.boundary).unfold(2, 3, 2).unfold(3, 3, 2).movedim((2, 3), (4, 5))
        responses = (self.filters.flatten(1) @ windows.reshape(len(planes), 9, -1)).unflatten(2, windows.shape[4:])
        relative = responses.square().unflatten(0, (-1, 3)) * self.guide[..., ::2, ::2].reciprocal()
        energy = local_mean(relative, WINDOW // 2, self.boundary)
        return (energy[:, 1:] + CHROMA_FLOOR) / (energy[:, :1] + LUMA_FLOOR)

    def variances(self, shares: Tensor) -> Tensor:
        """γ from those."""
        height, width = self.luma.shape[2:]
        shares = shares.repeat_interleave(2, -1)[..., None, :width]
        pairs = (F.pad(self.guide, (0, 0, 0, 1)) if height % 2 else self.guide).unflatten(3, (-1, 2))
        return (shares * pairs).flatten(3, 4).flatten(0, 1)[:, :, :height]

    def forward(self, estimate: Estimate) -> tuple[Tensor, Any]:
        return self.variances(self.shares(estimate.image)), None
