"""Several frames of one scene, each sampled at its own positions.

A frame's pixel may show something else than the reference frame does: a moving object, an occlusion, an error of the
registration. So each pixel has a precision of its own, estimated from the residuals around it as γ is from the filter
responses (after Liu and Sun, 2011).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..operators import local_mean
from ..operators.blocks import BlockTransform
from .base import Observation
from .jpeg import Cells

# These were chosen on simulated clips of training images. Noise levels are on the 0–255 scale.
# The side of the window in which residuals are pooled.
WINDOW = 3
# The other frames count as at least this noisy, because no registration is exact.
LEAST_NOISE_STD = 0.8
# Pooled squared residuals up to this many noise variances are chance. What lies beyond adds to the variance.
CHANCE = 1.5
# A pixel shows something else once they pass this many variances, plus this share of the squared gradient.
OUTLYING, GRADIENT_SHARE = 6.0, 0.3
# The noise is read from the quietest residuals. This quantile of nine squares' mean is this share of their variance.
QUIET_QUANTILE, QUIET_SHARE = 0.03, 0.4


@dataclass(frozen=True, eq=False)
class Burst(Observation):
    """``values`` holds the ``F`` frames one below the other, as ``(N, 1, F·h, w)``. So do the other planes here."""

    #: ``(F, 1, 1)``: true for the reference frame, which is always trusted.
    is_reference: Tensor
    #: The most precision that each pixel may have. It is zero where a pixel is missing or falls outside the image.
    limits: Tensor
    #: The reference's squared gradient at each pixel. Aliasing and errors of the motion grow with it.
    slopes: Tensor
    #: The noise level of the reference frame alone, and whether the other frames may show it to be higher.
    least_noise_std: Tensor
    learns_noise: bool

    def _frames(self, planes: Tensor) -> Tensor:
        return planes[:, 0].unflatten(1, (len(self.is_reference), -1))

    @property
    def weights(self) -> Tensor:
        """``(N, F, h, w)``: each pixel's precision as a share of the reference frame's."""
        return self._frames(self.precision * self.noise_std.square())

    @property
    def trust(self) -> Tensor:
        """`weights` as a share of the most that each frame can have, which is less for the others in clean data."""
        most = (self.noise_std / LEAST_NOISE_STD).clamp_max(1).square()
        return (self.weights / most.where(~self.is_reference, 1)).detach().clamp_max(1)

    @property
    def frames(self) -> Tensor:
        weights = self.weights.detach()
        return (weights.sum((1, 2, 3)) / (weights * self.is_reference).sum((1, 2, 3)).clamp_min(1e-6)).clamp_min(1)

    def _noise_std(self, energy: Tensor, usable: Tensor) -> Tensor:
        """Noise that is correlated between pixels hides in one frame, and shows in the residuals of the others."""
        if not self.learns_noise:
            return self.least_noise_std
        stride = max(round((energy[0].numel() / 2**14) ** 0.5), 1)
        others = energy.where(usable & ~self.is_reference, torch.nan)[..., ::stride, ::stride].flatten(1)
        level = (others.nanquantile(QUIET_QUANTILE, 1).nan_to_num(0) / QUIET_SHARE).sqrt()
        return self.least_noise_std.maximum(level.view(-1, 1, 1, 1))

    def renewed(self, predicted: Tensor) -> "Burst":
        limits = self._frames(self.limits)
        usable = limits > 0
        squares = self._frames(self.values - predicted).detach().square() * usable
        share = local_mean(usable.to(squares.dtype), WINDOW, "symmetric")
        energy = local_mean(squares, WINDOW, "symmetric") / share.clamp_min(1e-3)
        noise_std = self._noise_std(energy, usable)
        noise = noise_std.clamp_min(LEAST_NOISE_STD).square()
        belongs = 1 / (1 + (energy / (OUTLYING * noise + GRADIENT_SHARE * self._frames(self.slopes))).square().square())
        others = belongs / (noise + (energy - CHANCE * noise).relu())
        precision = torch.where(self.is_reference, noise_std**-2, others).minimum(limits)
        return replace(self, precision=precision.view_as(self.values), noise_std=noise_std)


@dataclass(frozen=True, eq=False)
class CompressedBurst(Burst):
    """Frames that were stored as JPEGs. Their targets move inside their cells, as in `Jpeg`."""

    #: The frames as they were decoded, which is what their weights are judged by.
    decoded: Tensor
    #: For ``N · F`` single frames.
    blocks: BlockTransform
    cells: Cells

    def renewed(self, predicted: Tensor) -> Burst:
        weighed = Burst.renewed(replace(self, values=self.decoded), predicted)
        frames = self._frames(predicted.where(self.limits > 0, self.decoded)).flatten(0, 1)[:, None]
        targets = self.blocks.inverse(self.cells.expected(self.blocks(frames)))
        return replace(weighed, values=targets.reshape_as(predicted))
