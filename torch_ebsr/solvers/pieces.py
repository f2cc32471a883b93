"""The path that every solver's images take: piece by piece through the loop, first luma and then chroma."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..degradation.sources.frame import CHROMA, Source
from ..guides.guidance import Guidance
from ..inference.loop import Iterate, infer
from ..inference.sampling import Gaussian
from ..inference.tiling import Piece
from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.interpolation import interpolate
from ..operators.symmetry import TURNS, Turn
from ..priors import Prior
from ..priors.chroma import ChromaPrior, CoarseChromaPrior
from ..priors.turned import TurnedPrior
from ..utils.progress import Progress, unwatched

# The one solve is a last one, and so takes twice this.
QUICK_CHROMA_STEPS = 7


class Plan(NamedTuple):
    """How to solve, as against what the degradation is."""

    prior: Prior
    iterations: int
    stopping: Stopping
    tile: int | None = None
    ensemble: bool = False
    #: Inference on the leading planes. It takes the arguments of `infer`.
    infer: Callable[[Observation, Prior, Stopping, int], Iterator[Iterate]] = infer
    progress: Progress = unwatched
    guidance: Guidance | None = None

    def turned(self, turn: Turn) -> "Plan":
        guidance = self.guidance and self.guidance._replace(turn=turn)
        return self._replace(prior=TurnedPrior(self.prior, turn), guidance=guidance)


class SolvedPiece(NamedTuple):
    """``planes`` is ``(images, C, H, W)``."""

    piece: Piece
    planes: Tensor
    #: The last iterate of the leading planes, then of chroma where that was solved.
    states: list[Iterate]
    #: The CG steps and the root mean square change as ``(images, 2)``, for each iteration.
    history: list[Tensor]

    def posteriors(self, filters: Tensor) -> list[Gaussian]:
        return [Gaussian(state.observation.backend, filters, state.variances) for state in self.states]


def solve_chroma(plan: Plan, observation: Observation, luma: Tensor, variances: Tensor, quick: bool = False) -> Iterate:
    """Solve two chroma planes for each plane of ``luma``, whose edges guide them. ``quick`` is one short solve."""
    is_coarse = plan.prior.has_coarse_chroma and not quick
    kind = CoarseChromaPrior if is_coarse else ChromaPrior
    prior = kind(plan.prior.filters, luma, variances, observation.backend.boundary)
    if is_coarse:
        stopping = plan.prior.stopping(plan.stopping, observation.backend.taps)
        stopping = stopping._replace(steps=math.ceil(stopping.steps / 3))
    else:
        steps = QUICK_CHROMA_STEPS if quick else max(plan.stopping.steps, prior.cg_steps)
        stopping = plan.stopping._replace(steps=steps)
    *_, last = infer(observation, prior, stopping, 1 if quick else prior.iterations)
    return last


def input_chroma(source: Source, plan: Plan, piece: Piece, luma: Iterate) -> Tensor:
    """The ``(N, 2, h, w)`` chroma that is interpolated where it is not solved."""
    if (stored := source.stored_chroma(piece)) is None:
        return piece.read(source.planes.values[:, CHROMA])
    small = luma.observation.backend.on_input_grid(luma.image)
    variances = F.avg_pool2d(luma.variances.log(), piece.scale).exp() * piece.scale**2
    chroma = solve_chroma(plan, stored, small, variances, quick=True).image
    return chroma.view(-1, 2, *chroma.shape[2:])


def _solve_piece(source: Source, plan: Plan, piece: Piece, diagnose: bool, chroma_posterior: bool) -> SolvedPiece:
    leading = source.planes.leading
    history: list[Tensor] = []
    alone = plan.guidance and plan.guidance.alone(source, piece, plan.stopping)
    if alone is not None and not (diagnose or chroma_posterior):
        return SolvedPiece(piece, alone, [], history)
    for state in plan.infer(source.observe(piece), plan.prior, plan.stopping, plan.iterations):
        if diagnose:
            change = (state.image - state.previous).detach().square().mean((2, 3)).sqrt()
            history.append(torch.cat([state.steps, change], 1).view(-1, leading, 2).amax(1))
    planes, states = state.image.reshape(-1, leading, *state.image.shape[2:]), [state]
    if source.planes.color_space:
        if source.planes.solves_chroma or chroma_posterior:
            states.append(solve_chroma(plan, source.observe(piece, state), state.image, state.variances))
        if source.planes.solves_chroma:
            chroma = states[1].image.reshape(-1, 2, *planes.shape[2:])
        else:
            taps = source.taps.select(piece.images)
            chroma = interpolate(input_chroma(source, plan, piece, state), taps, source.boundary)
        planes = torch.cat([planes, chroma], 1)
    if plan.guidance and alone is None:
        planes = plan.guidance.corrected(source, piece, planes, states, plan.prior.filters, plan.stopping)
    return SolvedPiece(piece, planes if alone is None else alone, states, history)


def solved_pieces(
    source: Source, plan: Plan, diagnose: bool = False, chroma_posterior: bool = False
) -> Iterator[SolvedPiece]:
    """Solve each piece. ``chroma_posterior`` solves chroma for its variances even where it is interpolated."""
    for piece in plan.progress(source.pieces(plan.tile, plan.prior, bool(plan.guidance)), "solving"):
        solved = _solve_piece(source, plan, piece, diagnose, chroma_posterior)
        if plan.ensemble:
            turned = (plan.turned(turn) for turn in TURNS[1:])
            total = sum((_solve_piece(source, other, piece, False, False).planes for other in turned), solved.planes)
            solved = solved._replace(planes=total / len(TURNS))
        yield solved
