"""`MultiFrameSolver`: one image from several frames."""

from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ..estimation.registration.register import MOTION_MODELS, Registration, register
from ..operators.filling import fill
from ..operators.kernels import KernelLike
from ..operators.sampling import SUPPORT
from ..operators.sizes import ScaleLike, SizeLike
from ..utils import checks
from ..utils.progress import Progress, unwatched
from ..utils.tensors import working_dtype
from .base import NoiseLike, Solver
from .burst_problem import BurstProblem, ReferenceProblem
from .bursts import checked_motion, stacked_frames
from .problem import Problem
from .task import Solution, Task


@dataclass(frozen=True)
class Fusion(Solution):
    """What `MultiFrameSolver.solve` returns."""

    #: From each frame to the reference, in the form that ``motion=`` takes.
    motion: Tensor = field(default_factory=lambda: torch.empty(0, 3, 3))
    #: ``(..., F, h, w)``: the trust in each pixel of each frame, from 0 to 1.
    weights: Tensor = field(default_factory=lambda: torch.empty(0, 0, 0))


def _grey(frames: Tensor, valid: Tensor | None) -> Tensor:
    """``(F, h, w)`` to register, with any holes filled. Frames are converted one at a time, to save memory."""
    planes = (frame.detach().to(working_dtype(frames.dtype)) for frame in frames)
    return torch.stack([plane.mean(0) for plane in (planes if valid is None else map(fill, planes, valid))])


