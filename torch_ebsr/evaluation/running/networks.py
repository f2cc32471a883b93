"""Outside networks, from a checkpoint or from the user's own code, as rows of their own and as the solver's guide."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...guides import Guide
from ...guides.loading import load_descriptor, plain_weights
from ...guides.network import TILE
from ...guides.tiles import OVERLAP, in_tiles
from ...priors.store import BEST_PRIOR
from ...solvers.base import Solver
from ...utils.atomic import PathLike
from ..recipes.ratios import Scale, scale_text
from .contenders import BLIND_MODES, BURST_MODES, Builtin, Contender, MethodLike, PerCase, Setting, fixed
from .importing import imported
from .outputs import filled_path
from .physics import takes_physics

# The largest input that is run whole. It covers the usual benchmarks, up to DIV2K at ×2.
WHOLE_PIXELS = 1024 * 1024
# What training scripts put their weights under, with the one to prefer first.
_WRAPPERS = ("params_ema", "params", "state_dict", "model_state_dict", "model")
_SCALE_ARGUMENTS = ("scale", "upscale", "upscale_factor", "scale_factor")
_OWN_CODE = "build it from its own code, with --model NAME=MODULE:FACTORY --weights NAME=FILE (Factory in Python)"


class _Tiled(nn.Module):
    """A network that gets tiles, which change its scores a little, only if its input is very large or memory runs out.

    ``tile`` is as for the solver: a side in output pixels, 0 for none, or None for that rule.
    """

    def __init__(self, network: nn.Module, scale: int, tile: int | None) -> None:
        super().__init__()
        self.network, self.scale, self.tile = network, scale, tile

    def forward(self, small: Tensor) -> Tensor:
        if self.tile is not None:
            return in_tiles(self.network, small, self.scale, -(-self.tile // self.scale))
        side = TILE if small.shape[2:].numel() > WHOLE_PIXELS else 0
        while True:
            try:
                result = in_tiles(self.network, small, self.scale, side)
            except torch.OutOfMemoryError:
                side = min(side or 2 * TILE, max(small.shape[2:])) // 2
                if side < OVERLAP:
                    raise MemoryError("the network does not fit in memory, even in small tiles") from None
                continue
            if side:
                message = f"a network got tiles of {side * self.scale} pixels, which may change its scores a little"
                warnings.warn(f"{message}. --tile chooses their size, and 0 allows none", stacklevel=1)
            return result


def _row_at_scale(label: str, setting: Setting, networks: list[tuple[object, int, nn.Module]]) -> dict[str, PerCase]:
    """The row of the one network that has the protocol's scale. Each is given as its name, its scale and itself."""
    scale = setting.protocol.scale
    fitting = [(name, network) for name, own, network in networks if own == scale]
    if len(fitting) > 1:
        raise ValueError(f"{label!r} has several files for ×{scale}: give {fitting[1][0]} a name of its own")
    if not fitting:
        scales = ", ".join(f"{name} is for ×{own}" for name, own, _ in networks)
        warnings.warn(f"{label!r} has no row at ×{scale_text(scale)}: {scales}", stacklevel=2)
        return {}
    return {label: fixed(_Tiled(fitting[0][1], setting.protocol.whole_scale, setting.solver_options.get("tile")))}


