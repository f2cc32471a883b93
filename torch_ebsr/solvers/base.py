"""What all solvers share: their options, and the way of a call from what is known to a `Solve`."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..backends import BACKENDS
from ..degradation import storage
from ..degradation.batch import Batch
from ..degradation.blur import Blur, Decimation, blind_search
from ..degradation.bounds import BoundsLike, checked_bounds
from ..degradation.conflicts import features_of, refuse_conflicts
from ..degradation.finding import find_degradation
from ..degradation.jpeg import JpegLike, JpegSetting, describe, jpeg_settings, written_out
from ..degradation.noise import Noise
from ..degradation.value import Degradation, DegradationLike, as_degradation, checked_noise, stated_noise
from ..guides import Guide, GuideLike
from ..guides.guidance import Guidance
from ..operators import sizes
from ..operators.boundary import BOUNDARIES
from ..operators.cg import Stopping
from ..operators.color import COLOR_SPACES
from ..operators.grid import Grid
from ..operators.kernels import KernelLike, place_kernel, split_kernels
from ..operators.sizes import Scale, ScaleLike, Size, SizeLike
from ..priors import Prior, load_prior
from ..priors.store import BEST_PRIOR
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.crowding import yielding
from ..utils.devices import exact_on, sparing_transfers
from ..utils.progress import Progress, unwatched
from ..utils.tensors import to_dtype, working_dtype
from . import tracing
from .pieces import Plan
from .solve import Solve

NoiseLike = float | Tensor | Sequence[float]
S = TypeVar("S", bound="Solver")
#: What `Solver.for_photos` stands for.
PHOTO: dict[str, Any] = {"kernel": "auto:photo", "noise_model": "camera", "jpeg": "auto", "boundary": "open"}
PHOTO |= {"prior": BEST_PRIOR, "color": "all"}


def _wants_gradients(differentiable: bool, *arguments: Any) -> bool:
    """Whether one of the arguments requires gradients and will get them. If it will not, a warning says so."""
    parts = [part for each in arguments for part in (each if isinstance(each, list | tuple) else [each])]
    wanted = any(getattr(part, "requires_grad", False) for part in parts)
    if wanted and not differentiable:
        warnings.warn(
            "an argument requires gradients, but none will reach it: only forward, solve and degrade give them, "
            "with differentiable=True. To do without, detach it or use torch.no_grad()",
            stacklevel=1,
        )
    return wanted and differentiable


class Solver(nn.Module):
    """Holds the options, which `EBSRSolver` describes."""

    # Modules that were pickled without these attributes get these values. Plain names would collide with subclasses'.
    _size: Size | None = None
    _given_kernel: KernelLike | None = None
    _jpeg: tuple[JpegSetting, ...] = (None,)
    _noise_model: str | tuple[Noise, ...] = "white"
    _degradation: Degradation | None = None
    _bounds: BoundsLike = None
    ensemble = fixed_steps = False
    #: The trailing axes of the input that give one result.
    _image_axes = 3

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike = "bicubic",
        *,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        align: str = "center",
        boundary: str = "symmetric",
        noise_std: NoiseLike | None = None,
        noise_model: str | Noise = "white",
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        prior: str | os.PathLike[str] | Prior = "foe",
        guide: GuideLike | None = None,
        iterations: int | None = None,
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
        if degradation is not None:
            self._degradation = known = as_degradation(degradation)
            scale, align, boundary = known.scale if scale is None else scale, known.align, known.boundary
        if scale is None and size is None:
            raise ValueError("give a scale or a size")
        self.scale: Scale = sizes.checked_scale(1 if scale is None else scale)
        self._size = None if size is None else sizes.checked_size(size)
        self.align, self.boundary = align, checks.one_of("boundary", boundary, BOUNDARIES)
        #: The kernel at the whole scale that is solved. Setting it replaces the kernel.
        self.taps = place_kernel(
            "bicubic" if blind_search(kernel) else kernel, math.ceil(max(sizes.factors(self.scale))), align
        )
        self.kernel_name = kernel if isinstance(kernel, str) else None
        # A kernel that is being trained is kept itself, and not a copy of its values.
        is_trained = _wants_gradients(differentiable, kernel) and isinstance(kernel, Tensor)
        vars(self)["_given_kernel"] = kernel if is_trained else self.kernel_name or split_kernels(kernel)
        self._jpeg = tuple(jpeg_settings(jpeg))
        self.noise_std = None if noise_std is None else checks.plain_levels(noise_std)
        self._noise_model, self._bounds = checked_noise(noise_model), checked_bounds(bounds)
        self.prior = load_prior(prior)
        self.prior_name = type(prior).__name__ if isinstance(prior, Prior) else os.fspath(prior)
        self.iterations = checks.whole_number(
            "iterations", self.prior.iterations if iterations is None else iterations, 1
        )
        self.color = checks.one_of("color", color, COLOR_SPACES)
        if guide is not None:  # A network reads all three colours.
            self._guide, self.color = guide if isinstance(guide, Guide) else Guide(guide), "all"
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

    @classmethod
    def for_photos(cls: type[S], scale: ScaleLike | None = None, **options: Any) -> S:
        """A solver for pictures of unknown origin, which is what ``--photo`` stands for. ``options`` override it."""
        return cls(scale, **(PHOTO | options))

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

    @property
    def _kernels(self) -> KernelLike:
        given = self._given_kernel
        return (self.kernel_name or self.taps.kernels(self.align)) if given is None else given

    def _arguments(self) -> dict[str, Any]:
        """Plain values that build this solver again, apart from its prior. They are `settings`, written out."""
        whole = {
            "kernel": self.kernel_name or storage.plain(split_kernels(self._kernels)),
            "jpeg": [written_out(setting) for setting in self._jpeg],
        }
        whole |= {"degradation": self._degradation and self._degradation.to_dict()}
        return {name: whole.get(name, value) for name, value in Solver.settings(self).items() if name != "prior"}

    def settings(self) -> dict[str, Any]:
        """The arguments as plain values, with defaults resolved. Features that are off are left out."""
        names = ("align", "boundary", "iterations", "noise_std", "color", "data_range", "backend", "tile")
        features = {
            "size": self._size,
            "ensemble": self.ensemble,
            "fixed_steps": self.fixed_steps,
            "jpeg": any(self._jpeg) and describe(self._jpeg),
            "noise_model": self._noise_model != "white" and storage.plain(self._noise_model),
            "degradation": self._degradation and "custom",
            "guide": "_guide" in self._modules and self._guide.name,
            "bounds": self._bounds,
        }
        return {
            "scale": self.scale,
            "kernel": self.kernel_name or "custom",
            "prior": self.prior_name,
            **{name: getattr(self, name) for name in names},
            "cg_steps": self.stopping.steps,
            "cg_tolerance": self.stopping.tolerance,
            **{name: value for name, value in features.items() if value},
        }

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def output_size(self, input_size: Sequence[int], size: SizeLike | None = None) -> tuple[int, int]:
        """The (height, width) of the result for an input whose last two axes have these lengths."""
        return sizes.output_size(input_size[-2:], self.scale, self._size if size is None else sizes.checked_size(size))

    def known_degradation(
        self, shape: Sequence[int], size: SizeLike | None = None, degradation: Any = None, **parts: Any
    ) -> tuple[Degradation, Grid]:
        """What a call is told of an input of this ``shape``, and its grid. ``parts`` replace the degradation's own."""
        grid = Grid((shape[-2], shape[-1]), self.output_size(shape, size))
        scale = grid.factors if size is not None or self._size else self.scale
        known = self._degradation if degradation is None else as_degradation(degradation)
        batch_shape = shape[: -self._image_axes]
        if (noise_std := parts.pop("noise_std", None)) is not None:
            parts["noise_model"] = stated_noise(noise_std, batch_shape)
        if known is None:
            noise = self._noise_model if self.noise_std is None else stated_noise(self.noise_std, batch_shape)
            known = Degradation(Decimation(scale, self.align), Blur(self._kernels, self.boundary), noise, self._jpeg)
        known.decimation.check_fits(scale)
        known = self._for_this_solver(replace(known, decimation=Decimation(scale, known.align))).replaced(**parts)
        return known, replace(grid, align=known.align)

    def _for_this_solver(self, known: Degradation) -> Degradation:
        return known.of_reference()

    def _stacked(self, images: Any) -> Any:
        return images

    def _plan(self, found: Degradation, like: Tensor, progress: Progress) -> Plan:
        stopping = self.stopping._replace(tolerance=0) if self.fixed_steps else self.stopping
        guidance = Guidance(self._guide, not self.differentiable) if "_guide" in self._modules else None
        plan = Plan(self.prior.matching(like), self.iterations, stopping, self.tile, self.ensemble)
        return plan._replace(progress=progress, guidance=guidance)

    @contextmanager
    def _mode(self, images: Tensor, differentiable: bool, *others: Any) -> Iterator[None]:
        """Turn off autocast, TF32 and, unless they are asked for, gradients."""
        if torch.is_grad_enabled():
            _wants_gradients(differentiable, images, *others)
        with ExitStack() as stack:
            stack.enter_context(sparing_transfers(self._constants, not self.fixed_steps))
            stack.enter_context(exact_on(images.device))
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            stack.enter_context(yielding(images.device))
            stack.enter_context(torch.set_grad_enabled(differentiable and torch.is_grad_enabled()))
            yield

    @contextmanager
    def _call(
        self, images: Any, differentiable: bool, progress: Progress = unwatched, bounds: BoundsLike = None, **given: Any
    ) -> Iterator[tuple[Degradation, Solve]]:
        """The degradation of ``images``, with all that is not known found, and the solve that it leads to."""
        checks.check_layout(images := self._stacked(images))
        with self._mode(images, differentiable, *given.values()):
            known, grid = self.known_degradation(images.shape, **given)
            refuse_conflicts(features_of(known, self.fixed_steps, given.get("kernel")))
            checks.check_images(images, self.data_range, known.mask)
            batch = Batch(images, known, grid, self.data_range, self.color, self.backend, bounds or self._bounds)
            found = find_degradation(batch, known, self.prior.least_noise_estimate, progress)
            yield found, Solve(batch, found, self._plan(found, batch.like, progress))

    def _run(self, images: Tensor, **given: Any) -> Tensor:
        """`forward`, never recorded as one operator."""
        with self._call(images, self.differentiable, **given) as (_, solve):
            return solve.mean()

    def _dispatch(self, images: Tensor, **given: Any) -> Tensor:
        return tracing.traced(self, images, **given) if tracing.is_traced() else self._run(images, **given)

    def inspect(
        self, lr: Tensor, kernel: KernelLike | None = None, noise_std: NoiseLike | None = None, **given: Any
    ) -> Degradation:
        """The `Degradation` that `forward` would solve with, given the same arguments."""
        with torch.no_grad(), self._call(lr, False, kernel=kernel, noise_std=noise_std, **given) as (found, _):
            return found

    def sample(
        self,
        lr: Tensor,
        n: int = 1,
        *,
        generator: torch.Generator | None = None,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        **given: Any,
    ) -> Tensor:
        """``(n, ..., C, H, W)`` draws from the posterior, given the estimated γ and noise level.

        One seed is taken from ``generator``, or from torch's global one. ``calibrated`` multiplies the deviations
        from the mean by a factor fitted in training; without it their covariance is ``W⁻¹``. The other arguments are
        those of `forward`.
        """
        n = checks.whole_number("n", n, 1)
        with self._call(lr, False, kernel=kernel, noise_std=noise_std, **given) as (_, solve):
            return solve.samples(n, generator, calibrated)

    def posterior_std(
        self,
        lr: Tensor,
        n: int = 24,
        *,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        **given: Any,
    ) -> Tensor:
        """The standard deviation of `sample` at each pixel, from ``n`` draws with a fixed seed.

        Its own relative error is ``1 / √(2 n)``. It is in the input's units, and a float even for integer input.
        """
        n = checks.whole_number("n", n, 1)
        with self._call(lr, False, kernel=kernel, noise_std=noise_std, **given) as (_, solve):
            return solve.std(n, calibrated)

    def interpolate(self, planes: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """Enlarge ``(..., C, h, w)`` by bicubic interpolation onto the result's grid, as for an alpha channel."""
        known, grid = self.known_degradation(planes.shape, size, kernel=kernel)
        images = planes.reshape(-1, *planes.shape[-3:]).to(working_dtype(planes.dtype))
        return to_dtype(known.blur.interpolate(images, grid), planes.dtype).reshape(*planes.shape[:-2], *grid.size)

    def degrade(self, hr: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """The blur and decimation that this solver inverts, without noise or compression.

        At a whole scale both sides must be multiples of it. ``size`` sets the result's size in place of the scale.
        """
        checks.check_layout(hr)
        with self._mode(hr, self.differentiable, kernel):
            checks.check_images(hr, self.data_range)
            small = sizes.input_size(hr.shape[-2:], self.scale, size)
            known, grid = self.known_degradation(small, hr.shape[-2:], kernel=kernel)
            refuse_conflicts(features_of(known, self.fixed_steps, kernel) - {"an unknown jpeg"})
            images = hr.reshape(-1, *hr.shape[-3:]).to(working_dtype(hr.dtype))
            return to_dtype(known.blur.reduce(images, grid), hr.dtype).reshape(*hr.shape[:-2], *small).contiguous()
