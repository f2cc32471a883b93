"""Data whose noise differs from pixel to pixel, as that of counted photons grows with the light.

Such data are an observation with even noise, whose residuals are magnified at each pixel. The magnification is
renewed from ``A x``, which makes the fixed point that of the Poisson likelihood. Only the prior sees the image through
a transform that stabilises the variance, because no such transform commutes with the blur.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import local_mean
from .base import Observation

# Each pixel's variance is raised by that of this many photons, so that darkness is not taken to be exact.
DARK_PHOTONS = 0.25
# The side of the window from which the first variances are read.
FIRST_WINDOW = 5
# The priors' filters span this side, so one slope of the transform serves it.
FILTER_SIDE = 3
# Light is kept within a window of this side, in input pixels.
FLUX_WINDOW = 15
# A saturated pixel whose prediction lies further above its limit than this many deviations says nothing more.
FAR = 6.0


class Law(NamedTuple):
    """The variance at a signal ``s`` is ``read + gain · max(s − dark, 0)``. Each part is ``(N, 1, 1, 1)``."""

    read: Tensor
    gain: Tensor
    dark: Tensor

    @property
    def floor(self) -> Tensor:
        """The least variance that is solved with."""
        return self.read + DARK_PHOTONS * self.gain.square()

    def std(self, signal: Tensor) -> Tensor:
        return (self.floor + self.gain * (signal - self.dark).relu()).sqrt()

    def light(self, signal: Tensor) -> Tensor:
        """The variance, continued below `dark` down to nearly nothing. Read noise counts as light in it."""
        return (self.read + self.gain * (signal - self.dark)).relu() + 1e-3 * self.floor

    def stabilised(self, signal: Tensor) -> Tensor:
        """The generalised Anscombe transform, after which the noise has a deviation of 1."""
        return 2 * (signal - self.dark) / (self.std(signal) + self.floor.sqrt())


def censored(limit: Tensor, predicted: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and the share of its precision, of the Gaussian that stands in for "at least ``limit``".

    It has the slope and the curvature of that statement's log-likelihood at ``predicted``.
    """
    above = ((predicted - limit) / std).clamp(-FAR, FAR)
    # Apple's GPUs have no kernel for this function.
    log_share = torch.special.log_ndtr(above.cpu() if above.device.type == "mps" else above).to(above.device)
    slope = (-above.square() / 2 - log_share).exp() / math.sqrt(2 * math.pi)
    return (predicted + std / (slope + above)).maximum(limit), slope * (slope + above)


@dataclass(frozen=True, eq=False)
class Uneven(Observation):
    """``even`` holds the same data as if all had the noise `noise_std`, which is the level that the prior is told."""

    even: Observation
    law: Law
    #: The variance at each pixel where it has no light. The law has the mean of it.
    reads: Tensor
    #: True where a value says only "at least this much". None if none does.
    saturated: Tensor | None
    #: Each pixel's deviation as a multiple of `noise_std`.
    ratio: Tensor

    @classmethod
    def of(cls, even: Observation, law: Law, reads: Tensor, saturated: Tensor | None) -> "Uneven":
        known = (even.precision > 0).to(even.values.dtype).expand_as(even.values)
        sums, shares = (local_mean(part, FIRST_WINDOW, "symmetric") for part in (even.values.detach() * known, known))
        ratio = law._replace(read=reads).std(sums / shares.clamp_min(1e-3)) / even.noise_std
        precision = even.precision * ratio**-2
        return cls(even.values, even.operator, precision, even.noise_std, even, law, reads, saturated, ratio)

    @property
    def frames(self) -> Tensor | None:
        return self.even.frames

    def first_guess(self) -> Tensor:
        return self.even.first_guess()

    def softening(self, noise_std: float) -> Tensor:
        return self.even.softening(noise_std)

    def stabilised_residual(self, residual: Tensor) -> tuple[Observation, Tensor]:
        return self.even, residual / self.ratio

    def stabilised_image(self, image: Tensor, contrast: float = 1.0) -> tuple[Tensor, Tensor]:
        sharpness = self.operator.energies.detach().clamp_max(1).view(-1, 1, 1, 1)
        level = self.noise_std * (1 + (contrast - 1) * sharpness)
        return level * self.law.stabilised(image), self.law.std(local_mean(image, FILTER_SIDE, "symmetric")) / level

    def adjusted(self, image: Tensor) -> Tensor:
        """Give back the light that smoothing has lost, by one Richardson–Lucy step over a wide window.

        Bright pixels have the least precision, so a prior takes more from the peaks than it adds around them.
        """
        operator, law = self.operator, self.law
        boundary = operator.boundary if operator.boundary == "circular" else "symmetric"
        predicted, side = operator(image), round(FLUX_WINDOW * operator.scale) | 1
        parts = torch.cat([self.values - predicted, law.light(predicted)], 1)
        weights = self.precision * (self.ratio * self.noise_std).square()
        missed, light = local_mean(operator.adjoint(parts * weights), side, boundary).chunk(2, 1)
        # A window without data has only the rounding errors of an FFT, and gets nothing.
        share = missed / (light.relu() + 1e-7 * light.amax((2, 3), keepdim=True)).clamp_min(1e-20)
        return image + law.light(image) * local_mean(share, side, boundary).where(law.gain > 0, 0)

    def renewed(self, predicted: Tensor) -> "Uneven":
        std, data = self.law._replace(read=self.reads).std(predicted), self.even.values
        ratio = std / self.noise_std
        misfit, values, weights = data - predicted, data, ratio**-2
        if self.saturated is not None:
            target, share = censored(data, predicted, std)
            values, weights = target.where(self.saturated, data), weights * share.where(self.saturated, 1)
            misfit = misfit.relu().where(self.saturated, misfit)
        even = self.even.renewed(data - misfit / ratio)
        return replace(self, values=values, precision=even.precision * weights, even=even, ratio=ratio)
