"""The noise level that maximises the marginal likelihood of the input's patches.

Within a patch, the sharp image is taken as Gaussian with a power-law spectrum of unknown slope and strength. Blur and
decimation give that spectrum a known shape, and white noise adds σ² to every component. Slope and strength are
summed out for each patch, so that only σ is shared, and no patch can explain the noise away by adapting to it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...observations import MIN_NOISE_STD
from ...operators.kernels import Array, Taps, as_tensor
from ...utils.devices import widest_float

PATCH = 8
MAX_PATCHES_PER_AXIS = 32
PLANES_AT_ONCE = 16
# The sharp image's power falls as frequency to the minus slope. The odds were chosen on held-out training images.
SLOPES = np.array([0.0, 1.0, 2.0, 3.0, 4.0])
SLOPE_LOG_ODDS = np.array([2.0, 1.0, 0.0, 0.0, -1.0])
STRENGTHS = np.geomspace(0.01, 3e4, 28)
# Clipping a share f of Gaussian noise leaves about (1 − f) to this power of its variance. That is undone up to f = ½.
CLIPPING_POWER = 1.55
# Burnt highlights and black bars show no noise at all. So a patch with this share of clipped pixels speaks against
# noise by at most this much log-likelihood.
CLIPPED_SHARE, CLIPPED_EVIDENCE = 1 / 16, 1.0
# Print and fine patterns resemble noise a little. So noise must earn up to this log-likelihood per patch, and half
# of it at the level beside it. Beyond ×4 any input resembles noise more, and the margin grows with the scale.
DOUBT, DOUBT_LEVEL = 0.6, 10.0
# The estimate may be this many times the spectrum's floor, which is itself uncertain, and too much so on small planes.
FLOOR_SLACK, FLOOR_MIN_SIDE = 1.4, 16


def patch_covariances(kernel: Array, scale: int, shape: tuple[int, int]) -> Array:
    """``(slopes, pixels, pixels)``: the covariance of an input patch for each of `SLOPES`, up to a factor."""
    side = scale * max(4 * PATCH, math.ceil(max(kernel.shape) / scale))
    frequency = 4 * np.sin(np.pi * np.arange(side) / side) ** 2
    laplacian = frequency[:, None] + frequency[: side // 2 + 1]
    laplacian[0, 0] = laplacian[1, 0]
    power = np.abs(np.fft.rfft2(kernel, (side, side))) ** 2 * laplacian ** (-SLOPES[:, None, None] / 2)
    rows, columns = scale * np.indices(shape).reshape(2, -1)
    return np.fft.irfft2(power, (side, side))[:, rows[:, None] - rows, columns[:, None] - columns]


def doubt(log_std: Tensor, scale: int) -> Tensor:
    """The log-likelihood per patch that a noise level must earn."""
    return DOUBT * max(scale / 4, 1) ** 2 * torch.sigmoid(2 * (log_std - math.log(DOUBT_LEVEL)))


@lru_cache(maxsize=64)
def patch_model(weights: bytes, width: int, scale: int, shape: tuple[int, int]) -> tuple[Array, Array]:
    """An orthonormal basis of zero-mean patches, and each slope's variance along it, with a mean of 1."""
    covariances, pixels = patch_covariances(np.frombuffer(weights).reshape(-1, width), scale, shape), math.prod(shape)
    # Helmert's contrasts: an orthonormal basis of the patches with zero mean.
    order = np.arange(1, pixels)
    zero_mean = (np.triu(np.ones((pixels, len(order)))) - np.eye(pixels, len(order), -1) * order) / np.hypot(
        order, order**0.5
    )
    basis = zero_mean @ np.linalg.eigh(zero_mean.T @ covariances[len(SLOPES) // 2] @ zero_mean)[1]
    spectra = np.maximum(((covariances @ basis) * basis).sum(1), 1e-300)
    return basis, spectra / spectra.mean(1, keepdims=True)


def _patches(y: Tensor, shape: tuple[int, int]) -> Tensor:
    """Evenly spread patches of ``(N, h, w)``, as ``(N, patches, pixels)``."""
    for dim, side in zip((1, 2), shape, strict=True):
        y = y.unfold(dim, side, max(side, math.ceil(y.shape[dim] / MAX_PATCHES_PER_AXIS)))
    return y.flatten(3).flatten(1, 2)


class _Likelihood(NamedTuple):
    """Of ``N`` planes with ``P`` patches, for ``M`` pairs of slope and strength and ``D`` basis patches."""

    #: ``(N, P, D)``: the patches' squared coefficients.
    energies: Tensor
    #: ``(1 or N, M, D)``: their variances without noise.
    signal: Tensor
    log_odds: Tensor

    def of_patches(self, log_std: Tensor) -> Tensor:
        """``(N, K, P)``, for ``(1 or N, K)`` noise levels."""
        std = log_std.exp()[..., None, None]
        variances = self.signal[:, None].addcmul(std, std)
        terms = self.energies[:, None] @ (-0.5 / variances).mT
        terms.add_(self.log_odds.sub(variances.log().sum(-1), alpha=0.5)[:, :, None])
        peak = terms.detach().amax(-1, keepdim=True)
        # The clamp keeps exp away from underflow, where it is many times slower.
        return terms.sub_(peak).clamp_min_(-50).exp_().sum(-1).log() + peak[..., 0]


def _spectral_floor(y: Tensor, clipped: Tensor) -> Tensor:
    """The σ of white noise with the plane's median power at high frequencies. The signal can only add to that.

    A regular pattern looks like noise in a patch, but in the whole spectrum it is a few peaks that a median ignores.
    """
    rows, columns = (as_tensor(np.hanning(size + 1)[:-1], y) for size in y.shape[1:])
    window = rows[:, None] * columns
    power = torch.view_as_real(torch.fft.rfft2(y * window)).square().sum(-1)
    height, width = y.shape[1:]
    high = torch.cat(
        [power[..., width // 4 :].flatten(1), power[:, height // 4 : -height // 4, : width // 4].flatten(1)], 1
    )
    unclipped = (window.square() * (1 - clipped)).sum((1, 2)).clamp_min(1e-6)
    # The power of white noise is exponentially distributed, with a median of log 2 times its mean.
    # On CUDA, `median` is refused under torch.use_deterministic_algorithms.
    median = high.median(1).values if y.device.type == "cpu" else high.sort(1).values[:, (high.shape[1] - 1) // 2]
    return (median / (math.log(2) * unclipped)).clamp_min(1e-12).sqrt()


def _estimate(y: Tensor, clipped: Tensor, taps: Taps, shape: tuple[int, int]) -> Tensor:
    patches = _patches(y, shape).to(widest_float(y.device))
    share = _patches(clipped, shape).mean(-1)
    models = [patch_model(kernel.tobytes(), kernel.shape[1], taps.scale, shape) for kernel in taps.weights]
    basis, spectra = (as_tensor(np.stack(part), patches) for part in zip(*models, strict=True))
    fine = _Likelihood(
        (patches @ basis).square() / (1 - share[..., None]).clamp_min(0.5) ** CLIPPING_POWER,
        (spectra[:, :, None] * as_tensor(STRENGTHS, patches)[:, None]).flatten(1, 2),
        as_tensor(SLOPE_LOG_ODDS.repeat(len(STRENGTHS)), patches),
    )
    coarse = _Likelihood._make(part.detach().float() for part in fine)
    octaves = as_tensor(math.log(MIN_NOISE_STD) + math.log(2) * np.arange(11), coarse.energies)
    least = fine.of_patches(octaves[None, :1].to(patches.dtype)) - CLIPPED_EVIDENCE
    least = least.where(share[:, None] >= CLIPPED_SHARE, -1e30)

    def total(likelihood: _Likelihood, log_std: Tensor) -> Tensor:
        return likelihood.of_patches(log_std).maximum(least).mean(-1) - doubt(log_std, taps.scale)

    # The best octave, then the peaks of two ever narrower parabolas.
    best = octaves[total(coarse, octaves[None]).argmax(1)].to(patches.dtype)
    for step in (0.35, 0.12):
        low, middle, high = total(fine, best[:, None] + as_tensor([-step, 0, step], best)).unbind(1)
        best = best + step * (0.5 * (high - low) / (2 * middle - low - high).clamp_min(1e-9)).clamp(-1, 1)
    estimate = best.exp().to(y.dtype)
    if min(y.shape[1:]) >= FLOOR_MIN_SIDE:
        estimate = estimate.minimum(FLOOR_SLACK * _spectral_floor(y, clipped))
    return estimate.clamp_min(MIN_NOISE_STD)


def clipped_pixels(images: Tensor) -> Tensor:
    """1 where a pixel of ``(..., h, w)`` has its plane's darkest or brightest value, and 0 elsewhere."""
    extreme = (images == images.amin((-2, -1), keepdim=True)) | (images == images.amax((-2, -1), keepdim=True))
    return extreme.to(images.dtype)


def estimate_noise(y: Tensor, clipped: Tensor, taps: Taps) -> Tensor:
    """σ for each plane of ``(N, h, w)``, given how far each pixel is clipped. Tiny planes are taken as clean."""
    shape = (min(PATCH, y.shape[1]), min(PATCH, y.shape[2]))
    if shape[0] * shape[1] < 16:
        return y.new_full(y.shape[:1], MIN_NOISE_STD)
    chunks = [slice(first, first + PLANES_AT_ONCE) for first in range(0, len(y), PLANES_AT_ONCE)]
    return torch.cat([_estimate(y[chunk], clipped[chunk], taps.select(chunk), shape) for chunk in chunks])
