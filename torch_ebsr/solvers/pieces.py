"""The path that every solver's images take: piece by piece through the loop, first luma and then chroma."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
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
from ..operators.resize import resize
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


def _coarser(luma: Iterate, ratio: Fraction) -> Iterate:
    """Solved luma on a grid that is so many times coarser, as a guide for chroma. Above 2, the ratio is whole."""
    variances = luma.penalty.variances
    if ratio == 1 or ratio > 2:
        image, variances = F.avg_pool2d(luma.image, int(ratio)), F.avg_pool2d(variances.log(), int(ratio)).exp_()
    else:  # The geometric mean of the two nearest pixels on each axis, which a CPU finds far sooner than by pooling.
        firsts = [int(place * ratio + (ratio - 1) / 2) for place in range(ratio.denominator)]
        for dim in (2, 3):
            phases = variances.unflatten(dim, (-1, ratio.numerator)).unbind(dim + 1)
            products = [phases[first] * phases[first + 1] for first in firsts]
            variances = torch.stack(products, dim + 1).flatten(dim, dim + 1).sqrt_()
        image = F.interpolate(luma.image, variances.shape[2:], mode="bilinear")
    return luma._replace(image=image, penalty=luma.penalty._replace(variances=variances * float(ratio) ** 2))


def _interpolated_chroma(source: Source, plan: Plan, piece: Piece, luma: Iterate) -> Tensor:
    """The ``(N, 2, H, W)`` chroma where it is not solved."""
    if (stored := source.stored_chroma(piece)) is None:
        assert luma.observation.chroma
        return luma.observation.chroma()
    schedule, small = QUICK_CHROMA._replace(tolerance=plan.schedule.tolerance), _coarser(luma, Fraction(piece.scale))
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
            is_fine, scale = chroma_posterior or plan.guidance, source.chroma_scale(plan.schedule.prefers_coarse_chroma)
            luma = state if is_fine or scale == piece.scale else _coarser(state, Fraction(piece.scale, scale))
            schedule = plan.schedule.for_chroma()
            states.append(solve_chroma(source.observe(piece, luma), luma, plan._replace(schedule=schedule)))
        if source.planes.solves_chroma:
            chroma = states[1].image.reshape(-1, 2, *luma.image.shape[2:])
            chroma = chroma if luma is state else resize(chroma, planes.shape[2:], boundary=source.boundary)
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
