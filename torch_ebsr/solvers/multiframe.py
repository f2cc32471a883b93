"""`MultiFrameSolver`: one image from several frames."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..degradation.conflicts import refuse_conflicts
from ..degradation.motion import Motion
from ..degradation.value import Degradation
from ..estimation.registration.register import MOTION_MODELS
from ..operators.kernels import KernelLike
from ..operators.sizes import ScaleLike
from ..priors.schedule import BURST_ITERATIONS
from ..utils import checks
from ..utils.progress import Progress
from .arguments import Argument, Call
from .base import Solver
from .pieces import Plan
from .solve import Solution, Solve


@dataclass(frozen=True)
class Fusion(Solution):
    """What `MultiFrameSolver.solve` returns."""

    #: From each frame to the reference, in the form that ``motion=`` takes.
    motion: Tensor = field(default_factory=lambda: torch.empty(0, 3, 3))
    #: ``(..., F, h, w)``: the trust in each pixel of each frame, from 0 to 1.
    weights: Tensor = field(default_factory=lambda: torch.empty(0, 0, 0))


class MultiFrameSolver(Solver[Fusion]):
    """Fuses frames ``(..., F, C, h, w)`` of one scene into ``(..., C, H, W)``, on the grid of a reference frame.

    The frames are registered to the reference to a fraction of a pixel, and all become data for the same loop as in
    `EBSRSolver`. Pixels that disagree with the reference lose their weight, so where no other frame helps, the result
    is that of the reference alone.

    A call also takes a list of ``F`` tensors, and its default ``reference`` is frame ``F // 2``. Its known ``motion``
    is ``(..., F, 3, 3)`` matrices that take a frame's ``(x, y, 1)`` to the reference's, or ``(..., F, 2, h, w)`` steps
    in x and y. Both are in input pixels, counted from the first pixel's centre.

    Args:
        motion: What moves between the frames: ``"translation"``, ``"affine"``, ``"homography"``, or ``"flow"``, in
            which every pixel may move in its own way.
        options: As for `EBSRSolver`, apart from ``fixed_steps`` and the circular boundary. A burst's frames share
            their kernel and their compression. Unless ``iterations`` is given, fusing takes at least six of them.
    """

    motion = Argument(partial(checks.one_of, choices=MOTION_MODELS))
    _image_axes = 4

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike | None = None,
        *,
        motion: str = "affine",
        **options: Any,
    ) -> None:
        super().__init__(scale, kernel, **options)
        self.motion = motion
        refuse_conflicts({"a burst": True, self.boundary: True, "fixed_steps": self.fixed_steps})

    def _solution(self, solve: Solve, variances: bool) -> Fusion:
        solution, weights = solve.solution(variances, weighs=True)
        assert solve.found.motion
        motions = [registration.motion for registration in solve.found.motion.registrations]
        motion = torch.stack(motions) if motions else weights.new_zeros(1, weights.shape[-3], 3, 3)
        return Fusion(**vars(solution), motion=solve.found.in_batch(motion.to(weights)), weights=weights)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "iterations": self._burst_iterations, "motion": self.motion}

    @property
    def _burst_iterations(self) -> int:
        return self._arguments["iterations"] or max(self.iterations, BURST_ITERATIONS)

    def _motion(self, known: Motion | None, call: Call) -> Tensor | str | None:
        return self.motion if known is None and call.motion is None else call.motion

    def _plan(self, found: Degradation, like: Tensor, progress: Progress) -> Plan:
        fuses = found.motion and any(each.belongs.sum() > 1 for each in found.motion.registrations)
        plan = super()._plan(found, like, progress)
        return plan._replace(schedule=plan.schedule.stated(self._burst_iterations)) if fuses else plan
