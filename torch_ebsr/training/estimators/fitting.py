"""Training an estimator. Making an example costs more than learning from it, so each is shown several times."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn
from torch.utils.data import default_collate

from ...estimation.kernel.edge_features import Features
from ...estimation.kernel.network import KernelNetwork, ShippedNetwork
from ...estimation.photo.family import KNOTS
from ...estimation.photo.network import PhotoNetwork
from ...simulation.presets import choose
from ...utils.atomic import PathLike
from ...utils.records import write_record
from ..optimizer import Optimizer
from .examples import Example, kernel_examples, photo_examples
from .loss import kernel_losses, photo_losses

BATCH = 32
# Each step makes examples of this many scenes. The newest are kept, up to this many for each scale.
SCENES_PER_STEP, KEPT = 2, 8000
PEAK_RATE, WARM_UP, MAX_GRADIENT_NORM = 0.35, 300, 1.0
# The response's error is the steadier teacher, but it is blind to what a mistake costs. So its weight fades.
FIRST_RESPONSE_WEIGHT, LAST_RESPONSE_WEIGHT = 0.8, 0.1
# A trained network is refined at this share of the rate, and with the last of those weights.
REFINING_RATE = 0.6
VALIDATION_SCENES = 100


class Estimator(NamedTuple):
    """What sets the training of one network apart."""

    untrained: Callable[[], Any]
    scale_shares: dict[int, float]
    #: From images, a scale and a source of chance to the examples of one scene.
    examples: Callable[[Sequence[Tensor], int, Generator], list[Any]]
    #: From the network, a batch of examples and their scale to each term of the loss.
    losses: Callable[[Any, Any, int], dict[str, Tensor]]

    def save(self, network: ShippedNetwork, path: PathLike, provenance: Mapping[str, Any]) -> None:
        """Write the weights in half precision, with a record of how they were made."""
        state = {name: tensor.half() for name, tensor in network.state_dict().items()}
        write_record(path, network.file_format, {"state": state, "provenance": dict(provenance)}, overwrite=True)

    def terms(self, network: nn.Module, examples: list[Any], scale: int) -> dict[str, Tensor]:
        """The mean of each term of the loss."""
        return {name: term.mean() for name, term in self.losses(network, default_collate(examples), scale).items()}


def _features(stored: Features) -> Features:
    return stored._replace(edges=stored.edges.float())


def _kernel_terms(network: KernelNetwork, batch: Any, scale: int) -> dict[str, Tensor]:
    if scale == 1:
        odds = network.blur_odds(_features(batch.features))
        return {"blurred": F.binary_cross_entropy_with_logits(odds, batch.is_blurred)}
    smooth = network(_features(batch.features), scale)
    return kernel_losses(smooth, torch.zeros(len(smooth), len(KNOTS)), torch.zeros(len(smooth)), batch.facts, scale)


def _photo_terms(network: PhotoNetwork, batch: Example, scale: int) -> dict[str, Tensor]:
    return photo_losses(network(_features(batch.features), batch.patches, batch.pixels, scale), batch.facts, scale)


def _untrained_photo_network() -> PhotoNetwork:
    """It reads edges as the shipped kernel network does."""
    network = PhotoNetwork()
    network.edges.load_state_dict(KernelNetwork.load().state_dict())
    return network


ESTIMATORS = {
    # The original's own blur confuses most at small scales.
    "kernel": Estimator(KernelNetwork, {1: 0.15, 2: 0.32, 3: 0.32, 4: 0.21}, kernel_examples, _kernel_terms),
    "photo": Estimator(_untrained_photo_network, {1: 0.4, 2: 0.3, 3: 0.08, 4: 0.22}, photo_examples, _photo_terms),
}


@torch.no_grad()
def held_out_losses(estimator: Estimator, network: nn.Module, images: Sequence[Tensor]) -> dict[str, dict[str, float]]:
    """The terms of the loss at each scale, on the same inputs at every call."""
    random, report = np.random.default_rng(0), {}
    for scale in estimator.scale_shares:
        examples = [one for _ in range(VALIDATION_SCENES) for one in estimator.examples(images, scale, random)]
        terms = estimator.terms(network, examples, scale)
        report[f"x{scale}"] = {name: round(float(term), 3) for name, term in terms.items()}
    return report


def _batches(estimator: Estimator, images: Sequence[Tensor], random: Generator) -> Iterator[tuple[list[Any], int]]:
    kept: dict[int, deque[Any]] = {scale: deque(maxlen=KEPT) for scale in estimator.scale_shares}
    while True:
        scale = choose(estimator.scale_shares, random)
        for _ in range(SCENES_PER_STEP):
            kept[scale].extend(estimator.examples(images, scale, random))
        # While few are kept, the same ones would be shown again and again.
        if len(kept[scale]) >= 4 * BATCH:
            yield [kept[scale][index] for index in random.integers(len(kept[scale]), size=BATCH)], scale


def training_steps(
    estimator: Estimator, network: nn.Module, images: Sequence[Tensor], steps: int, seed: int, refine: bool = False
) -> Iterator[dict[str, float]]:
    """Fit ``network`` in place to images ``(C, H, W)`` on the 0–255 scale, and give each step's losses.

    Set ``refine`` if it has been trained before.
    """
    # The layers with a handful of outputs are the last ones, which Adam suits better.
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear) and layer.out_features > len(KNOTS)]
    optimizer = Optimizer(network, dense=layers)
    rate, first = (REFINING_RATE * PEAK_RATE, LAST_RESPONSE_WEIGHT) if refine else (PEAK_RATE, FIRST_RESPONSE_WEIGHT)
    batches = _batches(estimator, images, np.random.default_rng([seed, refine]))
    for step, batch in zip(range(steps), batches, strict=False):
        left, terms = 1 - step / steps, estimator.terms(network, *batch)
        weights = {"response": LAST_RESPONSE_WEIGHT + (first - LAST_RESPONSE_WEIGHT) * left**2}
        torch.stack([weights.get(name, 1) * term for name, term in terms.items()]).sum().backward()
        if nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(rate * min((step + 1) / WARM_UP, left / 0.8, 1))
        else:
            optimizer.zero_grad()
        yield {name: float(term.detach()) for name, term in terms.items()}
