"""Checkpoints, whose architecture spandrel tells from their weights. No code from a file is ever run."""

import sys
import warnings
from pathlib import Path
from typing import Any

import torch

from ..utils.atomic import PathLike


def plain_weights(path: Path) -> dict[str, Any]:
    """spandrel's own reader is not used, as it loads TorchScript, which is code."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if path.suffix.lower() == ".safetensors":
                from safetensors.torch import load_file

                weights = load_file(path)
            else:
                weights = torch.load(file, map_location="cpu", weights_only=True)
        except ImportError:
            raise
        except Exception:  # Damaged files raise errors of many types.
            weights = None
    if not isinstance(weights, dict):
        raise ValueError(f"{path} is not a file of plain weights. Pickled objects and TorchScript are not loaded")
    return weights


def is_descriptor(network: Any) -> bool:
    """Whether this is one of spandrel's models. If spandrel was never imported, it cannot be."""
    return "spandrel" in sys.modules and isinstance(network, sys.modules["spandrel"].ModelBase)


def load_descriptor(source: PathLike | dict[str, Any], remedy: str) -> Any:
    """spandrel's model for a file or for weights. ``remedy`` says what to do about an unknown architecture."""
    try:
        import spandrel
    except ImportError:
        raise ImportError("running a checkpoint needs spandrel, which the extra 'models' installs") from None
    name, weights = ("the network", source) if isinstance(source, dict) else (source, plain_weights(Path(source)))
    try:
        # Building the layers draws their first weights, which must not disturb the user's random numbers.
        with torch.random.fork_rng(devices=[]):
            return spandrel.ModelLoader().load_from_state_dict(spandrel.canonicalize_state_dict(weights))
    except spandrel.UnsupportedModelError:
        raise ValueError(f"{name} has an architecture that spandrel does not know: {remedy}") from None
    except (RuntimeError, LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"{name} does not fit the architecture that it resembles: {error}") from None
