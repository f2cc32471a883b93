"""The training loop: seeded, checkpointed and resumable."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from ..operators.symmetry import Ties
from ..priors import Prior, load_prior
from ..priors.store import new_prior
from ..utils import checks, distributed
from ..utils.atomic import PathLike
from ..utils.devices import exact_on
from ..utils.records import Format, read_record, write_record
from .calibration import fit_calibration
from .contrastive import contrastive_divergence_loss
from .data import load_images, split_images
from .discriminative import reconstruction_loss, validation_psnr
from .optimizer import Optimizer
from .settings import Settings

CHECKPOINT_FORMAT = Format("torch_ebsr checkpoint", 1)
CHECKPOINT_INTERVAL = 50
VALIDATIONS = 10
WARM_UP_STEPS = 30
MAX_GRADIENT_NORM = 0.3


class Objective(NamedTuple):
    """A loss on a random batch, and the kind of prior that each ``prior`` setting starts from."""

    loss: Callable[[Any, Sequence[Tensor], Settings, Generator], Tensor]
    kinds: dict[str, str]


OBJECTIVES = {
    "reconstruction": Objective(
        reconstruction_loss, {"foe": "closed-form", "adaptive": "adaptive", "adaptive2": "two-grid"}
    ),
    "contrastive-divergence": Objective(contrastive_divergence_loss, {"foe": "mixture"}),
}


class _Loss(nn.Module):
    """An objective as a module, which is what `DistributedDataParallel` wraps."""

    def __init__(self, prior: Prior, images: Sequence[Tensor], settings: Settings) -> None:
        super().__init__()
        self.prior, self.images, self.settings = prior, images, settings

    def forward(self, step: int) -> Tensor:
        # Each step has a generator of its own, so that resuming needs no random state, and all processes draw alike.
        seed = self.settings.seed if self.settings.batch_seed is None else self.settings.batch_seed
        random = np.random.default_rng([seed, step])
        return OBJECTIVES[self.settings.objective].loss(self.prior, self.images, self.settings, random)


def shared_loss(prior: Prior, images: Sequence[Tensor], settings: Settings) -> nn.Module:
    """A step's number to its loss. Under `torch.distributed`, the processes share the batch and average gradients."""
    loss, processes = _Loss(prior, images, settings), distributed.count()
    if settings.batch_size % processes:
        raise ValueError(f"batch_size must be a multiple of the {processes} processes, got {settings.batch_size}")
    # A long run takes no gradient through the first variances.
    return DistributedDataParallel(loss, find_unused_parameters=True) if processes > 1 else loss


def _first_prior(settings: Settings) -> Prior:
    kinds = OBJECTIVES[checks.one_of("objective", settings.objective, OBJECTIVES)].kinds
    name = checks.one_of(f"prior, with the objective {settings.objective!r},", settings.prior, kinds)
    prior = new_prior(kinds[name], settings.seed)
    if settings.start is None:
        return prior
    start = load_prior(settings.start)
    if type(start) is not type(prior):
        raise ValueError(
            f"start {settings.start!r} is a {type(start).__name__}, but a {type(prior).__name__} is to be trained"
        )
    return start.requires_grad_()


def _ties(prior: Prior, settings: Settings) -> dict[str, Ties]:
    ties = prior.ties() if settings.symmetric else {}
    if settings.symmetric and not ties:
        raise ValueError(f"only the prior 'adaptive2' can be kept symmetric, not {settings.prior!r}")
    return {name: Ties._make(part.to(prior.raw_filters.device) for part in tie) for name, tie in ties.items()}


def _resume(checkpoint: PathLike, run: dict[str, Any], prior: Prior, optimizer: Optimizer) -> int:
    record = read_record(checkpoint, CHECKPOINT_FORMAT)
    if changed := [f"{name} was {old!r}" for name, old in record["run"].items() if run.get(name) != old]:
        raise ValueError(f"{checkpoint} is from another run ({'; '.join(changed)}): repeat its settings, or delete it")
    prior.load_state_dict(record["state"])
    optimizer.load_state_dict(record["optimizer"])
    return int(record["step"])


def train(
    folder: PathLike | Sequence[PathLike],
    settings: Settings = Settings(),
    *,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    device: torch.device | str = "cpu",
) -> Prior:
    """Fit a prior to the images in one folder or several. Under `torch.distributed`, all processes must call this.

    If ``checkpoint`` exists the run goes on from it, and ends with the weights that an unbroken run would have had.
    """
    folders = [folder] if isinstance(folder, str | os.PathLike) else list(folder)
    images = [image for each in folders for image in load_images(each, grey=True)]
    training, held_out = split_images(images, settings.validation, settings.seed)
    digest = hashlib.sha256(b"".join(hashlib.sha256(image.numpy().tobytes()).digest() for image in images))
    run = {**asdict(settings), "images": len(images), "images_sha256": digest.hexdigest()}
    prior = _first_prior(settings).to(device)
    optimizer = Optimizer(prior, _ties(prior, settings))
    optimizer.tie(gradients=False)
    first = _resume(checkpoint, run, prior, optimizer) if checkpoint and Path(checkpoint).exists() else 0

    def validate() -> float:
        return round(validation_psnr(prior, held_out, np.random.default_rng(settings.seed)), 3)

    steps, loss = settings.steps, shared_loss(prior, training, settings)
    bar = tqdm(range(first + 1, steps + 1), "training", steps, initial=first, unit="step", disable=not progress)
    for step in bar:
        with torch.enable_grad(), exact_on(prior.raw_filters.device):
            loss(step).backward()
        optimizer.tie(gradients=True)
        if torch.nn.utils.clip_grad_norm_(prior.parameters(), MAX_GRADIENT_NORM).isfinite():
            left = (1 - (step - 1) / steps) / settings.decay if settings.decay else 1
            optimizer.advance(settings.rate * min(step / WARM_UP_STEPS, 1, left))
        else:
            optimizer.zero_grad()
            bar.write(f"step {step} is skipped: its gradient is not finite")
        if checkpoint and distributed.is_first() and (step % CHECKPOINT_INTERVAL == 0 or step == steps):
            content = {"run": run, "step": step, "state": prior.state_dict(), "optimizer": optimizer.state_dict()}
            write_record(checkpoint, CHECKPOINT_FORMAT, content, overwrite=True)
        if progress and step % max(steps // VALIDATIONS, CHECKPOINT_INTERVAL) == 0:
            bar.set_postfix_str(f"validation {validate():.2f} dB")
    prior, random = prior.cpu(), np.random.default_rng(settings.seed)
    prior.calibration.copy_(fit_calibration(prior, held_out, random, settings.narrow_kernels))
    earlier = {"start_provenance": prior.provenance} if settings.start else {}
    names = ", ".join(Path(each).resolve().name for each in folders)
    prior.provenance = {**run, **earlier, "folder": names, "validation_psnr": validate()}
    return prior.requires_grad_(False)
