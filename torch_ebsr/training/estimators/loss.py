"""The loss of the estimators: the error that a reading would cause, as a Wiener filter predicts it."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...estimation.kernel.smooth_family import smooth_kernels
from ...estimation.photo.family import FILTER_REACH, filter_taps
from ...estimation.photo.network import LEVEL_OFFSET, Reading
from ...operators.kernels import as_tensor, place_kernel

# Frequencies for each axis of the input's spectrum.
GRID = 16
# The solver lets as much noise through as a Wiener filter would that expected this share of the noise.
NOISE_SHARE = 0.6
# Its error is this share of that filter's, times this power of how unevenly the gradient is spread: on a drawing it
# does far better than the filter. Both numbers were fitted to whole solves of training images.
ERROR_SHARE, UNEVENNESS_POWER = 1.36, -0.83
# Variances on the 0–255 scale: the least noise that the solver assumes, and an error too small to matter.
LEAST_NOISE, SLIGHT_ERROR = 0.08, 3.0
# Falling below plain interpolation counts this much on top.
HARM_WEIGHT = 1.5
# At this fragility, a level that is too high costs as much as one that is too low.
EVEN_FRAGILITY = 14.0


class Facts(NamedTuple):
    """How pictures were made. Spectra are laid out by `aliases`, and all is on the 0–255 scale."""

    #: Of the original's luma.
    power: Tensor
    response: Tensor
    #: The power of all that the response does not explain: noise, compression, and whatever was not linear.
    misfit: Tensor
    #: How unevenly the original's gradient is spread.
    unevenness: Tensor
    #: Of the noise in luma and in chroma.
    levels: Tensor
    #: The power of the faint detail that too high a level would smooth away.
    fragility: Tensor
    #: The variance that the last saving added.
    storage: Tensor
    is_plain: Tensor
    is_correlated: Tensor


def aliases(spectrum: Tensor) -> Tensor:
    """``(..., s·GRID, s·GRID)`` as ``(..., s², GRID²)``: the frequencies that decimation folds onto each other."""
    return spectrum.unflatten(-1, (-1, GRID)).unflatten(-3, (-1, GRID)).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def power_spectrum(plane: Tensor, side: int) -> Tensor:
    """Welch's estimate for ``(H, W)``. It is taken of the gradient, whose low frequencies leak less into the high."""
    taper = torch.hann_window(side + 1)[1:].sqrt()
    window = taper[:, None] * taper
    gradient = torch.complex(plane.diff(dim=0)[:, 1:], plane.diff(dim=1)[1:])
    blocks = gradient.unfold(0, side, side - 1).unfold(1, side, side - 1).flatten(0, 1)
    power = torch.view_as_real(torch.fft.fft2(blocks * window)).square().mean(0).sum(-1) / window.square().sum()
    # The two parts of the gradient mix, and the mixed term changes its sign with that of the frequency.
    power = (power + power.flip(0, 1).roll((1, 1), (0, 1))) / 2
    gains = (2 * torch.sin(math.pi * torch.fft.fftfreq(side))).square()
    return power / (gains[:, None] + gains).clamp_min(gains[1] / 2)


def symmetric_response(kernels: Tensor, side: int) -> Tensor:
    """The frequency response of kernels that are symmetric about their middle."""
    taps = torch.arange(kernels.shape[-1]) - (kernels.shape[-1] - 1) / 2
    phase = 2 * math.pi * torch.fft.fftfreq(side)[:, None] * taps
    return phase.cos() @ kernels @ phase.cos().T - phase.sin() @ kernels @ phase.sin().T


def _responses(smooth: Tensor, log_gains: Tensor, scale: int) -> Tensor:
    side = scale * GRID
    lens = symmetric_response(smooth_kernels(smooth, (scale, scale), (scale % 2 == 0,) * 2), side)
    phases = 2 * math.pi * scale * torch.fft.fftfreq(side) * torch.arange(-FILTER_REACH, FILTER_REACH + 1)[:, None]
    gains = filter_taps(log_gains) @ phases.cos()
    return aliases(lens * gains[:, :, None] * gains[:, None])


def _errors(response: Tensor, doubt: Tensor, facts: Facts, scale: int) -> tuple[Tensor, Tensor, Tensor]:
    """The squared errors with the network's kernel and doubt, with the truth, and with bicubic interpolation."""
    power, misfit = facts.power, (NOISE_SHARE * facts.misfit).clamp_min(LEAST_NOISE)
    observed = (facts.response.square() * power).sum(1, keepdim=True) + misfit
    best = facts.response * power / observed
    noise = (NOISE_SHARE * (facts.levels[:, 0].square() + facts.storage)).clamp_min(LEAST_NOISE)
    expected = (response.square() * power).sum(1, keepdim=True) + (noise + doubt.square())[:, None, None]
    bicubic = aliases(symmetric_response(as_tensor(place_kernel("bicubic", scale).weights, power), scale * GRID))
    least = (power - best.square() * observed).sum(1).mean(1)
    own, plain = (((used - best).square() * observed).sum(1).mean(1) for used in (response * power / expected, bicubic))
    solved = ERROR_SHARE * facts.unevenness**UNEVENNESS_POWER * least + SLIGHT_ERROR
    return solved + own, solved, least.maximum(solved) + plain


def kernel_losses(smooth: Tensor, log_gains: Tensor, doubt: Tensor, facts: Facts, scale: int) -> dict[str, Tensor]:
    """The terms of the loss that judge the parameters of `photo_kernel`, for each picture.

    A kernel that is too wide amplifies without bound, while one that is too narrow at worst leaves the blur. So
    a network that is trained on this errs narrow.
    """
    response = _responses(smooth, log_gains, scale)
    own, best, plain = _errors(response, doubt, facts, scale)
    frequencies = scale * torch.fft.fftfreq(scale * GRID)
    shown = aliases(frequencies[:, None].hypot(frequencies)) < 0.55
    used, true = ((part[:, shown].abs() + 0.1).log() for part in (response, facts.response))
    return {
        # The root punishes a rare, gross over-sharpening more than the logarithm of PSNR would.
        "error": (own / best).sqrt() - 1,
        "harm": HARM_WEIGHT * (own / plain).log().relu(),
        "response": ((used - true).square().mean(1) + 1e-3).sqrt(),
    }


def photo_losses(reading: Reading, facts: Facts, scale: int) -> dict[str, Tensor]:
    """`kernel_losses`, and the terms that judge what is read of the noise."""
    miss = (facts.levels + LEVEL_OFFSET).log() - reading.log_levels
    overrating = (facts.fragility[:, None] / EVEN_FRAGILITY).clamp(0.5, 3)
    odds = torch.stack([reading.plain_odds, reading.correlated_odds], 1)
    kinds = torch.stack([facts.is_plain, facts.is_correlated], 1)
    return kernel_losses(reading.smooth, reading.log_gains, reading.doubt, facts, scale) | {
        "levels": torch.maximum(miss, -overrating * miss) @ miss.new_tensor([0.7, 0.3]),
        "kinds": 0.25 * F.binary_cross_entropy_with_logits(odds, kinds, reduction="none").sum(1),
    }
