"""Published networks, whose architecture spandrel tells from their weights."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ...guides import Guide
from ...guides.loading import load_descriptor
from ...utils.atomic import PathLike
from ..recipes.ratios import scale_text
from .contenders import Contender, PerCase, Setting, fixed
from .outputs import filled_path
from .oversize import Tiled

_OWN_CODE = "build it from its own code, with --model NAME=MODULE:FACTORY --weights NAME=FILE (Factory in Python)"


class Network(nn.Module):
    """A checkpoint as a module that pads its input as the architecture needs. No code from the file is run."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.descriptor: Any = load_descriptor(path, _OWN_CODE)
        if self.descriptor.purpose == "Inpainting":
            raise ValueError(f"{path} is a network for inpainting, which needs a mask")
        self.model, self.scale = self.descriptor.model, self.descriptor.scale

    def forward(self, small: Tensor) -> Tensor:
        if small.shape[1] != self.descriptor.input_channels:
            # `run_method` answers this by offering grey as RGB, or RGB as luma.
            raise RuntimeError(f"the network takes {self.descriptor.input_channels} channels, not {small.shape[1]}")
        return self.descriptor(small)


class Checkpoint(Contender):
    """A published network, from one file for each scale, or from a path that holds ``{scale}``.

    At a scale for which it has no file, it gets no row, with a warning.
    """

    def __init__(self, *paths: PathLike) -> None:
        self.paths = paths
        self._networks: dict[Path, Network] = {}

    def _loaded(self, setting: Setting) -> list[Path]:
        paths = [filled_path(path, setting) for path in self.paths]
        self._networks |= {path: Network(path).to(setting.device) for path in paths if path not in self._networks}
        return paths

    def guide(self, setting: Setting) -> Guide:
        """The network whose scale is nearest to the protocol's, as a guide serves any scale."""
        networks = {path: self._networks[path] for path in self._loaded(setting)}
        scale = setting.protocol.whole_scale
        path = min(networks, key=lambda path: (abs(networks[path].scale - scale), -networks[path].scale))
        guide = Guide(networks[path].descriptor)
        guide.name = str(path)
        return guide

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        paths, scale = self._loaded(setting), setting.protocol.scale
        fitting = [path for path in paths if self._networks[path].scale == scale]
        if len(fitting) > 1:
            raise ValueError(f"{label!r} has several files for ×{scale}: give {fitting[1]} a name of its own")
        if not fitting:
            scales = ", ".join(f"{path} is for ×{self._networks[path].scale}" for path in paths)
            warnings.warn(f"{label!r} has no row at ×{scale_text(scale)}: {scales}", stacklevel=2)
            return {}
        network = self._networks[fitting[0]]
        return {label: fixed(Tiled(network, network.scale, setting.solver_options.get("tile")))}
