"""Prior files, and the priors that ship with the package."""

import os
from collections.abc import Callable
from pathlib import Path

import torch

from ..utils.atomic import PathLike
from ..utils.records import Format, read_record, write_record
from .adaptive import AdaptivePrior
from .base import Prior
from .closed_form import ClosedFormPrior
from .colour import ColourPrior
from .mixture import MixturePrior
from .two_grid import TwoGridPrior

KINDS: dict[str, Callable[[], Prior]] = {
    "closed-form": ClosedFormPrior,
    "adaptive": AdaptivePrior,
    "mixture": MixturePrior,
    "two-grid": TwoGridPrior,
    "colour": ColourPrior,
}
# A released name keeps its weights, so that cited numbers stay true.
PRIOR_NAMES = ("foe", "adaptive", "gsm", "dct", "adaptive2", "adaptive3")
#: The prior of ``--photo`` and of the demo.
BEST_PRIOR = "adaptive3"
WEIGHTS = Path(__file__).with_name("weights")
PRIOR_FORMAT = Format("torch_ebsr prior", 1)


def new_prior(kind: str, seed: int = 0) -> Prior:
    """An untrained prior. The global random state is left as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return KINDS[kind]().float()


def prior_kind(prior: Prior) -> str | None:
    """The prior's name in `KINDS`, or None if its class is not there."""
    return next((name for name, maker in KINDS.items() if type(prior) is maker), None)


def save_prior(prior: Prior, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a file that ``EBSRSolver(prior=path)`` loads."""
    kind = prior_kind(prior)
    if kind is None:
        raise ValueError(
            f"prior files hold the kinds {', '.join(KINDS)}; save a {type(prior).__name__} by its state_dict"
        )
    state = {name: tensor.cpu() for name, tensor in prior.state_dict().items()}
    write_record(path, PRIOR_FORMAT, {"kind": kind, "state": state, "provenance": prior.provenance}, overwrite)


def load_prior(prior: PathLike | Prior) -> Prior:
    """A shipped prior by its name, or the prior in a file, with gradients off. A `Prior` is returned as it is."""
    if isinstance(prior, Prior):
        return prior
    path = WEIGHTS / f"{prior}.pt" if prior in PRIOR_NAMES else prior
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        names = ", ".join(map(repr, PRIOR_NAMES))
        raise ValueError(f"prior must be one of {names}, the path of an existing prior file or a Prior, got {prior!r}")
    record = read_record(path, PRIOR_FORMAT)
    try:
        state, kind = record["state"], record["kind"]
        with torch.device("cpu"):  # Only the closed form has any number of filters.
            blank = torch.ones(len(state["raw_filters"]), 3, 3)
            loaded = ClosedFormPrior(blank).float() if kind == "closed-form" else new_prior(kind)
        loaded.load_state_dict(state)
        loaded.provenance = record["provenance"]
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged prior file: {error}") from None
    if not all(tensor.isfinite().all() for tensor in loaded.state_dict().values()):
        raise ValueError(f"{path} is a damaged prior file: its weights contain NaN or infinity")
    return loaded.requires_grad_(False)
