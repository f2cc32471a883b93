"""The noise level that maximises the marginal likelihood of the input's patches.

Within a patch, the sharp image is taken as Gaussian with a power-law spectrum of unknown slope and strength. Blur and
decimation give that spectrum a known shape, and white noise adds σ² to every component. Slope and strength are
summed out for each patch, so that only σ is shared, and no patch can explain the noise away by adapting to it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..kernels import Array, Taps, as_tensor

# Below this, on the 0–255 scale, the linear systems become too stiff for float32 and gain nothing.
MIN_NOISE_STD = 0.1
PATCH = 8
MAX_PATCHES_PER_AXIS = 32
SLOPES = (0.0, 1.0, 2.0, 3.0, 4.0)
SLOPE_LOG_PRIOR = (0.0, 0.0, 0.0, 0.0, 0.0)
STRENGTHS = np.geomspace(0.01, 1e4, 26)


def _patch_model(kernel: Array, scale: int, shape: tuple[int, int]) -> tuple[Array, Array]:
    """An orthonormal basis of zero-mean patches, and each slope's variance along it, with a mean of 1."""
    side = scale * max(4 * PATCH, math.ceil(max(kernel.shape) / scale))
    frequency = 4 * np.sin(np.pi * np.arange(side) / side) ** 2
    laplacian = frequency[:, None] + frequency[: side // 2 + 1]
    laplacian[0, 0] = laplacian[1, 0]
    power = np.abs(np.fft.rfft2(kernel, (side, side))) ** 2 * laplacian ** (-np.array(SLOPES)[:, None, None] / 2)
    rows, columns = scale * np.indices(shape).reshape(2, -1)
    covariances = torch.from_numpy(
        np.fft.irfft2(power, (side, side))[:, rows[:, None] - rows, columns[:, None] - columns]
    )
    zero_mean = torch.linalg.qr(torch.eye(len(rows), dtype=torch.float64) - 1 / len(rows)).Q[:, :-1]
    basis = zero_mean @ torch.linalg.eigh(zero_mean.T @ covariances[len(SLOPES) // 2] @ zero_mean).eigenvectors
    spectra = ((covariances @ basis) * basis).sum(1).clamp_min(1e-300)
    return basis.numpy(), (spectra / spectra.mean(1, keepdim=True)).numpy()


def _patches(y: Tensor, shape: tuple[int, int]) -> Tensor:
    """Evenly spread patches of ``(N, h, w)``, as ``(N, patches, pixels)``."""
    for dim, side in zip((1, 2), shape, strict=True):
        y = y.unfold(dim, side, max(side, math.ceil(y.shape[dim] / MAX_PATCHES_PER_AXIS)))
    return y.flatten(3).flatten(1, 2)


def estimate_noise(y: Tensor, taps: Taps) -> Tensor:
    """σ for each plane of ``(N, h, w)``."""
    shape = (min(PATCH, y.shape[1]), min(PATCH, y.shape[2]))
    if shape[0] * shape[1] < 9:
        return y.new_full(y.shape[:1], MIN_NOISE_STD)
    patches = _patches(y, shape).double()
    models = [_patch_model(kernel, taps.scale, shape) for kernel in taps.weights]
    basis, spectra = (as_tensor(np.stack(part), patches) for part in zip(*models, strict=True))
    energies = (patches @ basis).square()
    signal = (spectra[:, :, None] * as_tensor(STRENGTHS, patches)[:, None]).flatten(1, 2)
    log_prior = as_tensor(np.repeat(SLOPE_LOG_PRIOR, len(STRENGTHS)), patches)

    def log_likelihood(log_std: Tensor) -> Tensor:
        variances = signal + (2 * log_std).exp()[:, None, None]
        constant = log_prior - 0.5 * variances.log().sum(-1)
        return torch.baddbmm(constant[:, None], energies, variances.reciprocal().mT, alpha=-0.5).logsumexp(-1).sum(-1)

    grid = math.log(MIN_NOISE_STD) + math.log(2) * torch.arange(11, device=y.device, dtype=torch.float64)
    best = grid[torch.stack([log_likelihood(g.expand(len(y))) for g in grid]).argmax(0)]
    for step in (0.35, 0.12):
        low, mid, high = (log_likelihood(best + d) for d in (-step, 0, step))
        best = best + step * (0.5 * (high - low) / (2 * mid - low - high).clamp_min(1e-9)).clamp(-1, 1)
    return best.exp().clamp_min(MIN_NOISE_STD).to(y.dtype)
