"""The error that a wrong kernel would cause in the image, as a Wiener filter predicts it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Frequencies for each axis of the input's spectrum.
GRID = 12
# The solver lets as much noise through as a Wiener filter would that expected this share of the noise.
NOISE_SHARE = 0.6
# Its error is this share of that filter's, times this power of how unevenly the gradient is spread: on a drawing it
# does far better than the filter. Both numbers were fitted to whole solves of training images.
ERROR_SHARE, UNEVENNESS_POWER = 1.36, -0.83
# Variances on the 0–255 scale: the least noise that the solver assumes, and an error too small to matter.
LEAST_NOISE, LEAST_ERROR = 0.08, 0.4


class Truth(NamedTuple):
    """How ``N`` inputs were made. `describe_originals` gives the second and third fields."""

    scale: int
    power: Tensor
    error_share: Tensor
    kernels: Tensor
    #: The variance of each input's noise, on the 0–255 scale.
    noise: Tensor


def _by_alias(spectrum: Tensor) -> Tensor:
    """``(N, s·GRID, s·GRID)`` as ``(N, s², GRID²)``: the frequencies that decimation folds onto each other."""
    return spectrum.unflatten(2, (-1, GRID)).unflatten(1, (-1, GRID)).transpose(2, 3).flatten(3).flatten(1, 2)


def _power(sharp: Tensor, side: int) -> Tensor:
    """Welch's estimate of the power spectrum, whose mean is the variance within a window."""
    blocks = sharp.unfold(1, side, side).unfold(2, side, side).flatten(1, 2)
    taper = torch.hann_window(side + 1)[1:].sqrt()
    window = taper[:, None] * taper
    spectra = torch.fft.fft2((blocks - blocks.mean((2, 3), keepdim=True)) * window)
    return (spectra.real.square() + spectra.imag.square()).mean(1) / window.square().sum()


def symmetric_response(kernels: Tensor, side: int) -> Tensor:
    """The frequency response of kernels that are symmetric about their middle."""
    taps = torch.arange(kernels.shape[-1]) - (kernels.shape[-1] - 1) / 2
    phase = 2 * math.pi * torch.fft.fftfreq(side)[:, None] * taps
    return phase.cos() @ kernels @ phase.cos().T - phase.sin() @ kernels @ phase.sin().T


def describe_originals(sharp: Tensor, scale: int) -> tuple[Tensor, Tensor]:
    """The spectra of ``(N, H, W)`` on the 0–255 scale, and the solver's share of a Wiener filter's error."""
    squares = sharp.diff(dim=1)[:, :, 1:].square() + sharp.diff(dim=2)[:, 1:].square() + 1
    unevenness = squares.mean((1, 2)) / squares.sqrt().mean((1, 2)).square()
    return _by_alias(_power(sharp, scale * GRID)) / scale**2, ERROR_SHARE * unevenness**UNEVENNESS_POWER


def excess_error(kernels: Tensor, truth: Truth) -> Tensor:
    """The squared error that ``kernels`` add to a Wiener filter's result, relative to that with the true kernels.

    A kernel that is too wide amplifies without bound, while one that is too narrow at worst leaves the blur. So
    a network that is trained on this errs narrow.
    """
    scale, power = truth.scale, truth.power
    noise = (NOISE_SHARE * truth.noise).clamp_min(LEAST_NOISE)[:, None, None]
    responses = torch.stack([_by_alias(symmetric_response(part, scale * GRID)) for part in (truth.kernels, kernels)])
    observed = (responses.square() * power).sum(2, keepdim=True) + noise
    best, used = responses * power / observed
    least = (power - best.square() * observed[0]).sum(1).mean(1)
    return ((used - best).square() * observed[0]).sum(1).mean(1) / (truth.error_share * least + LEAST_ERROR)


def response_error(kernels: Tensor, truth: Truth) -> Tensor:
    """The mean error of the logarithm of the frequency response, over the frequencies that the input can show."""
    scale = truth.scale
    frequencies = scale * torch.fft.fftfreq(scale * GRID)
    shown = frequencies[:, None].hypot(frequencies) < 0.55
    used, true = (
        (symmetric_response(part, scale * GRID)[:, shown].abs() + 0.05).log() for part in (kernels, truth.kernels)
    )
    return ((used - true).square().mean(1) + 1e-3).sqrt()
