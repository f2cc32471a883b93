"""What all solvers share: their options, and the way of a call from what is known to a `Solve`."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor, nn

from .. import migrations
from ..backends import BACKENDS, use_backend
from ..degradation import storage
from ..degradation.batch import Batch
from ..degradation.blur import Blur, Decimation
from ..degradation.bounds import BoundsLike, checked_bounds
from ..degradation.conflicts import features_of, refuse_conflicts
from ..degradation.finding import find_degradation
from ..degradation.jpeg import JpegLike, describe, jpeg_settings
from ..degradation.measured import Measured
from ..degradation.motion import Motion, stacked_frames
from ..degradation.value import Degradation, DegradationLike, as_degradation, changed, checked_noise, stated_noise
from ..guides import Guide, GuideLike
from ..guides.guidance import Guidance
from ..operators import sizes
from ..operators.boundary import BOUNDARIES
from ..operators.color import COLOR_SPACES
from ..operators.grid import Grid
from ..operators.kernels import ALIGNMENTS, KernelLike
from ..operators.linear import LinearOperator
from ..operators.mosaic import MOSAICS, mosaicked
from ..operators.sizes import ScaleLike, SizeLike
from ..priors import Prior, load_prior
from ..priors.schedule import OPERATOR_ITERATIONS, Schedule
from ..priors.store import BEST_PRIOR
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.crowding import yielding
from ..utils.devices import exact_on, sparing_transfers
from ..utils.progress import Progress, unwatched
from ..utils.tensors import plain_tensor, to_dtype, working_dtype
from . import tracing
from .arguments import NOTHING_GIVEN, Argument, Call, NoiseLike, NoiseModelLike, checked_kernel, detached_kernel
from .pieces import Plan
from .solve import Solution, Solve

S = TypeVar("S", bound="Solver")
Solved = TypeVar("Solved", bound=Solution)
#: What `Solver.for_photos` stands for.
PHOTO: dict[str, Any] = {"kernel": "auto:photo", "noise_model": "camera", "boundary": "open", "prior": BEST_PRIOR}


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


class Solver(nn.Module, Generic[Solved]):
    """Holds the arguments that `EBSRSolver` describes. Each is an attribute, which may be set."""

    scale = Argument(lambda _, scale: sizes.checked_scale(scale))
    kernel = Argument(
        lambda _, kernel: checked_kernel(kernel),
        lambda kernel: storage.plain(detached_kernel(kernel)),
        default=lambda _: "bicubic",
    )
    size = Argument(lambda _, size: sizes.checked_size(size), optional=True)
    jpeg = Argument(lambda _, jpeg: tuple(jpeg_settings(jpeg)))
    align = Argument(partial(checks.one_of, choices=ALIGNMENTS))
    boundary = Argument(partial(checks.one_of, choices=BOUNDARIES))
    noise_std = Argument(lambda _, levels: checks.plain_levels(levels), optional=True)
    noise_model = Argument(lambda _, model: checked_noise(model))
    degradation = Argument(lambda _, given: as_degradation(given), Degradation.to_dict, optional=True)
    mosaic = Argument(partial(checks.one_of, choices=MOSAICS), optional=True)
    bounds = Argument(lambda _, bounds: checked_bounds(bounds))
    iterations = Argument(
        partial(checks.whole_number, least=1), default=lambda solver: solver.prior.schedule.iterations
    )
    color = Argument(partial(checks.one_of, choices=COLOR_SPACES))
    data_range = Argument(lambda _, data_range: checks.checked_range(data_range), default=lambda _: 1.0)
    backend = Argument(partial(checks.one_of, choices=BACKENDS))
    tile = Argument(partial(checks.whole_number, least=0), optional=True)
    cg_steps = Argument(partial(checks.whole_number, least=1), default=lambda solver: solver.prior.schedule.steps)
    cg_tolerance = Argument(checks.positive_number, optional=True)
    ensemble = Argument(checks.flag)
    fixed_steps = Argument(checks.flag)
    differentiable = Argument(checks.flag)

    operator: LinearOperator | None = None
    #: The trailing axes of the input that give one result.
    _image_axes = 3
    #: The module and the name of the package's own class among the bases, by which a trace rebuilds the solver.
    _own_class: str

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{__package__}."):
            cls._own_class = f"{cls.__module__!r}, {cls.__name__!r}"

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike | None = None,
        *,
        operator: LinearOperator | None = None,
        size: SizeLike | None = None,
        mosaic: str | None = None,
        jpeg: JpegLike = "auto",
        align: str = "center",
        boundary: str = "symmetric",
        noise_std: NoiseLike | None = None,
        noise_model: NoiseModelLike = "auto",
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        prior: str | os.PathLike[str] | Prior = "foe",
        guide: GuideLike | None = None,
        iterations: int | None = None,
        color: str = "all",
        data_range: DataRange | None = None,
        backend: str = "auto",
        tile: int | None = None,
        cg_steps: int | None = None,
        cg_tolerance: float | None = None,
        ensemble: bool = False,
        fixed_steps: bool = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        self._arguments: dict[str, Any] = {}
        self._literals: dict[str, str] = {}
        self._constants: dict[Any, Tensor] = {}
        self.degradation = degradation
        if known := self.degradation:
            scale, align, boundary = known.scale if scale is None else scale, known.align, known.boundary
        if scale is None and size is None and operator is None:
            raise ValueError("give a scale or a size, or an operator")
        if not isinstance(operator, LinearOperator | None):
            raise TypeError(f"operator must be a torch_ebsr.operators.LinearOperator, got {type(operator).__name__}")
        self.operator, self.mosaic = operator, mosaic
        self.scale, self.size = 1 if scale is None else scale, size
        self.kernel = kernel if _wants_gradients(differentiable, kernel) else detached_kernel(kernel)
        self.align, self.boundary, self.jpeg = align, boundary, jpeg
        self.noise_std, self.noise_model = noise_std, noise_model
        self.bounds, self.color, self.data_range = bounds, color, data_range
        self.iterations, self.cg_steps, self.cg_tolerance = iterations, cg_steps, cg_tolerance
        self.backend, self.tile = backend, tile
        self.ensemble, self.fixed_steps, self.differentiable = ensemble, fixed_steps, differentiable
        self.prior = load_prior(prior)
        self.prior_name = type(prior).__name__ if isinstance(prior, Prior) else os.fspath(prior)
        tracing.register_prior(self.prior)
        if differentiable:
            self.prior.requires_grad_()
        if guide is not None:  # A network reads all three colours.
            self._guide, self.color = guide if isinstance(guide, Guide) else Guide(guide), "all"

    @classmethod
    def for_photos(cls: type[S], scale: ScaleLike | None = None, **options: Any) -> S:
        """A solver for pictures of unknown origin, which is what ``--photo`` stands for. ``options`` override it."""
        return cls(scale, **(PHOTO | options))

    def __getstate__(self) -> dict[str, Any]:
        """What any module holds, such as its submodules, and the arguments as plain values."""
        state = super().__getstate__()
        del state["_literals"], state["_constants"]
        arguments = {name: getattr(type(self), name).written(value) for name, value in state.pop("_arguments").items()}
        if isinstance(self.kernel, Tensor):
            arguments["kernel"] = self.kernel
        return state | {"arguments": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.solver_state(state) if "taps" in state else dict(state)
        arguments = state.pop("arguments")
        super().__setstate__(state | {"_arguments": {}, "_literals": {}, "_constants": {}})
        for name, value in arguments.items():
            setattr(self, name, value)
        tracing.register_prior(self.prior)

    @property
    def schedule(self) -> Schedule:
        """The prior's schedule, with what the solver was told."""
        return self.prior.schedule.stated(self.iterations, self.cg_steps, 0 if self.fixed_steps else self.cg_tolerance)

    def settings(self) -> dict[str, Any]:
        """The arguments as plain values, with the prior's defaults resolved. Features that are off are left out."""
        names = ("align", "boundary", "iterations", "noise_std", "color", "backend", "tile")
        features = {
            "size": self.size,
            "ensemble": self.ensemble,
            "fixed_steps": self.fixed_steps,
            "degradation": self.degradation and "custom",
            "guide": "_guide" in self._modules and self._guide.name,
            "bounds": self.bounds,
            "mosaic": self.mosaic,
            "operator": self.operator and repr(self.operator),
        }
        return {
            "scale": self.scale,
            "kernel": self._arguments["kernel"] if isinstance(self.kernel, str) else "custom",
            "prior": self.prior_name,
            "data_range": self._arguments["data_range"],
            "jpeg": describe(self.jpeg),
            "noise_model": storage.plain(self.noise_model),
            **{name: getattr(self, name) for name in (*names, "cg_steps", "cg_tolerance")},
            **{name: value for name, value in features.items() if value},
        }

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def output_size(self, input_size: Sequence[int], size: SizeLike | None = None) -> tuple[int, int]:
        """The (height, width) of the result for an input whose last two axes have these lengths."""
        result = sizes.enlarged(input_size[-2:], self.scale, self.size if size is None else sizes.checked_size(size))
        sizes.check_enlargement(input_size[-2:], result)
        return result

    def known_degradation(self, shape: Sequence[int], call: Call = NOTHING_GIVEN) -> tuple[Degradation, Grid]:
        """What the solver and a ``call`` say of an input of this ``shape``, and its grid."""
        grid = Grid((shape[-2], shape[-1]), self.output_size(shape, call.size))
        scale = grid.factors if call.size is not None or self.size else self.scale
        batch_shape = shape[: -self._image_axes]
        if known := self.degradation if call.degradation is None else as_degradation(call.degradation):
            known.decimation.check_fits(scale)
            parts = vars(known.of_reference() if self._image_axes == 3 else known)
            parts = parts | {"decimation": Decimation(scale, known.align)}
        else:
            parts = {
                "decimation": Decimation(scale, self.align),
                "blur": Blur(
                    self.kernel, self.boundary, is_assumed=self._arguments["kernel"] is None and not self.mosaic
                ),
                "noise": self.noise_model if self.noise_std is None else stated_noise(self.noise_std, batch_shape),
                "compressions": self.jpeg,
                "outliers": (call.noise_model or self.noise_model) in ("auto", "camera"),
            }
        noise = call.noise_model if call.noise_std is None else stated_noise(call.noise_std, batch_shape)
        motion = self._motion(parts.get("motion"), call)
        parts = changed(parts, call.kernel, noise, call.jpeg, call.mask, motion, call.reference)
        if (blur := parts["blur"]).channels > 1 and tuple(batch_shape) == (
            len(blur.kernels) // blur.channels,
            blur.channels,
        ):
            parts["blur"] = replace(blur, channels=1)  # The kernels have the batch's shape.
        parts["mosaic"] = self.mosaic or parts.get("mosaic")
        known = Degradation(**parts)
        return known, replace(grid, align=known.align)

    def _motion(self, known: Motion | None, call: Call) -> Tensor | str | None:
        """What is to replace the ``known`` motion."""
        if call.motion is not None or call.reference is not None:
            raise ValueError(f"motion and reference are for MultiFrameSolver, not {type(self).__name__}")
        return None

    def _plan(self, found: Degradation, like: Tensor, progress: Progress) -> Plan:
        guidance = Guidance(self._guide, not self.differentiable) if "_guide" in self._modules else None
        plan = Plan(self.prior.matching(like), self.schedule, self.tile, self.ensemble)
        return plan._replace(progress=progress, guidance=guidance)

    @contextmanager
    def _mode(self, images: Tensor, differentiable: bool, *others: Any) -> Iterator[None]:
        """Turn off autocast, TF32 and, unless they are asked for, gradients."""
        if torch.is_grad_enabled():
            _wants_gradients(differentiable, images, *others)
        with ExitStack() as stack:
            stack.enter_context(sparing_transfers(self._constants, not self.fixed_steps))
            stack.enter_context(use_backend(self.backend))
            stack.enter_context(exact_on(images.device))
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            stack.enter_context(yielding(images.device))
            stack.enter_context(torch.set_grad_enabled(differentiable and torch.is_grad_enabled()))
            yield

    @contextmanager
    def _call(self, images: Any, differentiable: bool, call: Call) -> Iterator[Solve]:
        """The solve for ``images``, with all that is not known of their degradation found."""
        images = stacked_frames(images) if self._image_axes > 3 else images
        images, call = plain_tensor(images), Call._make(map(plain_tensor, call))
        if self.operator is None or not isinstance(images, Tensor):
            checks.check_layout(images)
        with self._mode(images, differentiable, *call):
            if self.operator is not None:
                yield self._measured(images, self.operator, call)
                return
            known, grid = self.known_degradation(images.shape, call)
            refuse_conflicts(features_of(known, self.fixed_steps, call.kernel))
            checks.check_images(images, data_range := self._arguments["data_range"], known.mask)
            batch = Batch(images, known, grid, data_range, self.color, call.bounds or self.bounds)
            progress = call.progress or unwatched
            found = find_degradation(batch, known, self.prior.least_noise_estimate, progress)
            yield Solve(batch, found, self._plan(found, batch.like, progress))

    def _measured(self, y: Tensor, operator: LinearOperator, call: Call) -> Solve:
        """The solve for the data of an operator."""
        features = {name: getattr(call, name) is not None or getattr(self, name) for name in ("size", "degradation")}
        features |= {"an operator": True, "a burst": self._image_axes > 3, "mosaic": self.mosaic, "tile": self.tile}
        features |= {"scale": self.scale != 1, "kernel": call.kernel is not None or str(self.kernel) != "bicubic"}
        features["jpeg"] = any(setting not in (None, "auto") for setting in (*self.jpeg, *jpeg_settings(call.jpeg)))
        refuse_conflicts(
            features | {"a kind of noise": (call.noise_model or self.noise_model) not in ("white", "auto")}
        )
        noise_std = self.noise_std if call.noise_std is None else call.noise_std
        batch = Measured(y, operator, noise_std, call.mask, self._arguments["data_range"], call.bounds or self.bounds)
        plan = self._plan(batch.found, batch.like, call.progress or unwatched)
        if self._arguments["iterations"] is None:
            plan = plan._replace(schedule=plan.schedule.stated(max(plan.schedule.iterations, OPERATOR_ITERATIONS)))
        return Solve(batch, batch.found, plan)

    def _run(self, images: Tensor, call: Call) -> Tensor:
        """`forward`, never recorded as one operator."""
        with self._call(images, self.differentiable, call) as solve:
            return solve.mean()

    def _solution(self, solve: Solve, variances: bool) -> Solved:
        return cast(Solved, solve.solution(variances)[0])

    def forward(
        self,
        lr: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
        noise_model: NoiseModelLike | None = None,
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        progress: Progress | None = None,
        motion: Tensor | str | None = None,
        reference: int | None = None,
    ) -> Tensor:
        """Super-resolve ``lr``. A ``degradation`` replaces the module's own, and the other arguments replace its parts.

        ``mask`` broadcasts to ``lr``, and is true where a value is valid. The others are ignored, and come back filled.
        ``progress``, such as ``tqdm``, wraps the loops over tiles and frames. ``motion`` and ``reference`` are for
        `MultiFrameSolver`.
        """
        call = Call(kernel, noise_std, size, jpeg, mask, noise_model, degradation, bounds, progress, motion, reference)
        lr = stacked_frames(lr) if self._image_axes > 3 else lr
        return tracing.traced(self, lr, call) if tracing.is_traced() else self._run(lr, call)

    def solve(
        self,
        lr: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        variances: bool = True,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
        noise_model: NoiseModelLike | None = None,
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        progress: Progress | None = None,
        motion: Tensor | str | None = None,
        reference: int | None = None,
    ) -> Solved:
        """As `forward`, with the degradation, γ and diagnostics. ``variances=False`` leaves γ out, to save memory."""
        call = Call(kernel, noise_std, size, jpeg, mask, noise_model, degradation, bounds, progress, motion, reference)
        with self._call(lr, self.differentiable, call) as solve:
            return self._solution(solve, variances)

    def inspect(
        self,
        lr: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
        noise_model: NoiseModelLike | None = None,
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        progress: Progress | None = None,
        motion: Tensor | str | None = None,
        reference: int | None = None,
    ) -> Degradation:
        """The `Degradation` that `forward` would solve with, given the same arguments."""
        call = Call(kernel, noise_std, size, jpeg, mask, noise_model, degradation, bounds, progress, motion, reference)
        with torch.no_grad(), self._call(lr, False, call) as solve:
            return solve.found

    def sample(
        self,
        lr: Tensor,
        n: int = 1,
        *,
        generator: torch.Generator | None = None,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
        noise_model: NoiseModelLike | None = None,
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        progress: Progress | None = None,
        motion: Tensor | str | None = None,
        reference: int | None = None,
    ) -> Tensor:
        """``(n, ..., C, H, W)`` draws from the posterior, given the estimated γ and noise level.

        One seed is taken from ``generator``, or from torch's global one. ``calibrated`` multiplies the deviations
        from the mean by a factor fitted in training; without it their covariance is ``W⁻¹``. The other arguments are
        those of `forward`.
        """
        n = checks.whole_number("n", n, 1)
        call = Call(kernel, noise_std, size, jpeg, mask, noise_model, degradation, bounds, progress, motion, reference)
        with self._call(lr, False, call) as solve:
            return solve.samples(n, generator, calibrated)

    def posterior_std(
        self,
        lr: Tensor,
        n: int = 24,
        *,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
        noise_model: NoiseModelLike | None = None,
        degradation: DegradationLike | None = None,
        bounds: BoundsLike = None,
        progress: Progress | None = None,
        motion: Tensor | str | None = None,
        reference: int | None = None,
    ) -> Tensor:
        """The standard deviation of `sample` at each pixel, from ``n`` draws with a fixed seed.

        Its own relative error is ``1 / √(2 n)``. It is in the input's units, and a float even for integer input.
        """
        n = checks.whole_number("n", n, 1)
        call = Call(kernel, noise_std, size, jpeg, mask, noise_model, degradation, bounds, progress, motion, reference)
        with self._call(lr, False, call) as solve:
            return solve.std(n, calibrated)

    def interpolate(self, planes: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """Enlarge ``(..., C, h, w)`` by bicubic interpolation onto the result's grid, as for an alpha channel."""
        known, grid = self.known_degradation(planes.shape, Call(kernel, size=size))
        images = plain_tensor(planes).reshape(-1, *planes.shape[-3:]).to(working_dtype(planes.dtype))
        return to_dtype(known.blur.interpolate(images, grid), planes.dtype).reshape(*planes.shape[:-2], *grid.size)

    def degrade(self, hr: Tensor, kernel: KernelLike | None = None, *, size: SizeLike | None = None) -> Tensor:
        """The blur and decimation that this solver inverts, without noise or compression.

        At a whole scale both sides must be multiples of it. ``size`` sets the result's size in place of the scale.
        """
        if self.operator is not None:
            return self.operator(hr)
        checks.check_layout(hr := plain_tensor(hr))
        with self._mode(hr, self.differentiable, kernel):
            checks.check_images(hr, None)
            small = sizes.input_size(hr.shape[-2:], self.scale, size)
            known, grid = self.known_degradation(small, Call(kernel, size=hr.shape[-2:]))
            refuse_conflicts(features_of(known, self.fixed_steps, kernel))
            images = hr.reshape(-1, *hr.shape[-3:]).to(working_dtype(hr.dtype))
            reduced = known.blur.reduce(images, grid).reshape(*hr.shape[:-2], *small)
            return to_dtype(mosaicked(reduced, known.mosaic) if known.mosaic else reduced, hr.dtype).contiguous()
