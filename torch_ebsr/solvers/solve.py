"""Solving with a degradation that is complete: the mean, samples or error bars, in the user's batch and size."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..degradation.batch import Batch
from ..degradation.sources.frame import Source
from ..degradation.value import Degradation
from ..observations.compression import Compression
from ..priors.store import prior_kind
from ..utils.devices import constant
from ..utils.tensors import is_ordinary, to_dtype, working_dtype
from .pieces import Plan, solved_pieces
from .posterior import drawn, drawn_std


class Iteration(NamedTuple):
    """Diagnostics of one iteration, one value per image: the largest over its tiles and channels."""

    #: Conjugate gradient steps taken.
    cg_steps: Tensor
    #: Root mean square change of the image, in the input's units.
    change: Tensor


@dataclass(frozen=True)
class Solution:
    """What `EBSRSolver.solve` returns. ``...`` is the input's batch shape, and all units are the input's."""

    #: ``(..., C, H, W)``: the posterior mean.
    image: Tensor
    #: ``(...)``: the noise level in each channel, as given or estimated.
    noise_std: Tensor
    #: ``(..., P, L, H, W)``: γ for each of ``L`` filters, at the whole scale that was solved. ``P`` is 1 (luma) for
    #: RGB, and ``C`` otherwise.
    variances: Tensor
    #: One entry for each iteration.
    history: list[Iteration]
    #: ``(..., height, width)``: the kernel that was used, in the form that ``kernel=`` takes.
    kernel: Tensor = field(default_factory=lambda: torch.empty(0, 0))
    #: For each image in turn, its JPEG compression or None.
    jpeg: list[Compression | None] = field(default_factory=list)
    #: All that was given or found of how the input was made, as `EBSRSolver.inspect` returns it.
    degradation: Degradation | None = field(default=None, kw_only=True)


class Solve:
    """One call. Each of its sources is solved by the ``plan`` at the grid's whole scale, and they are then joined."""

    def __init__(self, batch: Batch, found: Degradation, plan: Plan) -> None:
        self.batch, self.found, self.plan = batch, found, plan
        self.groups, self.grid, self.dtype = batch.groups(found), batch.grid, batch.given.dtype
        # Results that are still to be reduced are not rounded yet.
        self.solved_dtype = self.dtype if self.grid.is_whole else working_dtype(self.dtype)

    def collect(self, compute: Callable[[Sequence[int], Source], Sequence[Tensor]]) -> list[Tensor]:
        """Each of the results that ``compute`` gives for a group, for the whole batch and in its shape."""
        results = [compute(*group) for group in self.groups]
        joined = results[0]
        if len(results) > 1:
            places = np.argsort([place for places, _ in self.groups for place in places])
            order = constant(places, torch.int64, joined[0].device)
            joined = [torch.cat(parts)[order] for parts in zip(*results, strict=True)]
        return [part.reshape((*self.batch.shape, *part.shape[1:])) for part in joined]

    def _finish(self, solved: Tensor) -> Tensor:
        if not self.grid.is_whole:
            solved = to_dtype(self.grid.reduce(solved, self.found.boundary), self.dtype)
        if self.batch.bounds is not None:
            # Rounding, resizing, a JPEG's chroma or a random draw may have crossed a bound since the solve.
            low, high = self.batch.bounds.view(2, *self.batch.shape, 1, 1, 1)
            solved = to_dtype(solved.to(low.dtype).clamp(low, high), solved.dtype)
        return solved.reshape(*solved.shape[:-3], *self.batch.image_shape)

    def mean(self) -> Tensor:
        def solve(places: Sequence[int], source: Source) -> list[Tensor]:
            image = source.planes.canvas(self.grid.scale, self.solved_dtype)
            # Inference mode makes each operation cheaper. A user's network, operator or prior may need autograd.
            is_own = prior_kind(self.plan.prior) and not (self.plan.guidance or source.is_general)
            is_unwatched = is_ordinary(image) and not torch.is_grad_enabled()
            with torch.inference_mode() if is_own and is_unwatched else nullcontext():
                for piece, planes, *_ in solved_pieces(source, self.plan):
                    piece.write(image, source.planes.restore(planes, piece.images, self.solved_dtype))
            return [image]

        return self._finish(self.collect(solve)[0])

    def solution(self, keep_variances: bool = True, weighs: bool = False) -> tuple[Solution, Tensor]:
        """The mean with its diagnostics and, if it ``weighs``, the trust in each pixel of each frame."""
        filters, frames = len(self.plan.prior.filters) * keep_variances, self.batch.frames.shape[1] * weighs
        most_leading = max(source.planes.leading for _, source in self.groups)

        def solve(places: Sequence[int], source: Source) -> list[Tensor]:
            planes, new = source.planes, source.planes.values.new_zeros
            image = planes.canvas(self.grid.scale, self.solved_dtype)
            variances = new(len(image), most_leading, filters, *image.shape[2:])
            noise, diagnostics = new(len(image), planes.leading), new(len(image), self.plan.schedule.iterations, 2)
            weights = new(len(image), frames, *self.grid.input_size)
            for piece, solved, (state, *_), history in solved_pieces(source, self.plan, diagnose=True):
                piece.write(image, planes.restore(solved, piece.images, self.solved_dtype))
                kept = state.penalty.variances[:, :filters].unflatten(0, (-1, planes.leading))
                piece.write(variances, kept * planes.unit**2)
                diagnostics[piece.images] = diagnostics[piece.images].maximum(torch.stack(history, 1))
                noise[piece.images] = state.observation.noise_std.view(-1, planes.leading)
                if frames:
                    source.note_trust(weights, self.batch.reference, piece, state.observation)
            steps, change = diagnostics.unbind(2)
            return [image, source.noise_std(noise), variances, steps.long(), change * planes.unit, weights]

        image, noise_std, variances, steps, change, weights = self.collect(solve)
        history = [Iteration(*row) for row in zip(steps.unbind(-1), change.unbind(-1), strict=True)]
        parts = (noise_std, variances, history, self.found.kernel.to(noise_std), self.found.jpeg)
        return Solution(self._finish(image), *parts, degradation=self.found), weights

    def samples(self, count: int, generator: torch.Generator | None, calibrated: bool) -> Tensor:
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))

        def draw(places: Sequence[int], source: Source) -> list[Tensor]:
            keys = [(seed, place) for place in places]
            return [drawn(source, self.plan, self.solved_dtype, keys, count, calibrated)]

        return self._finish(self.collect(draw)[0].movedim(-4, 0).contiguous())

    def std(self, count: int, calibrated: bool) -> Tensor:
        dtype = self.dtype if self.dtype.is_floating_point else working_dtype(self.dtype)
        solved_dtype = dtype if self.grid.is_whole else working_dtype(dtype)
        (std,) = self.collect(lambda _, source: [drawn_std(source, self.plan, solved_dtype, count, calibrated)])
        # A cubic's negative lobes could take a deviation below zero, but not its logarithm.
        std = std if self.grid.is_whole else self.grid.reduce(std.log(), self.found.boundary).exp().to(dtype)
        return std.reshape(*self.batch.shape, *self.batch.image_shape)
