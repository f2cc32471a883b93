"""The noise level that maximises the marginal likelihood of the input's patches.

Within a patch, the sharp image is taken as Gaussian with a power-law spectrum of unknown slope and strength. Blur and
decimation give that spectrum a known shape, and white noise adds σ² to every component. Slope and strength are
summed out for each patch, so that only σ is shared, and no patch can explain the noise away by adapting to it.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import chosen_backend
from ...observations import MIN_NOISE_STD
from ...operators.kernels import Array, Taps, as_tensor
from ...utils.devices import constant, may_read
from ...utils.tensors import is_ordinary

PATCH = 8
MAX_PATCHES_PER_AXIS = 32
PATCHES_AT_ONCE = 1024
# A window of this side is flat if it does not change along one axis. Padding has no noise, and says nothing of it.
FLAT_SIDE = 7
# The sharp image's power falls as frequency to the minus slope. The odds were chosen on held-out training images.
SLOPES = np.array([0.0, 1.0, 2.0, 3.0, 4.0])
SLOPE_LOG_ODDS = np.array([2.0, 1.0, 0.0, 0.0, -1.0])
STRENGTHS = np.geomspace(0.01, 3e4, 28)
# The logarithms of the levels that are tried. They start so many rungs below the least noise.
RUNGS_PER_OCTAVE, BELOW = 6, 4
LADDER = math.log(MIN_NOISE_STD) + math.log(2) / RUNGS_PER_OCTAVE * np.arange(-BELOW, 65)
OCTAVES = list(range(BELOW, len(LADDER), RUNGS_PER_OCTAVE))
# Clipping a share f of Gaussian noise leaves about (1 − f) to this power of its variance. That is undone up to f = ½.
CLIPPING_POWER = 1.55
# Burnt highlights and black bars show no noise at all. So a patch with this share of clipped pixels speaks against
# noise by at most this much log-likelihood.
CLIPPED_SHARE, CLIPPED_EVIDENCE = 1 / 16, 1.0
# Print and fine patterns resemble noise a little. So noise must earn up to this log-likelihood per patch, and half
# of it at the level beside it. Beyond ×4 any input resembles noise more, and the margin grows with the scale.
MARGIN, MARGIN_LEVEL = 0.6, 10.0
# The estimate may be this many times the spectrum's floor, which is itself uncertain, and too much so on small planes.
FLOOR_SLACK, FLOOR_MIN_SIDE = 1.4, 16
# It is not worth looking for a floor below this level.
FAINT = 0.7


def patch_covariances(kernel: Array, scale: int, shape: tuple[int, int]) -> Array:
    """``(slopes, pixels, pixels)``: the covariance of an input patch for each of `SLOPES`, up to a factor."""
    side = scale * max(4 * PATCH, math.ceil(max(kernel.shape) / scale))
    frequency = 4 * np.sin(np.pi * np.arange(side) / side) ** 2
    laplacian = frequency[:, None] + frequency[: side // 2 + 1]
    laplacian[0, 0] = laplacian[1, 0]
    power = np.abs(np.fft.rfft2(kernel, (side, side))) ** 2 * laplacian ** (-SLOPES[:, None, None] / 2)
    rows, columns = scale * np.indices(shape).reshape(2, -1)
    return np.fft.irfft2(power, (side, side))[:, rows[:, None] - rows, columns[:, None] - columns]


def noise_margin(log_std: Tensor, scale: int) -> Tensor:
    """The log-likelihood per patch that a noise level must earn."""
    return MARGIN * max(scale / 4, 1) ** 2 * torch.sigmoid(2 * (log_std - math.log(MARGIN_LEVEL)))


@lru_cache(maxsize=64)
def patch_model(weights: bytes, width: int, scale: int, shape: tuple[int, int]) -> tuple[Array, Array]:
    """An orthonormal basis of zero-mean patches, and each slope's variance along it, with a mean of 1."""
    covariances, pixels = patch_covariances(np.frombuffer(weights).reshape(-1, width), scale, shape), math.prod(shape)
    # Helmert's contrasts: an orthonormal basis of the patches with zero mean.
    order = np.arange(1, pixels)
    contrasts = np.triu(np.ones((pixels, len(order)))) - np.eye(pixels, len(order), -1) * order
    zero_mean = contrasts / np.hypot(order, order**0.5)
    basis = zero_mean @ np.linalg.eigh(zero_mean.T @ covariances[len(SLOPES) // 2] @ zero_mean)[1]
    spectra = np.maximum(((covariances @ basis) * basis).sum(1), 1e-300)
    return basis, spectra / spectra.mean(1, keepdims=True)


def spread_blocks(y: Tensor, shape: tuple[int, int]) -> Tensor:
    """Evenly spread patches of ``(N, h, w)``, as ``(N, patches, pixels)``."""
    for dim, side in zip((1, 2), shape, strict=True):
        y = y.unfold(dim, side, max(side, math.ceil(y.shape[dim] / MAX_PATCHES_PER_AXIS)))
    return y.flatten(3).flatten(1, 2)


def _model(keys: list[Any], like: Tensor) -> tuple[Tensor, Tensor]:
    """The bases of `patch_model` for these arguments, and the ``(M, D)`` variances under each slope and strength."""
    basis, spectra = (np.stack(part) for part in zip(*(patch_model(*key) for key in keys), strict=True))
    return as_tensor(basis, like), as_tensor(spectra[:, :, None] * STRENGTHS[:, None], like).flatten(1, 2)


def _terms(signal: Tensor, rungs: Tensor) -> Tensor:
    """The log-likelihood of ``D`` coefficients ``c`` is linear in ``−c²/2``, for a ``(..., M, D)`` ``signal``.

    These are its ``(..., K, M, D + 1)`` factors, with the constant last, at ``(..., K)`` rungs of the noise's level.
    """
    variances = signal.unsqueeze(-3) + as_tensor(np.exp(2 * LADDER), signal)[rungs][..., None, None]
    odds = as_tensor(SLOPE_LOG_ODDS.repeat(len(STRENGTHS))[:, None], signal)
    return torch.cat([variances.reciprocal(), odds.sub(variances.log().sum(-1, True), alpha=0.5)], -1)


@lru_cache(maxsize=8)
def _tabulated(key: Any, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """One kernel's basis, and its `_terms` at all rungs."""
    with torch.inference_mode(False), torch.device("cpu"):
        (basis,), (signal,) = _model([key], torch.empty(0, dtype=dtype))
        return basis, _terms(signal, torch.arange(len(LADDER)))


def spectral_floor(y: Tensor, clipped: Tensor) -> Tensor:
    """The σ of white noise with the plane's median power at high frequencies. The signal can only add to that.

    A regular pattern looks like noise in a patch, but in the whole spectrum it is a few peaks that a median ignores.
    """
    rows, columns = (as_tensor(np.hanning(size + 1)[:-1], y) for size in y.shape[1:])
    window = rows[:, None] * columns
    power = torch.view_as_real(torch.fft.rfft2(y * window)).square().sum(-1)
    height, width = y.shape[1:]
    parts = power[..., width // 4 :], power[:, height // 4 : -height // 4, : width // 4]
    high = torch.cat([part.flatten(1) for part in parts], 1)
    unclipped = (window.square() * (1 - clipped)).sum((1, 2)).clamp_min(1e-6)
    # The power of white noise is exponentially distributed, with a median of log 2 times its mean.
    # On CUDA, `median` is refused under torch.use_deterministic_algorithms.
    median = high.median(1).values if y.device.type == "cpu" else high.sort(1).values[:, (high.shape[1] - 1) // 2]
    return (median / (math.log(2) * unclipped)).clamp_min(1e-12).sqrt()


def _flat_shares(patches: Tensor) -> Tensor:
    """The share of the windows in each of ``(N, P, h, w)`` that are constant, or repeat a row or a column."""
    if min(patches.shape[2:]) < FLAT_SIDE:
        return patches.new_zeros(())
    patches = patches.contiguous(memory_format=torch.channels_last)  # A CPU then pools many patches at once.
    down = F.max_pool2d(patches.diff(dim=2).abs(), (FLAT_SIDE - 1, FLAT_SIDE), 1)
    across = F.max_pool2d(patches.diff(dim=3).abs(), (FLAT_SIDE, FLAT_SIDE - 1), 1)
    return (down.minimum(across) == 0).mean((2, 3), dtype=patches.dtype)


def log_sum_exp_(terms: Tensor) -> Tensor:
    """Over the last axis, in place. Unlike `torch.logsumexp`, it keeps exp from underflow, where it is far slower."""
    peak = terms.detach().amax(-1, keepdim=True)
    return terms.sub_(peak).clamp_min_(-50).exp_().sum(-1).log() + peak[..., 0]


def _likelihoods(energies: Tensor, factors: Tensor) -> Tensor:
    """``(N, P, K)``, from ``(N, P, D)`` energies and the ``(1 or N, K, M, D)`` `_terms` of ``M`` models."""
    return log_sum_exp_((energies @ factors.flatten(1, 2).squeeze(0).mT).unflatten(2, factors.shape[1:3]))


def _fitter(patches: Tensor, gains: Tensor, taps: Taps, shape: tuple[int, int]) -> Callable[[Tensor], Tensor]:
    """A function from ``(1 or N, K)`` rungs to the log-likelihoods there, as ``(N, patches, K)``."""
    keys = [(kernel.tobytes(), kernel.shape[1], taps.scale, shape) for kernel in taps.weights]
    is_tabulated = len(keys) == 1 and is_ordinary(patches)
    basis, model = _tabulated(keys[0], patches.dtype) if is_tabulated else _model(keys, patches)
    energies = F.pad((patches @ basis).square() * gains, (0, 1), value=1)
    if not is_tabulated:
        return lambda rungs: _likelihoods(energies, _terms(model, rungs))
    if chosen_backend(energies) == "fused" and energies.dtype == torch.float32 and not energies.requires_grad:
        from .compiled import Likelihoods

        return Likelihoods(energies, model)
    return lambda rungs: _likelihoods(energies, model.index_select(0, rungs.flatten()).unflatten(0, rungs.shape))


def _estimate(y: Tensor, clipped: Tensor, taps: Taps, shape: tuple[int, int]) -> Tensor:
    patches, share = spread_blocks(y, shape), spread_blocks(clipped, shape).mean(-1)
    share = share.maximum(_flat_shares(patches.detach().unflatten(2, shape)))[..., None]
    weights = (share < 0.99).to(y.dtype)
    weights = weights / weights.sum(1, keepdim=True).clamp_min(1)
    fits = _fitter(patches, -0.5 * (1 - share).clamp_min(0.5) ** -CLIPPING_POWER, taps, shape)
    coarse = fits(octaves := constant([OCTAVES], torch.int64, y.device))
    least = (coarse[..., :1] - CLIPPED_EVIDENCE).where(share >= CLIPPED_SHARE, -1e30)
    margins = noise_margin(as_tensor(LADDER, y), taps.scale)

    def total(fitted: Tensor, rungs: Tensor) -> Tensor:
        return (fitted.maximum(least) * weights).sum(1) - margins.take(rungs)

    # The best octave, then the peaks of two ever narrower parabolas.
    best = octaves[0, total(coarse, octaves).argmax(1)].to(y.dtype)
    for step in (3, 1):
        centre = best.detach().round().long().clamp(step, len(LADDER) - 1 - step)
        rungs = centre[:, None] + constant([-step, 0, step], torch.int64, y.device)
        low, middle, high = total(fits(rungs), rungs).unbind(1)
        best = centre.add(((high - low) / (2 * middle - low - high).clamp_min(1e-9)).clamp(-2, 2), alpha=step / 2)
    estimate = (LADDER[0] + (LADDER[1] - LADDER[0]) * best).exp()
    if min(y.shape[1:]) >= FLOOR_MIN_SIDE and not (y.is_cpu and may_read(y) and estimate.max() <= FAINT):
        estimate = estimate.minimum((FLOOR_SLACK * spectral_floor(y, clipped)).clamp_min(FAINT))
    return estimate.clamp_min(MIN_NOISE_STD)


def is_extreme(images: Tensor) -> Tensor:
    """True where a pixel of ``(..., h, w)`` has its plane's darkest or brightest value."""
    return (images == images.amin((-2, -1), keepdim=True)) | (images == images.amax((-2, -1), keepdim=True))


def estimate_noise(y: Tensor, clipped: Tensor, taps: Taps) -> Tensor:
    """σ for each plane of ``(N, h, w)``, given how far each pixel is clipped. Tiny planes are taken as clean."""
    shape = (min(PATCH, y.shape[1]), min(PATCH, y.shape[2]))
    if shape[0] * shape[1] < 16:
        return y.new_full(y.shape[:1], MIN_NOISE_STD)
    count = max(PATCHES_AT_ONCE // spread_blocks(y[:1], shape).shape[1], 3)
    chunks = [slice(first, first + count) for first in range(0, len(y), count)]
    return torch.cat([_estimate(y[chunk], clipped[chunk], taps.select(chunk), shape) for chunk in chunks])
