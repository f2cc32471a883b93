"""The methods that `evaluate` knows by name, and the way it calls any method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.interpolation import interpolate
from ...operators.kernels import place_kernel
from ...operators.resize import resize, resize_nearest
from ...operators.sizes import enlarged
from ...priors.store import PRIOR_NAMES
from ...solvers.nbsr import NBSRSolver
from ...solvers.single import EBSRSolver
from ..metrics import studio_luma
from ..recipes.protocols import Protocol
from ..recipes.ratios import Scale
from .physics import total_variation

Method = Callable[[Tensor], Tensor]
#: The solver's names in a table, with the options that each stands for. "ebsr" takes its prior from the options.
EBSR_OPTIONS: dict[str, dict[str, Any]] = {name: {"prior": name} for name in PRIOR_NAMES}
EBSR_OPTIONS |= {"ebsr": {}, "ebsr+": {"prior": "adaptive"}, "ebsr++": {"prior": "adaptive2"}}


def nearest(small: Tensor, scale: Scale) -> Tensor:
    """Repeat each pixel."""
    return resize_nearest(small, enlarged(small.shape[-2:], scale))


def bicubic(small: Tensor, scale: Scale) -> Tensor:
    """MATLAB's ``imresize``, which takes each pixel to lie at the centre of its block."""
    if isinstance(scale, int):
        return interpolate(small, place_kernel("bicubic", scale))
    return resize(small, enlarged(small.shape[-2:], scale))


def _bicubic_aligned(protocol: Protocol, _: dict[str, Any]) -> Method:
    if protocol.blind or not isinstance(protocol.scale, int):
        return partial(bicubic, scale=protocol.scale)
    taps = place_kernel(protocol.kernel, protocol.scale, protocol.align)
    return partial(interpolate, taps=taps, boundary=protocol.boundary)


def malvar(small: Tensor) -> Tensor:
    """The linear demosaicing of Malvar, He and Cutler (2004), which is MATLAB's, for RGGB with zeros between."""
    # Each 5×5 filter is symmetric, and these are their quarters from the centre, in eighths.
    green = [[4, 2, -1], [2, 0, 0], [-1, 0, 0]]
    along_row = [[5, 4, -1], [0, -1, 0], [0.5, 0, 0]]
    diagonal = [[6, 0, -1.5], [0, 2, 0], [-1.5, 0, 0]]
    distance = torch.arange(-2, 3).abs()
    filters = small.new_tensor([green, along_row, diagonal])[:, None, distance[:, None], distance] / 8
    raw = small.sum(1, keepdim=True)
    filtered = F.conv2d(F.pad(raw, (2,) * 4, "reflect"), torch.cat([filters, filters[1:2].mT]))
    choices, (height, width) = torch.cat([raw, filtered], 1), small.shape[2:]
    # For red, green and blue at each place of a 2×2 cell: 0 is the value itself, and 4 the filter along a column.
    chosen = torch.tensor([[[0, 2], [4, 3]], [[1, 0], [0, 1]], [[3, 4], [2, 0]]], device=small.device)
    return choices.gather(1, chosen.tile(len(small), 1, height // 2, width // 2))


def _nbsr(protocol: Protocol, options: dict[str, Any]) -> Method:
    shared = {name: options[name] for name in ("noise_std", "backend", "jpeg") if name in options}
    return protocol.build(NBSRSolver, noise_model="white", **shared)


# Each gets the protocol and the solver's options, among which are those that its name stands for.
METHODS: dict[str, Callable[[Protocol, dict[str, Any]], Callable[..., Tensor]]] = {
    "nearest": lambda protocol, _: partial(nearest, scale=protocol.scale),
    "bicubic": lambda protocol, _: partial(bicubic, scale=protocol.scale),
    "input": lambda protocol, _: partial(nearest, scale=protocol.scale),
    "malvar": lambda *_: malvar,
    "tv": lambda *_: total_variation,
    "bicubic-aligned": _bicubic_aligned,
    **dict.fromkeys(EBSR_OPTIONS, lambda protocol, options: protocol.solver(**options)),
    "photo": lambda protocol, options: EBSRSolver.for_photos(protocol.scale, **options),
    "nbsr": _nbsr,
}


def _call(method: Method, small: Tensor, scale: Scale) -> Tensor:
    result = method(small.clone())
    if not isinstance(result, Tensor):
        raise ValueError(f"it returned a {type(result).__name__}, not a tensor")
    size = enlarged(small.shape[-2:], scale)
    if result.ndim != 4 or len(result) != 1 or result.shape[2:] != size:
        raise ValueError(f"it returned shape {tuple(result.shape)}, not {(1, small.shape[-3], *size)}")
    if not result.is_floating_point() or not result.isfinite().all():
        raise ValueError("its result is not finite floats in 0–1")
    return result.float().mean(1, keepdim=True) if small.shape[-3] == 1 else result.float()


def run_method(method: Method, small: Tensor, scale: Scale) -> tuple[Tensor, str]:
    """The method's result, and what it was given: ``"image"``, ``"grey as RGB"`` or ``"luma"``.

    Networks are built for one number of channels, and benchmarks mix grey with colour. So a method that fails on a
    grey image gets it as RGB, and one that fails on RGB gets luma, as SRCNN does, with chroma interpolated.
    """
    try:
        return _call(method, small, scale), "image"
    except RuntimeError as error:
        if "channel" not in str(error) or small.ndim != 4 or small.shape[1] not in (1, 3):
            raise
    if small.shape[1] == 1:
        return _call(method, small.repeat(1, 3, 1, 1), scale).mean(1, keepdim=True), "grey as RGB"
    colours = bicubic(small.float(), scale)
    return colours + (_call(method, studio_luma(small), scale) - studio_luma(colours)) * (255 / 219), "luma"
