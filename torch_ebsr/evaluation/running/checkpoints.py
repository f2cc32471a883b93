"""Published networks, whose architecture spandrel tells from their weights."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...utils.atomic import PathLike
from ..recipes.ratios import scale_text
from .contenders import Contender, PerCase, Setting, fixed
from .outputs import filled_path

_OWN_CODE = "build it from its own code, with --model NAME=MODULE:FACTORY --weights NAME=FILE (Factory in Python)"


class Network(nn.Module):
    """A checkpoint as a module that pads its input as the architecture needs. No code from the file is run."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        try:
            import spandrel
        except ImportError:
            raise ImportError("running a checkpoint needs spandrel: pip install 'torch-ebsr[models]'") from None
        loader, weights = spandrel.ModelLoader(), plain_weights(Path(path))
        try:
            self.descriptor: Any = loader.load_from_state_dict(spandrel.canonicalize_state_dict(weights))
        except spandrel.UnsupportedModelError:
            raise ValueError(f"{path} has an architecture that spandrel does not know: {_OWN_CODE}") from None
        except (RuntimeError, LookupError, AttributeError, TypeError) as error:
            raise ValueError(f"{path} does not fit the architecture that it resembles: {error}") from None
        if not isinstance(self.descriptor, spandrel.ImageModelDescriptor):
            raise ValueError(f"{path} is a network for {self.descriptor.purpose.lower()}, which needs a mask")
        self.model, self.scale = self.descriptor.model, self.descriptor.scale

    def forward(self, small: Tensor) -> Tensor:
        if small.shape[1] != self.descriptor.input_channels:
            # `run_method` answers this by offering grey as RGB, or RGB as luma.
            raise RuntimeError(f"the network takes {self.descriptor.input_channels} channels, not {small.shape[1]}")
        return self.descriptor(small)


def plain_weights(path: Path) -> dict[str, Any]:
    """spandrel's own reader is not used, as it loads TorchScript, which is code."""
    from safetensors.torch import load_file

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            safe = path.suffix.lower() == ".safetensors"
            weights = load_file(path) if safe else torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # Damaged files raise errors of many types.
            weights = None
    if not isinstance(weights, dict):
        raise ValueError(f"{path} is not a file of plain weights. Pickled objects and TorchScript are not loaded")
    return weights


class Checkpoint(Contender):
    """A published network, from one file for each scale, or from a path that holds ``{scale}``.

    At a scale for which it has no file, it gets no row, with a warning.
    """

    def __init__(self, *paths: PathLike) -> None:
        self.paths = paths
        self._networks: dict[Path, Network] = {}

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        paths, scale = [filled_path(path, setting) for path in self.paths], setting.protocol.scale
        self._networks |= {path: Network(path) for path in paths if path not in self._networks}
        fitting = [path for path in paths if self._networks[path].scale == scale]
        if len(fitting) > 1:
            raise ValueError(f"{label!r} has several files for ×{scale}: give {fitting[1]} a name of its own")
        if not fitting:
            scales = ", ".join(f"{path} is for ×{self._networks[path].scale}" for path in paths)
            warnings.warn(f"{label!r} has no row at ×{scale_text(scale)}: {scales}", stacklevel=2)
            return {}
        return {label: fixed(self._networks[fitting[0]].to(setting.device))}
