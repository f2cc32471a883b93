"""The training loop: seeded, checkpointed and resumable."""

import copy
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from ..operators.symmetry import Ties
from ..priors import ColourPrior, Prior, TwoGridPrior, load_prior
from ..priors.store import new_prior, prior_kind
from ..utils import checks, distributed
from ..utils.atomic import PathLike
from ..utils.devices import exact_on, keeping
from ..utils.records import Format, read_record, write_record
from .calibration import fit_calibration
from .contrastive import contrastive_divergence_loss
from .data import Data, load_images, load_own
from .discriminative import reconstruction_loss, validation_problems, validation_psnr
from .optimizer import Optimizer
from .settings import Settings, recipe_for

CHECKPOINT_FORMAT = Format("torch_ebsr checkpoint", 2)
CHECKPOINT_INTERVAL = 50
DEFAULT_STEPS = 1000
# The weights are validated so many times in a run, though at no more than each checkpoint.
VALIDATIONS = 4
WARM_UP_STEPS = 30
MAX_GRADIENT_NORM = 0.3


#: For each objective, the kind of prior that each ``prior`` setting stands for.
OBJECTIVES = {
    "reconstruction": {"foe": "closed-form", "adaptive": "adaptive", "adaptive2": "two-grid", "adaptive3": "colour"},
    "contrastive-divergence": {"foe": "mixture"},
}


class _Loss(nn.Module):
    """An objective as a module, which is what `DistributedDataParallel` wraps."""

    def __init__(self, prior: Prior, data: Data, settings: Settings) -> None:
        super().__init__()
        self.prior, self.data, self.settings = prior, data, settings
        is_generative = settings.objective == "contrastive-divergence"
        self.loss: Callable[..., Tensor] = contrastive_divergence_loss if is_generative else reconstruction_loss
        # A later stage is not to meet the batches of an earlier one.
        stages, provenance = 0, prior.provenance
        while provenance:
            stages, provenance = stages + 1, provenance.get("start_provenance", {})
        self.seed = settings.seed + stages if settings.batch_seed is None else settings.batch_seed

    def forward(self, step: int) -> Tensor:
        # Each step has a generator of its own, so that resuming needs no random state, and all processes draw alike.
        return self.loss(self.prior, self.data, self.settings, np.random.default_rng([self.seed, step]))


def shared_loss(prior: Prior, data: Data, settings: Settings) -> nn.Module:
    """A step's number to its loss. Under `torch.distributed`, the processes share the batch and average gradients."""
    loss, processes = _Loss(prior, data, settings), distributed.count()
    if settings.batch_size % processes:
        raise ValueError(f"batch_size must be a multiple of the {processes} processes, got {settings.batch_size}")
    # A long run takes no gradient through the first variances.
    return DistributedDataParallel(loss, find_unused_parameters=True) if processes > 1 else loss


def _first_prior(settings: Settings) -> tuple[Prior, Settings]:
    """The prior that training starts from, and the settings with its name and its objective."""
    start = None if settings.start is None else load_prior(settings.start)
    owners = {kind: (name, own) for own, kinds in OBJECTIVES.items() for name, kind in kinds.items()}
    name, objective = owners[(start and prior_kind(start)) or "closed-form"]
    objective = checks.one_of("objective", settings.objective or objective, OBJECTIVES)
    kinds = OBJECTIVES[objective]
    name = checks.one_of(f"prior, with the objective {objective!r},", settings.prior or name, kinds)
    prior = new_prior(kinds[name], settings.seed)
    if isinstance(prior, ColourPrior) and type(start) is TwoGridPrior:
        start = prior.adopted(start)
    if start is not None and type(start) is not type(prior):
        raise ValueError(
            f"start {settings.start!r} is a {type(start).__name__}, but a {type(prior).__name__} is to be trained"
        )
    return (start or prior).requires_grad_(), replace(settings, prior=name, objective=objective)


def _ties(prior: Prior, settings: Settings) -> dict[str, Ties]:
    ties = prior.ties() if settings.symmetric else {}
    if settings.symmetric and not ties:
        raise ValueError(f"only the two-grid priors can be kept symmetric, not {settings.prior!r}")
    return {name: Ties._make(part.to(prior.raw_filters.device) for part in tie) for name, tie in ties.items()}


@dataclass
class _Progress:
    """How far a run has come. A checkpoint holds these fields."""

    start_psnr: float
    best_psnr: float
    best_state: dict[str, Tensor]
    best_step: int = 0
    step: int = 0
    seconds: float = 0.0
    validations: int = 0

    def share(self, settings: Settings) -> float:
        """Of the run that is done, by its steps or by its time."""
        by_steps = 0.0 if settings.steps is None else self.step / settings.steps if settings.steps else 1.0
        return max(by_steps, self.seconds / (60 * (settings.minutes or math.inf)))

    def note(self, prior: Prior, psnr: float) -> None:
        """Keep the weights if no others have validated better."""
        self.validations += 1
        if psnr >= self.best_psnr:
            self.best_psnr, self.best_step, self.best_state = psnr, self.step, copy.deepcopy(prior.state_dict())


