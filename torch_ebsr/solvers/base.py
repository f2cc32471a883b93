"""The options and the checks that all solvers share."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ..backends import BACKENDS
from ..estimation.kernel.shake import MAX_SIZE
from ..operators import BlurDecimate, sizes
from ..operators.boundary import BOUNDARIES
from ..operators.cg import Stopping
from ..operators.color import COLOR_SPACES
from ..operators.filling import fill
from ..operators.grid import Grid
from ..operators.interpolation import interpolate
from ..operators.kernels import KernelLike, Taps, place_kernel, split_kernels
from ..operators.resize import resize
from ..operators.sizes import Scale, ScaleLike, Size, SizeLike
from ..priors import Prior, load_prior
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.devices import full_precision, sparing_transfers
from ..utils.tensors import has_values, to_dtype, working_dtype
from . import tracing
from .blind import estimate_kernel
from .method import Method
from .problem import Problem

NoiseLike = float | Tensor | Sequence[float]


def blind_search(kernel: Any) -> tuple[str, int | None] | None:
    """The family and size that a kernel such as ``"auto:motion:51"`` asks `estimate_kernel` for, or None."""
    if not isinstance(kernel, str) or kernel.split(":")[0] != "auto":
        return None
    if not (parts := re.fullmatch(r"auto(:smooth|(:motion)(?::(\d+))?)?", kernel)):
        raise ValueError(f"kernel {kernel!r} must be 'auto', 'auto:motion' or 'auto:motion:SIZE'")
    size = parts[3] and checks.whole_number("the size of a motion kernel", int(parts[3]), 3, MAX_SIZE)
    return "motion" if parts[2] else "smooth", size or None


class Solver(nn.Module):
    """Holds the settings. A subclass turns its input into a `Task`. `EBSRSolver` describes the arguments."""

    # Modules that were pickled without these attributes get these values. Plain names would collide with subclasses'.
    _size: Size | None = None
    _given_kernel: KernelLike | None = None
    ensemble = fixed_steps = False
    #: The trailing axes of the input that give one result.
    _image_axes = 3

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike = "bicubic",
        *,
        size: SizeLike | None = None,
        align: str = "center",
        boundary: str = "symmetric",
        prior: str | os.PathLike[str] | Prior = "foe",
        iterations: int | None = None,
        noise_std: NoiseLike | None = None,
        color: str = "luma",
        data_range: DataRange = 1.0,
        backend: str = "auto",
        tile: int | None = None,
        cg_steps: int | None = None,
        cg_tolerance: float = 1e-4,
        ensemble: bool = False,
        fixed_steps: bool = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        if scale is None and size is None:
            raise ValueError("give a scale or a size")
        self.scale: Scale = sizes.checked_scale(1 if scale is None else scale)
        self._size = None if size is None else sizes.checked_size(size)
        self.align = align
        #: The kernel at the whole scale that is solved. Other sizes, and estimated kernels, are placed anew.
        self.taps = place_kernel(
            "bicubic" if blind_search(kernel) else kernel, math.ceil(max(sizes.factors(self.scale))), align
        )
        self.kernel_name = kernel if isinstance(kernel, str) else None
        self._given_kernel = self.kernel_name or split_kernels(kernel)
        self.boundary = checks.one_of("boundary", boundary, BOUNDARIES)
        self.prior = load_prior(prior)
        self.prior_name = type(prior).__name__ if isinstance(prior, Prior) else os.fspath(prior)
        self.iterations = checks.whole_number(
            "iterations", self.prior.iterations if iterations is None else iterations, 1
        )
        self.noise_std = None if noise_std is None else checks.noise_levels(noise_std).squeeze().tolist()
        self.color = checks.one_of("color", color, COLOR_SPACES)
        self.data_range = checks.checked_range(data_range)
        self.backend = checks.one_of("backend", backend, BACKENDS)
        self.tile = None if tile is None else checks.whole_number("tile", tile, 0)
        self.stopping = Stopping(
            checks.whole_number("cg_steps", self.prior.cg_steps if cg_steps is None else cg_steps, 1),
            checks.positive_number("cg_tolerance", cg_tolerance),
        )
        self.differentiable = differentiable
        if differentiable:
            self.prior.requires_grad_()
        self.ensemble, self.fixed_steps = checks.flag("ensemble", ensemble), checks.flag("fixed_steps", fixed_steps)
        self._constants: dict[Any, Tensor] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != "training" and "_constants" in vars(self):
            if name == "taps":
                vars(self).update(kernel_name=None, _given_kernel=None)
            self._describe()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_constants": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_constants": {}, **state})
        self._describe()

    def _describe(self) -> None:
        """A trace reads `_description` as a constant, so it is kept current, and not made on demand."""
        vars(self)["_description"] = tracing.describe(self, self._arguments())

    def _arguments(self) -> dict[str, Any]:
        """Plain values that build this solver again, apart from its prior."""
        kernels = self._kernel(None)
        arguments = Solver.settings(self)
        del arguments["prior"]
        if not isinstance(kernels, str):
            arguments["kernel"] = [kernel if isinstance(kernel, str) else kernel.tolist() for kernel in kernels]
        return arguments

    def _run(self, images: Tensor, **given: Any) -> Tensor:
        """`forward`, never recorded as one operator."""
        raise NotImplementedError

    def _dispatch(self, images: Tensor, **given: Any) -> Tensor:
        if not tracing.is_traced():
            return self._run(images, **given)
        if self.differentiable and torch.is_grad_enabled():
            # In torch 2.8, is_exporting() is true under torch.compile too. A strict export fails by itself below.
            if not torch.compiler.is_dynamo_compiling():
                raise ValueError(
                    "differentiable=True works with backward() and torch.compile, but not with export, jit.trace or "
                    "torch.func: pass the whole batch to the solver, or call it under torch.no_grad()"
                )
            # The operator has no gradient, so the compiler is left to step around the call.
            return torch.compiler.disable(self._run)(images, **given)
        return tracing.call(self, images, **given)

    def output_size(self, input_size: Sequence[int], size: SizeLike | None = None) -> tuple[int, int]:
        """The (height, width) of the result for an input whose last two axes have these lengths."""
        return sizes.output_size(input_size[-2:], self.scale, self._size if size is None else sizes.checked_size(size))

    def interpolate(self, planes: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """Enlarge ``(..., C, h, w)`` by bicubic interpolation onto the result's grid, as for an alpha channel."""
        grid = self._grid(planes, size)
        images = planes.reshape(-1, *planes.shape[-3:]).to(working_dtype(planes.dtype))
        kernel = "bicubic" if blind_search(self._kernel(kernel)) else kernel
        large = grid.reduce(interpolate(images, self._taps(kernel, grid), self.boundary), self.boundary)
        return to_dtype(large, planes.dtype).reshape(*planes.shape[:-2], *grid.size)

    def degrade(self, hr: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """The blur and decimation that this solver inverts, without noise or compression.

        At a whole scale both sides must be multiples of it. ``size`` sets the result's size in place of the scale.
        """
        if blind_search(self._kernel(kernel)):
            raise ValueError(f"degrade needs a known kernel, not {self._kernel(kernel)!r}: pass one as its argument")
        with self._mode(hr, self.differentiable):
            grid = Grid(sizes.input_size(hr.shape[-2:], self.scale, size), (hr.shape[-2], hr.shape[-1]), self.align)
            taps = self._taps(kernel, grid)
            checks.one_or_each("kernels", len(taps), hr.shape[:-3].numel())
            shape = (*hr.shape[:-2], *grid.input_size)
            if not hr.numel():
                return hr.new_empty(shape)
            images = hr.reshape(-1, *hr.shape[-3:]).to(working_dtype(hr.dtype))
            if not grid.is_whole and isinstance(name := self._kernel(kernel), str) and name == "bicubic":
                small = resize(images, grid.input_size, self.align, self.boundary)
            else:
                small = BlurDecimate(taps, self.boundary)(resize(images, grid.solved_size, self.align, self.boundary))
            return to_dtype(small, hr.dtype).reshape(shape).contiguous()

    def settings(self) -> dict[str, Any]:
        """The arguments as plain values, with defaults resolved."""
        names = ("align", "boundary", "iterations", "noise_std", "color", "data_range", "backend", "tile")
        return {
            "scale": self.scale,
            "kernel": self.kernel_name or "custom",
            "prior": self.prior_name,
            **{name: getattr(self, name) for name in names},
            "cg_steps": self.stopping.steps,
            "cg_tolerance": self.stopping.tolerance,
            **({"size": self._size} if self._size else {}),
            **{name: True for name in ("ensemble", "fixed_steps") if getattr(self, name)},
        }

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _mode(self, images: Any, differentiable: bool, mask: Tensor | None = None) -> ExitStack:
        """Check the input, and turn off autocast, TF32 and, unless they are asked for, gradients."""
        with ExitStack() as stack:
            stack.enter_context(sparing_transfers(self._constants if self.fixed_steps else {}, not self.fixed_steps))
            checks.check_images(images, self.data_range, mask)
            stack.enter_context(full_precision)
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            stack.enter_context(torch.set_grad_enabled(differentiable and torch.is_grad_enabled()))
            if torch.amp.is_autocast_available(images.device.type):
                stack.enter_context(torch.autocast(images.device.type, enabled=False))
            return stack.pop_all()

    def _grid(self, lr: Tensor, size: SizeLike | None) -> Grid:
        return Grid((lr.shape[-2], lr.shape[-1]), self.output_size(lr.shape, size), self.align)

    def _kernel(self, given: KernelLike | None) -> KernelLike:
        if given is not None:
            return given
        return self._given_kernel or self.kernel_name or self.taps.kernels(self.align)

    def _known(
        self, given: KernelLike | None, images: Tensor, grid: Grid, valid: Tensor | None = None
    ) -> KernelLike | None:
        """``given``, unless the kernel is to be estimated: then that of each of ``(N, C, h, w)``."""
        if not (search := blind_search(self._kernel(given))):
            return given
        if self.fixed_steps:
            raise ValueError("fixed_steps never reads the image on the host, so it cannot estimate a kernel: give one")
        if not len(images) or not has_values(images):
            return "bicubic"
        data_range = checks.value_range(images, self.data_range)
        if valid is not None:
            images = fill(images.to(working_dtype(images.dtype)), valid).clamp_min(data_range[0])
        return estimate_kernel(images, grid.factors, search[0], size=search[1], align=self.align, data_range=data_range)

    def _taps(self, kernel: KernelLike | None, grid: Grid) -> Taps:
        if self.fixed_steps and isinstance(kernel, Tensor) and kernel.device.type != "cpu":
            raise ValueError(f"fixed_steps never reads from the device, so the kernel cannot be on {kernel.device}")
        is_own = kernel is None and grid.is_whole and grid.scale == self.taps.scale
        return self.taps if is_own else grid.place(self._kernel(kernel))

    def _noise_levels(self, given: NoiseLike | None) -> Tensor | None:
        given = self.noise_std if given is None else given
        return None if given is None else checks.noise_levels(given)

    def _is_shaken(self, kernel: KernelLike | None) -> bool:
        return (blind_search(self._kernel(kernel)) or [""])[0] == "motion"

    def _method(self, problem: Problem, kernel: KernelLike | None) -> Method:
        """The settings for a call that was given ``kernel``."""
        # Shake brings light in from outside the frame, so a mirror there would ring.
        boundary = "open" if self._is_shaken(kernel) and self.boundary == "symmetric" else self.boundary
        prior = self.prior.matching(problem.planes)
        stopping = self.stopping._replace(tolerance=0) if self.fixed_steps else self.stopping
        return Method(prior, self.iterations, stopping, boundary, self.backend, self.tile, self.ensemble)
