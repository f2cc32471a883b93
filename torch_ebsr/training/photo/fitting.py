"""Training the photo network. Making an example costs more than learning from it, so each is shown several times."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.utils.data import default_collate

from ...estimation.kernel.edge_features import Features
from ...estimation.kernel.network import load_network
from ...estimation.photo.network import PhotoNetwork
from ..optimizer import Optimizer
from .examples import Example, random_examples
from .judging import losses

BATCH = 32
SCALE_SHARES = {1: 0.4, 2: 0.3, 3: 0.08, 4: 0.22}
# Each step makes examples of this many scenes. The newest are kept, up to this many for each scale.
SCENES_PER_STEP, KEPT = 2, 8000
PEAK_RATE, WARM_UP, MAX_GRADIENT_NORM = 0.35, 50, 1.0
# The response's error is the steadier teacher, but it is blind to what a mistake costs. So its weight fades.
FIRST_RESPONSE_WEIGHT, LAST_RESPONSE_WEIGHT = 0.8, 0.1
VALIDATION_SCENES = 100


def untrained_network(seed: int) -> PhotoNetwork:
    """A network that reads edges as the shipped kernel network does. The global random state is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = PhotoNetwork()
    network.edges.load_state_dict(load_network().state_dict())
    return network


def _terms(network: PhotoNetwork, examples: list[Example], scale: int) -> dict[str, Tensor]:
    batch = default_collate(examples)
    features = Features(batch.edges.float(), batch.missing, batch.spectrum)
    reading = network(features, batch.patches, batch.pixels, scale)
    return {name: term.mean() for name, term in losses(reading, batch.facts, scale).items()}


@torch.no_grad()
def held_out_losses(network: PhotoNetwork, images: Sequence[Tensor]) -> dict[str, dict[str, float]]:
    """The terms of the loss at each scale, on the same inputs at every call."""
    random, report = np.random.default_rng(0), {}
    for scale in SCALE_SHARES:
        examples = [one for _ in range(VALIDATION_SCENES) for one in random_examples(images, scale, random)]
        report[f"x{scale}"] = {name: round(float(term), 3) for name, term in _terms(network, examples, scale).items()}
    return report


def _batches(images: Sequence[Tensor], random: Generator) -> Iterator[tuple[list[Example], int]]:
    kept: dict[int, deque[Example]] = {scale: deque(maxlen=KEPT) for scale in SCALE_SHARES}
    while True:
        scale = int(random.choice(list(SCALE_SHARES), p=list(SCALE_SHARES.values())))
        for _ in range(SCENES_PER_STEP):
            kept[scale].extend(random_examples(images, scale, random))
        # While few are kept, the same ones would be shown again and again.
        if len(kept[scale]) >= 4 * BATCH:
            yield [kept[scale][index] for index in random.integers(len(kept[scale]), size=BATCH)], scale


def training_steps(
    network: PhotoNetwork, images: Sequence[Tensor], steps: int, seed: int, refine: bool = False
) -> Iterator[dict[str, float]]:
    """Fit ``network`` in place to 8-bit images ``(C, H, W)``, and give each step's losses.

    Set ``refine`` if it has been trained before.
    """
    outputs = (network.edges.decode, network.edges.judge, network.shape, network.conclude)
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear) and layer not in outputs]
    optimizer = Optimizer(network, dense=layers)
    first = LAST_RESPONSE_WEIGHT if refine else FIRST_RESPONSE_WEIGHT
    for step, batch in zip(range(steps), _batches(images, np.random.default_rng([seed, refine])), strict=False):
        left, terms = 1 - step / steps, _terms(network, *batch)
        weights = {"response": LAST_RESPONSE_WEIGHT + (first - LAST_RESPONSE_WEIGHT) * left**2}
        torch.stack([weights.get(name, 1) * term for name, term in terms.items()]).sum().backward()
        if nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(PEAK_RATE * min((step + 1) / WARM_UP, left / 0.8, 1))
        else:
            optimizer.zero_grad()
        yield {name: float(term.detach()) for name, term in terms.items()}