def _step(loss: nn.Module, optimizer: Optimizer, prior: Prior, step: int, rate: float) -> None:
    with torch.enable_grad(), exact_on(prior.raw_filters.device), keeping({}):
        loss(step).backward()
    optimizer.tie(gradients=True)
    if torch.nn.utils.clip_grad_norm_(prior.parameters(), MAX_GRADIENT_NORM).isfinite():
        optimizer.advance(rate)
    else:
        optimizer.zero_grad()
        tqdm.write(f"step {step} is skipped: its gradient is not finite")


def train(
    folder: PathLike | Sequence[PathLike],
    settings: Settings = Settings(),
    *,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    device: torch.device | str = "cpu",
) -> Prior:
    """Fit a prior to images. Under `torch.distributed`, all processes must call this.

    Args:
        folder: One folder of sharp images, or several.
        settings: What is trained, on which problems, and for how long.
        checkpoint: Where the progress is saved. If the file exists, the run goes on from it. Unless its time is
            limited, it ends with the weights that an unbroken run would have had.
        progress: Whether to show a progress bar.
        device: Where to compute.

    Returns:
        The prior with the weights that validated best, which may be those of the start. Its ``provenance`` holds
        their ``validation_psnr``, and the ``start_psnr``.
    """
    folders = [folder] if isinstance(folder, str | os.PathLike) else list(folder)
    record = read_record(checkpoint, CHECKPOINT_FORMAT) if checkpoint and Path(checkpoint).exists() else {}
    prior, settings = _first_prior(settings)
    usual_rate = record["run"]["rate"] if record else recipe_for(prior).tuning_rate if settings.start else 1.0
    steps = DEFAULT_STEPS if settings.steps is None and settings.minutes is None else settings.steps
    settings = replace(settings, steps=steps, rate=(rate := settings.rate or usual_rate))
    if settings.degradation is not None or settings.inputs is not None:
        data = load_own(folders, settings.degradation, settings.inputs, settings.scale)
    else:
        data = Data([image for folder in folders for image in load_images(folder, not recipe_for(prior).sees_colour)])
    training, held_out = data.split(settings.validation, settings.seed)
    run = {**asdict(settings), "images": len(data.images), "images_sha256": data.digest()}
    if changed := [f"{name} was {old!r}" for name, old in record.get("run", {}).items() if run.get(name) != old]:
        raise ValueError(f"{checkpoint} is from another run ({'; '.join(changed)}): repeat its settings, or delete it")

    prior = prior.to(device)
    problems = validation_problems(prior, held_out, settings)
    score = record.get("start_psnr") or validation_psnr(prior, problems)
    done = _Progress(score, score, copy.deepcopy(prior.state_dict()))
    optimizer = Optimizer(prior, _ties(prior, settings))
    optimizer.tie(gradients=False)
    if record:  # Of the progress, version 1 holds only the step.
        done = replace(done, **{name: record[name] for name in vars(done) if name in record})
        prior.load_state_dict(record["state"])
        optimizer.load_state_dict(record["optimizer"])

    loss, began = shared_loss(prior, training, settings), time.monotonic() - done.seconds
    with tqdm(desc="training", total=settings.steps, initial=done.step, unit="step", disable=not progress) as bar:
        while (share := done.share(settings)) < 1:
            done.step += 1
            left = (1 - share) / settings.decay if settings.decay else 1
            _step(loss, optimizer, prior, done.step, rate * min(done.step / WARM_UP_STEPS, 1, left))
            done.seconds = max(distributed.gather([time.monotonic() - began]))
            bar.update()
            if (share := done.share(settings)) < 1 and done.step % CHECKPOINT_INTERVAL:
                continue
            if share >= 1 or share * VALIDATIONS >= done.validations + 1:
                done.note(prior, score := validation_psnr(prior, problems))
                bar.set_postfix_str(f"{share:.0%} done, validation {score:.2f} dB, from {done.start_psnr:.2f}")
            if checkpoint and distributed.is_first():
                content = {"run": run, **vars(done), "state": prior.state_dict(), "optimizer": optimizer.state_dict()}
                write_record(checkpoint, CHECKPOINT_FORMAT, content, overwrite=True)

    prior.load_state_dict(done.best_state)
    prior, random = prior.cpu().requires_grad_(False), np.random.default_rng(settings.seed)
    prior.calibration.copy_(fit_calibration(prior, held_out, random, settings.narrow_kernels))
    # A file that is passed on names the user's folders and files, but not where they lie.
    paths = {name: Path(path).name for name in ("start", "degradation", "inputs") if (path := run[name])}
    scores = {"start_psnr": done.start_psnr, "validation_psnr": done.best_psnr, "best_step": done.best_step}
    earlier = {"start_provenance": prior.provenance} if settings.start else {}
    names = ", ".join(Path(each).resolve().name for each in folders)
    prior.provenance = {**run, **paths, **earlier, "folder": names, "steps": done.step, **scores}
    return prior
