"""The path that every solver's images take: piece by piece through the loop, first luma and then chroma."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..degradation.sources.frame import Source
from ..guides.guidance import Guidance
from ..inference.loop import Iterate, infer
from ..inference.tiling import Piece
from ..observations import Observation
from ..operators.interpolation import interpolate
from ..operators.kernels import place_kernel
from ..operators.symmetry import TURNS, Turn
from ..priors import Prior
from ..priors.chroma import ChromaPrior
from ..priors.joint import JointPrior
from ..priors.schedule import Schedule
from ..priors.turned import TurnedPrior
from ..utils.progress import Progress, unwatched

# For chroma that is only to be interpolated.
QUICK_CHROMA = Schedule(iterations=1, steps=7)


class Plan(NamedTuple):
    """How to solve, as against what the degradation is."""

    prior: Prior
    schedule: Schedule
    tile: int | None = None
    ensemble: bool = False
    #: Inference on the leading planes. It takes the arguments of `infer`.
    infer: Callable[[Observation, Prior, Schedule], Iterator[Iterate]] = infer
    progress: Progress = unwatched
    guidance: Guidance | None = None
    infer_chroma: Callable[[Observation, Prior, Schedule], Iterator[Iterate]] = infer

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


def solve_chroma(observation: Observation, luma: Iterate, plan: Plan) -> Iterate:
    """Solve two chroma planes for each plane of ``luma``, whose edges guide them."""
    known = (luma.image, luma.penalty.variances, luma.penalty.boundary)
    prior = plan.prior.chroma_prior(*known, luma.memory) or ChromaPrior(luma.penalty.filters, *known)
    *_, last = plan.infer_chroma(observation, prior, plan.schedule)
    return last


def _coarser(luma: Iterate, factor: int) -> Iterate:
    """Solved luma on a grid that is so many times coarser, as a guide for chroma."""
    variances = luma.penalty.variances
    if factor == 2 and variances.is_cpu:  # The same geometric mean, in a fifth of the time.
        variances = (variances[:, :, ::2] * variances[:, :, 1::2]).sqrt_()
        variances = (variances[..., ::2] * variances[..., 1::2]).sqrt_() * 4
    else:
        variances = F.avg_pool2d(variances.log(), factor).exp_() * factor**2
    penalty = luma.penalty._replace(variances=variances)
    return luma._replace(image=F.avg_pool2d(luma.image, factor), penalty=penalty)


def _interpolated_chroma(source: Source, plan: Plan, piece: Piece, luma: Iterate) -> Tensor:
    """The ``(N, 2, H, W)`` chroma where it is not solved."""
    if (stored := source.stored_chroma(piece)) is None:
        assert luma.observation.chroma
        return luma.observation.chroma()
    schedule, small = QUICK_CHROMA._replace(tolerance=plan.schedule.tolerance), _coarser(luma, piece.scale)
    chroma = solve_chroma(stored, small, plan._replace(schedule=schedule)).image
    return interpolate(chroma.view(-1, 2, *chroma.shape[2:]), source.taps.select(piece.images), source.boundary)


def _progress(state: Iterate, planes: int) -> Tensor:
    """An entry of `SolvedPiece.history`, for images of so many ``planes``."""
    change = (state.image - state.previous).detach().square().mean((2, 3)).sqrt()
    return torch.cat([state.steps, change], 1).view(-1, planes, 2).amax(1)


def _solve_piece(source: Source, plan: Plan, piece: Piece, diagnose: bool, chroma_posterior: bool) -> SolvedPiece:
    leading = source.planes.leading
    history: list[Tensor] = []
    guided = plan.guidance and plan.guidance.alone(source, piece, plan.prior, plan.schedule)
    if guided and not chroma_posterior:
        # Its one short solve stands in the place of the last iteration.
        variances = guided.penalty.variances[:leading, :1].expand(-1, len(plan.prior.filters), -1, -1)
        penalty = guided.penalty._replace(variances=variances)
        observation = replace(guided.observation, noise_std=source.plane_noise[piece.images, :leading])
        history = [
            *[guided.image.new_zeros(1, 2)] * (plan.schedule.iterations - 1),
            _progress(guided, len(guided.image)),
        ]
        states = [guided._replace(observation=observation, penalty=penalty)]
        return SolvedPiece(piece, guided.image.transpose(0, 1), states, history)
    prior = JointPrior(plan.prior, plan.schedule.least_chroma_share) if source.in_color else plan.prior
    for state in plan.infer(source.observe(piece), prior, plan.schedule):
        if diagnose:
            history.append(_progress(state, leading))
    planes, states = source.cautious(piece, state, plan.schedule.oversmoothing), [state]
    planes = planes.reshape(-1, leading, *planes.shape[2:])
    if source.planes.color_space:
        if source.planes.solves_chroma or chroma_posterior:
            # Samples and guides need it on luma's grid.
            may_halve = not (chroma_posterior or plan.guidance)
            is_coarse = may_halve and source.has_coarse_chroma(plan.schedule.halves_jpeg_chroma)
            luma = _coarser(state, 2) if is_coarse else state
            schedule = plan.schedule.for_chroma()
            states.append(solve_chroma(source.observe(piece, luma), luma, plan._replace(schedule=schedule)))
        if source.planes.solves_chroma:
            chroma = states[1].image.reshape(-1, 2, *luma.image.shape[2:])
            chroma = chroma if luma is state else interpolate(chroma, place_kernel("box", 2), source.boundary)
        else:
            chroma = _interpolated_chroma(source, plan, piece, state)
        planes = torch.cat([planes, chroma], 1)
    if plan.guidance and not guided:
        planes = plan.guidance.corrected(source, piece, planes, states, plan.prior, plan.schedule)
    return SolvedPiece(piece, guided.image.transpose(0, 1) if guided else planes, states, history)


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
