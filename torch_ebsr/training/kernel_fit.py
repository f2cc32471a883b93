"""Training the kernel network on the error that its kernel would cause in the image."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

from ..estimation.kernel_network import SCALES, KernelNetwork
from ..estimation.smooth_family import smooth_kernels
from .kernel_data import KernelBatch, random_kernel_batch
from .optimizer import Optimizer

# The side of the inputs, and how many make a step, from each share of the run on. Small inputs teach fastest.
# Large ones teach the network to search a whole image for its sharpest edges.
STAGES = {0.0: (24, 48), 0.35: (36, 32), 0.7: (60, 16), 0.9: (96, 10)}
# A trained network is refined on large inputs alone. These take turns, at a lower rate and a lower, steady weight on
# the response's error.
REFINING, REFINING_RATE, REFINING_WEIGHT = ((64, 12), (96, 8)), 0.35, 0.2
# The original's own blur confuses most at small scales.
SCALE_SHARES = (0.45, 0.33, 0.22)
# Frequencies for each axis of the input's spectrum.
GRID = 12
# The solver leaves about this share of the error of a Wiener filter, and lets as much noise through as one would that
# expected this share of the noise.
SOLVER_SHARE = 0.6
# Variances on the 0–255 scale: the least noise that the solver assumes, and an error too small to matter.
LEAST_NOISE, LEAST_ERROR = 0.08, 0.4
RESPONSE_WEIGHT = 3.0
MAX_GRADIENT_NORM = 0.3
VALIDATION_BATCHES = 30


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


def _response(kernels: Tensor, side: int) -> Tensor:
    """The frequency response of kernels that are symmetric about their middle."""
    taps = torch.arange(kernels.shape[-1]) - (kernels.shape[-1] - 1) / 2
    phase = 2 * math.pi * torch.fft.fftfreq(side)[:, None] * taps
    return phase.cos() @ kernels @ phase.cos().T - phase.sin() @ kernels @ phase.sin().T


def excess_error(kernels: Tensor, batch: KernelBatch, scale: int) -> Tensor:
    """The squared error that ``kernels`` add to a Wiener filter's result, relative to that with the true kernels.

    A kernel that is too wide amplifies without bound, while one that is too narrow at worst leaves the blur. So
    a network that is trained on this errs narrow.
    """
    power = _by_alias(_power(batch.sharp, scale * GRID)) / scale**2
    noise = (SOLVER_SHARE * batch.noise).clamp_min(LEAST_NOISE)[:, None, None]
    responses = torch.stack([_by_alias(_response(part, scale * GRID)) for part in (batch.kernels, kernels)])
    observed = (responses.square() * power).sum(2, keepdim=True) + noise
    best, used = responses * power / observed
    least = (power - best.square() * observed[0]).sum(1).mean(1)
    return ((used - best).square() * observed[0]).sum(1).mean(1) / (SOLVER_SHARE * least + LEAST_ERROR)


def response_error(kernels: Tensor, batch: KernelBatch, scale: int) -> Tensor:
    """The mean error of the logarithm of the frequency response, over the frequencies that the input can show."""
    frequencies = scale * torch.fft.fftfreq(scale * GRID)
    shown = frequencies[:, None].hypot(frequencies) < 0.55
    used, true = ((_response(part, scale * GRID)[:, shown].abs() + 0.05).log() for part in (kernels, batch.kernels))
    return ((used - true).square().mean(1) + 1e-3).sqrt()


def _trial(
    network: KernelNetwork, images: Sequence[Tensor], side: int, count: int, random: Generator
) -> tuple[Tensor, KernelBatch, int]:
    """The network's kernels for a random batch, the batch, and its scale."""
    scale = int(random.choice(SCALES, p=SCALE_SHARES))
    batch = random_kernel_batch(images, count, side, scale, random)
    between_pixels = batch.kernels.shape[1] % 2 == 0
    return smooth_kernels(network(batch.observed[:, None], scale), (scale, scale), (between_pixels,) * 2), batch, scale


@torch.no_grad()
def validation_loss(network: KernelNetwork, images: Sequence[Tensor]) -> float:
    """The mean loss of PSNR in dB that `excess_error` predicts, on the same large inputs at every call."""
    random = np.random.default_rng(0)
    trials = (_trial(network, images, *STAGES[max(STAGES)], random) for _ in range(VALIDATION_BATCHES))
    excess = torch.cat([excess_error(*trial) for trial in trials])
    return round(float(10 * (1 + excess).log10().mean()), 3)


def _schedule(step: int, steps: int, refine: bool) -> tuple[tuple[int, int], float, float]:
    """The side and number of a step's inputs, its rate after the warm-up, and the weight of the response's error."""
    left = 1 - step / steps
    if refine:
        return REFINING[step % len(REFINING)], REFINING_RATE * left, REFINING_WEIGHT
    # The response's error is the steadier teacher, but it is blind to what a mistake costs, so it fades.
    return STAGES[max(start for start in STAGES if start <= step / steps)], min(left / 0.8, 1), RESPONSE_WEIGHT * left


def train_kernel_network(
    network: KernelNetwork, images: Sequence[Tensor], steps: int, seed: int, *, refine: bool = False
) -> None:
    """Fit ``network`` in place to grey images on the 0–255 scale. Set ``refine`` if it has been trained before."""
    optimizer = Optimizer(network)
    for step in tqdm(range(steps), "training", unit="step", disable=None):
        inputs, rate, weight = _schedule(step, steps, refine)
        trial = _trial(network, images, *inputs, np.random.default_rng([seed, step, refine]))
        # The root punishes a rare, gross over-sharpening more than the logarithm of PSNR would.
        ((1 + excess_error(*trial)).sqrt() + weight * response_error(*trial)).mean().backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(rate * min((step + 1) / 30, 1))
        else:
            optimizer.zero_grad()
            tqdm.write(f"step {step} is skipped: its gradient is not finite")
