"""The path that every solver's images take: piece by piece through the loop, first luma and then chroma."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.loop import Iterate
from ..inference.sampling import Gaussian
from ..inference.tiling import Piece
from ..operators.interpolation import interpolate
from ..operators.symmetry import TURNS
from ..priors.turned import TurnedPrior
from .method import Method
from .problem import Problem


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


def _solve_piece(problem: Problem, method: Method, piece: Piece, diagnose: bool, chroma_posterior: bool) -> SolvedPiece:
    observation, history = problem.observe(piece, slice(0, problem.leading), method), []
    for state in method.infer(observation, method.prior, method.stopping, method.iterations):
        if diagnose:
            change = (state.image - state.previous).detach().square().mean((2, 3)).sqrt()
            history.append(torch.cat([state.steps, change], 1).view(-1, problem.leading, 2).amax(1))
    planes, states = state.image.reshape(-1, problem.leading, *state.image.shape[2:]), [state]
    if problem.color_space:
        if problem.solves_chroma or chroma_posterior:
            states.append(
                method.solve_chroma(problem.observe_chroma(piece, state, method), state.image, state.variances)
            )
        if problem.solves_chroma:
            chroma = states[1].image.reshape(-1, 2, *planes.shape[2:])
        else:
            taps = problem.taps.select(piece.images)
            chroma = interpolate(problem.input_chroma(piece, state, method), taps, method.boundary)
        planes = torch.cat([planes, chroma], 1)
    return SolvedPiece(piece, planes, states, history)


def solve_pieces(
    problem: Problem, method: Method, diagnose: bool = False, chroma_posterior: bool = False
) -> Iterator[SolvedPiece]:
    """Solve each piece. ``chroma_posterior`` solves chroma for its variances even where it is interpolated."""
    for piece in problem.pieces(method):
        solved = _solve_piece(problem, method, piece, diagnose, chroma_posterior)
        problem.note(piece, solved.states[0])
        if method.ensemble:
            turned = (method._replace(prior=TurnedPrior(method.prior, turn)) for turn in TURNS[1:])
            total = sum((_solve_piece(problem, other, piece, False, False).planes for other in turned), solved.planes)
            solved = solved._replace(planes=total / len(TURNS))
        yield solved


def mean(problem: Problem, method: Method, dtype: torch.dtype) -> Tensor:
    """The posterior mean ``(N, C, H, W)``, in the input's units."""
    image = problem.canvas(dtype)
    for piece, planes, *_ in solve_pieces(problem, method):
        piece.write(image, problem.restore(planes, piece.images, dtype))
    return image


def diagnosed_mean(problem: Problem, method: Method, dtype: torch.dtype, keep_variances: bool) -> tuple[Tensor, ...]:
    """`mean`, the noise levels, γ, and each iteration's CG steps and change as ``(N, iterations)``."""
    image = problem.canvas(dtype)
    count, _, height, width = image.shape
    filters = len(method.prior.filters) if keep_variances else 0
    variances = problem.planes.new_empty(count, problem.leading, filters, height, width)
    noise = problem.planes.new_empty(count, problem.leading)
    diagnostics = problem.planes.new_zeros(count, method.iterations, 2)
    for piece, planes, (state, *_), history in solve_pieces(problem, method, diagnose=True):
        piece.write(image, problem.restore(planes, piece.images, dtype))
        piece.write(variances, state.variances[:, :filters].unflatten(0, (-1, problem.leading)) * problem.unit**2)
        diagnostics[piece.images] = diagnostics[piece.images].maximum(torch.stack(history, 1))
        noise[piece.images] = state.noise_std.view(-1, problem.leading)
    steps, change = diagnostics.unbind(2)
    return image, problem.noise_std(noise), variances, steps.long(), change * problem.unit