class _Published(nn.Module):
    """A checkpoint as a module that pads its input as the architecture needs. No code from the file is run."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.descriptor: Any = load_descriptor(path, _OWN_CODE)
        if self.descriptor.purpose == "Inpainting":
            raise ValueError(f"{path} is a network for inpainting, which needs a mask")
        self.path, self.model, self.scale = path, self.descriptor.model, self.descriptor.scale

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
        self.paths, self._load = paths, cache(_Published)

    def _networks(self, setting: Setting) -> list[_Published]:
        return [self._load(filled_path(path, setting)).to(setting.device) for path in self.paths]

    def guide(self, setting: Setting) -> Guide:
        """The network whose scale is nearest to the protocol's, as a guide serves any scale."""
        scale = setting.protocol.whole_scale
        nearest = min(self._networks(setting), key=lambda network: (abs(network.scale - scale), -network.scale))
        guide = Guide(nearest.descriptor)
        guide.name = str(nearest.path)
        return guide

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        return _row_at_scale(label, setting, [(each.path, each.scale, each) for each in self._networks(setting)])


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
        self._built_once = cache(self._built)

    def _built(self, scale: Scale, path: Path | None) -> Any:
        network = self.build
        if not isinstance(network, nn.Module):
            signature = inspect.signature(self.build)
            told = {name: scale for name in _SCALE_ARGUMENTS if name in signature.parameters}
            try:
                signature.bind(**told)
            except TypeError as error:
                raise ValueError(f"{self.name} must build a network when given at most the scale: {error}") from None
            network = self.build(**told)
        if not callable(network) or (path and not isinstance(network, nn.Module)):
            raise ValueError(f"{self.name} returned a {type(network).__name__}, not a module")
        if path:
            _load_into(network, path)
        return network

    def network(self, setting: Setting) -> Any:
        """The network for a setting's scale, which is built once."""
        path = filled_path(self.weights, setting) if self.weights else None
        network = self._built_once(setting.protocol.scale, path)
        return network.to(setting.device) if isinstance(network, nn.Module) else network

    def guide(self, setting: Setting) -> Guide:
        """That network, for the solver."""
        return Guide(self.network(setting))

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        network = self.network(setting)
        if not isinstance(setting.protocol.scale, int) or takes_physics(network):
            return {label: fixed(network)}
        served = Guide(network, tile=0)
        scale = served.needs(torch.empty(0, device=setting.device)).scale
        return _row_at_scale(label, setting, [(self.name, scale, served)])


def _load_into(network: nn.Module, path: Path) -> None:
    weights = plain_weights(path)
    weights = next((weights[key] for key in _WRAPPERS if isinstance(weights.get(key), dict)), weights)
    # DataParallel adds this to every name.
    nn.modules.utils.consume_prefix_in_state_dict_if_present(weights, "module.")
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the network: {' '.join(str(error).split())[:400]}") from None


class Guided(Contender):
    """The solver with the best prior and a network as its guide. It is told what the protocol's other solvers are."""

    def __init__(self, network: MethodLike, mode: str = "") -> None:
        self.network, self.mode = network, mode

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        guide = self.network.guide(setting) if isinstance(self.network, Checkpoint | Factory) else self.network
        if setting.protocol.has_no_kernel and setting.protocol.blind and not self.mode:
            return Builtin("photo", guide=guide).rows(label, setting)
        return Builtin("ebsr" + f":{self.mode}" * bool(self.mode), prior=BEST_PRIOR, guide=guide).rows(label, setting)


def with_guided(methods: Mapping[str, MethodLike], guides: str | Sequence[str] | None) -> dict[str, MethodLike]:
    """The methods, with ``NAME-guided`` after each that ``guides`` names. It may end in a mode, as ``NET:blind``."""
    guides = [guides] if isinstance(guides, str) else guides or []
    networks = [
        name
        for name, method in methods.items()
        if isinstance(method, Checkpoint | Factory) or (callable(method) and not isinstance(method, Solver))
    ]
    added: dict[str, dict[str, MethodLike]] = {name: {} for name in methods}
    for guide in guides:
        name, _, mode = str(guide).rpartition(":")
        if guide in networks or mode not in BLIND_MODES + BURST_MODES:
            name, mode = guide, ""
        if name not in networks:
            known = ", ".join(map(repr, networks)) or "there is none"
            raise ValueError(f"a guide must be the name of a network among the methods ({known}), got {guide!r}")
        if (label := f"{name}-guided" + f":{mode}" * bool(mode)) in methods:
            raise ValueError(f"two rows are named {label!r}")
        added[name][label] = Guided(methods[name], mode)
    return {label: row for name, method in methods.items() for label, row in {name: method, **added[name]}.items()}
