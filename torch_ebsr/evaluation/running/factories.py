"""Networks whose architecture comes from the user's own code."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...guides import Guide
from ...guides.loading import plain_weights
from ...utils.atomic import PathLike
from ..recipes.ratios import scale_text
from .contenders import Contender, PerCase, Setting, fixed
from .importing import imported
from .outputs import filled_path
from .oversize import Tiled
from .physics import takes_physics

# What training scripts put their weights under, with the one to prefer first.
_WRAPPERS = ("params_ema", "params", "state_dict", "model_state_dict", "model")
_SCALE_ARGUMENTS = ("scale", "upscale", "upscale_factor", "scale_factor")


def _load_into(network: nn.Module, path: Path) -> None:
    weights = plain_weights(path)
    weights = next((weights[key] for key in _WRAPPERS if isinstance(weights.get(key), dict)), weights)
    # DataParallel adds this to every name.
    nn.modules.utils.consume_prefix_in_state_dict_if_present(weights, "module.")
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the network: {' '.join(str(error).split())[:400]}") from None


class Factory(Contender):
    """A network that a function or a class builds, for an architecture that spandrel does not know.

    Its needs for channels, range and size are found and met, as a `Guide`'s are.

    Args:
        build: It, or its name as ``"module:name"`` or ``"file.py:name"``. It is given the scale if it has an
            argument ``scale``, ``upscale``, ``upscale_factor`` or ``scale_factor``.
        weights: A file of plain weights to load into the network. Its path may hold ``{scale}``.
    """

    def __init__(self, build: str | Callable[..., Any], weights: PathLike | None = None) -> None:
        self.build = imported(build) if isinstance(build, str) else build
        self.name, self.weights = build if isinstance(build, str) else repr(build), weights
        if not callable(self.build):
            raise ValueError(f"{self.name} is not a function or a class")
        self._networks: dict[tuple[Any, Path | None], Any] = {}

    def _built(self, scale: Any) -> Any:
        if isinstance(self.build, nn.Module):
            return self.build
        signature = inspect.signature(self.build)
        told = {name: scale for name in _SCALE_ARGUMENTS if name in signature.parameters}
        try:
            signature.bind(**told)
        except TypeError as error:
            raise ValueError(f"{self.name} must build a network when given at most the scale: {error}") from None
        if not callable(network := self.build(**told)):
            raise ValueError(f"{self.name} returned a {type(network).__name__}, not a network")
        return network

    def network(self, setting: Setting) -> Any:
        """The network for a setting's scale, which is built once."""
        path = None if self.weights is None else filled_path(self.weights, setting)
        if (key := (setting.protocol.scale, path)) not in self._networks:
            network = self._built(setting.protocol.scale)
            if path is not None and not isinstance(network, nn.Module):
                raise ValueError(f"{self.name} builds no module that {path} could be loaded into")
            if path is not None:
                _load_into(network, path)
            self._networks[key] = network.to(setting.device) if isinstance(network, nn.Module) else network
        return self._networks[key]

    def guide(self, setting: Setting) -> Guide:
        """That network, for the solver."""
        return Guide(self.network(setting))

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        network, scale = self.network(setting), setting.protocol.scale
        if not isinstance(scale, int) or takes_physics(network):
            return {label: fixed(network)}
        served = Guide(network, tile=0)
        if (own := served.needs(torch.empty(0, device=setting.device)).scale) != scale:
            warnings.warn(f"{label!r} has no row at ×{scale_text(scale)}: {self.name} is for ×{own}", stacklevel=2)
            return {}
        return {label: fixed(Tiled(served, scale, setting.solver_options.get("tile")))}
