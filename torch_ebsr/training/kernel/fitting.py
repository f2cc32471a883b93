"""Training the kernel network on the error that its kernel would cause in the image."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset
from tqdm import tqdm

from ...estimation.kernel.edge_features import Features, read_features
from ...estimation.kernel.network import SCALES, KernelNetwork
from ...estimation.kernel.smooth_family import smooth_kernels
from ..optimizer import Optimizer
from .loss import Truth, excess_error, response_error
from .shake_data import ShakeBatch, random_shake_batches
from .smooth_data import KernelBatch, random_kernel_batches

BATCH = 32
# The original's own blur confuses most at small scales.
SCALE_SHARES = (0.38, 0.37, 0.25)
# The least and the greatest side of the inputs, for each of the scales.
SIDES = {2: (48, 150), 3: (44, 120), 4: (40, 100)}
# Batches that share their originals are shuffled among this many such groups.
SHUFFLED_GROUPS = 12
# The worker keeps this many batches ready, for the time in which it makes the next groups.
PREFETCHED = 64
PEAK_RATE, WARM_UP = 0.6, 30
# The response's error is the steadier teacher, but it is blind to what a mistake costs. So its weight fades.
FIRST_RESPONSE_WEIGHT, LAST_RESPONSE_WEIGHT = 2.2, 0.2
# A trained network is refined at this share of the rate, and with the last of those weights.
REFINING_RATE = 0.6
# The share of the batches that teach it to tell blurred from sharp, and the side of their inputs.
JUDGING_SHARE, JUDGING_SIDE = 0.15, 144
MAX_GRADIENT_NORM = 0.3
VALIDATION_GROUPS = 30


def _group(images: Sequence[Tensor], random: Generator) -> list[KernelBatch]:
    scale = int(random.choice(SCALES, p=SCALE_SHARES))
    return random_kernel_batches(images, BATCH, int(random.integers(*SIDES[scale])), scale, random)


class _Problems(IterableDataset[tuple[Features, Truth | Tensor]]):
    """Batches without end, with the truth about their kernels or whether they are blurred."""

    def __init__(self, images: Sequence[Tensor], seeds: list[int]) -> None:
        self.images, self.seeds = images, seeds

    def __iter__(self) -> Iterator[tuple[Features, Truth | Tensor]]:
        random = np.random.default_rng(self.seeds)
        while True:
            batches: list[KernelBatch | ShakeBatch] = []
            for judging in random.random(SHUFFLED_GROUPS) < JUDGING_SHARE:
                if judging:
                    batches += random_shake_batches(self.images, BATCH, JUDGING_SIDE, random)
                else:
                    batches += _group(self.images, random)
            for index in random.permutation(len(batches)):
                observed, truth = batches[index]
                yield read_features(observed[:, None]), truth


def predicted_kernels(network: KernelNetwork, features: Features, truth: Truth) -> Tensor:
    """The network's kernels, on the grid of the true ones."""
    between_pixels = truth.kernels.shape[1] % 2 == 0
    return smooth_kernels(network(features, truth.scale), (truth.scale,) * 2, (between_pixels,) * 2)


@torch.no_grad()
def validation_loss(network: KernelNetwork, images: Sequence[Tensor]) -> float:
    """The mean loss of PSNR in dB that `excess_error` predicts, on the same inputs at every call."""
    random = np.random.default_rng(0)
    excess = [
        excess_error(predicted_kernels(network, read_features(observed[:, None]), truth), truth)
        for _ in range(VALIDATION_GROUPS)
        for observed, truth in _group(images, random)
    ]
    return round(float(10 * (1 + torch.cat(excess)).log10().mean()), 3)


def _loss(network: KernelNetwork, features: Features, truth: Truth | Tensor, response_weight: float) -> Tensor:
    if isinstance(truth, Tensor):
        return F.binary_cross_entropy_with_logits(network.blur_odds(features), truth)
    kernels = predicted_kernels(network, features, truth)
    # The root punishes a rare, gross over-sharpening more than the logarithm of PSNR would.
    return ((1 + excess_error(kernels, truth)).sqrt() + response_weight * response_error(kernels, truth)).mean()


def train_kernel_network(
    network: KernelNetwork,
    images: Sequence[Tensor],
    steps: int,
    seed: int,
    *,
    refine: bool = False,
    worker: bool = False,
) -> None:
    """Fit ``network`` in place to grey images on the 0–255 scale.

    Set ``refine`` if it has been trained before. With ``worker``, a second process makes the batches.
    """
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    optimizer = Optimizer(network, dense=[layer for layer in layers if layer not in (network.decode, network.judge)])
    problems = _Problems(images, [seed, 1 + refine])
    batches = DataLoader(problems, None, num_workers=int(worker), prefetch_factor=PREFETCHED if worker else None)
    rate, first = (REFINING_RATE * PEAK_RATE, LAST_RESPONSE_WEIGHT) if refine else (PEAK_RATE, FIRST_RESPONSE_WEIGHT)
    for step, (features, truth) in zip(
        tqdm(range(steps), "training", unit="step", disable=None), batches, strict=False
    ):
        left = 1 - step / steps
        _loss(network, features, truth, LAST_RESPONSE_WEIGHT + (first - LAST_RESPONSE_WEIGHT) * left**2).backward()
        if nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(rate * min((step + 1) / WARM_UP, left / 0.8, 1))
        else:
            optimizer.zero_grad()
            tqdm.write(f"step {step} is skipped: its gradient is not finite")