class MultiFrameSolver(Solver):
    """Fuses frames ``(..., F, C, h, w)`` of one scene into ``(..., C, H, W)``, on the grid of a reference frame.

    The frames are registered to the reference to a fraction of a pixel, and all become data for the same loop as in
    `EBSRSolver`. Pixels that disagree with the reference lose their weight, so where no other frame helps, the result
    is that of the reference alone.

    Args:
        motion: What moves between the frames: ``"translation"``, ``"affine"``, ``"homography"``, or ``"flow"``, in
            which every pixel may move in its own way.
        options: As for `EBSRSolver`, apart from ``jpeg``, ``fixed_steps`` and the circular boundary. The kernel is
            shared by a burst's frames. Unless ``iterations`` is given, fusing takes at least six of them.
    """

    _image_axes = 4
    _chose_iterations = True

    def __init__(
        self, scale: ScaleLike | None = None, kernel: KernelLike = "bicubic", *, motion: str = "affine", **options: Any
    ) -> None:
        super().__init__(scale, kernel, **options)
        self.motion = checks.one_of("motion", motion, MOTION_MODELS)
        self._chose_iterations = options.get("iterations") is not None
        if self.fixed_steps:
            raise ValueError("fixed_steps is for single frames: the host must read the motion to lay out a burst")
        if self.boundary == "circular":
            raise ValueError("the boundary 'circular' is for single frames: a moving scene does not wrap around")

    def forward(
        self,
        frames: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        reference: int | None = None,
        motion: Tensor | str | None = None,
        size: SizeLike | None = None,
        mask: Tensor | None = None,
        progress: Progress = unwatched,
    ) -> Tensor:
        """Fuse ``frames``, which may also be a list of ``F`` tensors. The default ``reference`` is frame ``F // 2``.

        Known ``motion`` is ``(..., F, 3, 3)`` matrices that take a frame's ``(x, y, 1)`` to the reference's, or
        ``(..., F, 2, h, w)`` steps in x and y. Both are in input pixels, counted from the first pixel's centre.
        ``mask`` broadcasts to the frames, and is false at pixels to ignore. ``progress``, such as ``tqdm``, wraps the
        loops over frames and tiles.
        """
        given = {"kernel": kernel, "noise_std": noise_std, "reference": reference, "motion": motion, "size": size}
        watched = {} if progress is unwatched else {"progress": progress}
        return self._dispatch(stacked_frames(frames), mask=mask, **given, **watched)

    def _run(self, images: Tensor, **given: Any) -> Tensor:
        with self._mode(images, self.differentiable, given.get("mask")):
            return self._task(images, **given)[0].mean()

    def solve(
        self,
        frames: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        variances: bool = True,
        **given: Any,
    ) -> Fusion:
        """As `forward`, with the motion and the weights. ``variances=False`` leaves γ out, which saves memory."""
        frames = stacked_frames(frames)
        with self._mode(frames, self.differentiable, given.get("mask")):
            task, found = self._task(frames, kernel, noise_std, **given)
            solution = task.solution(variances)
            shape, like = frames.shape[:-3], solution.noise_std
            weights, motion = like.new_zeros(0, shape[-1], *frames.shape[-2:]), like.new_zeros(*shape, 3, 3)
            if found:
                weights = torch.stack([cast(ReferenceProblem, problem).weights for _, problem in task.groups])
                motion = torch.stack([registration.motion for registration in found])
                motion = motion.view(*shape, *motion.shape[2:])
            return Fusion(**vars(solution), motion=motion, weights=weights.view(*shape, *frames.shape[-2:]))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "iterations":
            vars(self).update(_chose_iterations=True)
        super().__setattr__(name, value)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "iterations": self._burst_iterations, "motion": self.motion}

    def _arguments(self) -> dict[str, Any]:
        iterations = self.iterations if self._chose_iterations else None
        return {**super()._arguments(), "iterations": iterations, "motion": getattr(self, "motion", None)}

    @property
    def _burst_iterations(self) -> int:
        return self.iterations if self._chose_iterations else max(self.iterations, self.prior.burst_iterations)

    def _task(
        self,
        frames: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        reference: int | None = None,
        motion: Tensor | str | None = None,
        size: SizeLike | None = None,
        mask: Tensor | None = None,
        progress: Progress = unwatched,
    ) -> tuple[Task, list[Registration]]:
        bursts, count = frames.reshape(-1, *frames.shape[-4:]), frames.shape[-4]
        reference = (
            checks.whole_number("reference", count // 2 if reference is None else reference, -count, count - 1) % count
        )
        motions = checked_motion(self.motion if motion is None else motion, frames, reference)
        masks = None if mask is None else checks.checked_mask(mask, frames).reshape(bursts.shape)
        grid, levels = self._grid(frames, size), self._noise_levels(noise_std)
        known = self._known(kernel, bursts[:, reference], grid, None if masks is None else masks[:, reference])
        taps = self._taps(known, grid)
        checks.one_or_each("kernels", len(taps), len(bursts))
        checks.one_or_each("noise levels", 1 if levels is None else len(levels), len(bursts))
        black, white = checks.value_range(frames, self.data_range)

        groups: list[tuple[list[int], Problem]] = []
        found = []
        options: dict[str, Any] = {"backend": self.backend, "least_estimate": self.prior.least_noise_estimate}
        for place, burst in enumerate(bursts):
            valid = None if masks is None else masks[place]
            grey = _grey(burst, valid).mul_(255 / (white - black))
            found.append(register(grey, reference, motions[place], self.backend, progress))
            own_levels = None if levels is None else levels[place % len(levels), None]
            arguments = (burst, valid, reference, taps.select([place]), own_levels, self.color, self.data_range)
            if found[-1].belongs.sum() > 1 and min(grid.solved_size) >= SUPPORT:
                groups.append(([place], BurstProblem(found[-1], *arguments, progress=progress, **options)))
            else:
                groups.append(([place], ReferenceProblem(*arguments, progress=progress, **options)))
        groups = groups or [([], Problem(bursts[:, reference], taps, levels, self.color, self.data_range))]
        method = self._method(groups[0][1], kernel)
        if any(isinstance(problem, BurstProblem) for _, problem in groups):
            method = method._replace(iterations=self._burst_iterations)
        return Task(groups, method, grid, frames.shape[:-4], self._kernel(known), [None] * len(bursts)), found
