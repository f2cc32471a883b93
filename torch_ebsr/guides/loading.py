"""Checkpoints, whose architecture spandrel tells from their weights. No code from a file is ever run."""

from pathlib import Path
from typing import Any

import torch

from ..utils.atomic import PathLike
from ..utils.process import optional
from ..utils.records import plain_values


def plain_weights(path: Path) -> dict[str, Any]:
    """spandrel's own reader is not used, as it loads TorchScript, which is code."""
    is_safetensors = path.suffix.lower() == ".safetensors"
    load = optional("safetensors.torch", "models", str(path)).load_file if is_safetensors else None
    if not (weights := plain_values(path, load)):
        raise ValueError(f"{path} is not a file of plain weights. Pickled objects and TorchScript are not loaded")
    return weights


def load_descriptor(source: PathLike | dict[str, Any], remedy: str) -> Any:
    """spandrel's model for a file or for weights. ``remedy`` says what to do about an unknown architecture."""
    spandrel = optional("spandrel", "models", "running a checkpoint")
    name, weights = ("the network", source) if isinstance(source, dict) else (source, plain_weights(Path(source)))
    try:
        # Building the layers draws their first weights, which must not disturb the user's random numbers.
        with torch.random.fork_rng(devices=[]):
            return spandrel.ModelLoader().load_from_state_dict(spandrel.canonicalize_state_dict(weights))
    except spandrel.UnsupportedModelError:
        raise ValueError(f"{name} has an architecture that spandrel does not know: {remedy}") from None
    except (RuntimeError, LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"{name} does not fit the architecture that it resembles: {error}") from None
