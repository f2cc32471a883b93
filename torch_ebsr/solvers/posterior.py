"""Draws from the posterior and their standard deviation, piece by piece."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..inference.sampling import Gaussian
from ..inference.spread import spread_factor, spread_features
from ..inference.tiling import Piece
from .method import Method
from .path import SolvedPiece, solve_pieces
from .problem import Problem

# White noise is made in blocks of this many input pixels a side, each seeded by its place in the image.
# Tiles therefore see the same noise where they overlap, and their draws join without a seam.
BLOCK = 48
# Values that are drawn in one solve, where one draw of the batch has fewer.
SAMPLED_AT_ONCE = 2**19
# The same for `std`, whose draws are seeded one by one, so that this does not change its result.
STD_AT_ONCE = 2**20

Noise = tuple[Tensor, Tensor]


def _white_noise(piece: Piece, key: Sequence[int], shape: Sequence[int]) -> NDArray[np.float32]:
    """``(*shape, h, w)`` for the pixels that ``piece`` reads."""
    spans = (piece.rows, piece.columns)
    sides = [min(BLOCK, span.size) for span in spans]
    blocks, places = [], []
    for span, side in zip(spans, sides, strict=True):
        used, rank = np.unique(span.pixels() // BLOCK, return_inverse=True)
        blocks.append(used.tolist())
        places.append(rank * side + span.pixels() % BLOCK)
    field = np.empty((*shape, len(blocks[0]), sides[0], len(blocks[1]), sides[1]), np.float32)
    for (i, row), (j, column) in product(*map(enumerate, blocks)):
        field[..., i, :, j, :] = np.random.default_rng([*key, row, column]).standard_normal(
            (*shape, *sides), np.float32
        )
    return field.reshape(*shape, len(blocks[0]) * sides[0], -1).take(places[0], -2).take(places[1], -1)


def _fields(piece: Piece, keys: Sequence[Sequence[int]], part: int, shape: Sequence[int], filters: int) -> Noise:
    """The noise of the data, ``(keys, *shape, h, w)``, and of the filters, ``(keys, *shape, L, H, W)``.

    NumPy lets go of the interpreter, so torch's number of threads share the work.
    """
    scale, size = piece.scale, [len(span.pixels()) for span in (piece.rows, piece.columns)]
    data = np.empty((len(keys), *shape, *size), np.float32)
    responses = np.empty((len(keys), *shape, filters, scale * size[0], scale * size[1]), np.float32)

    def fill(index: int) -> None:
        white = _white_noise(piece, (*keys[index], part), (*shape, 1 + filters * scale**2))
        data[index] = white[..., 0, :, :]
        for phase, (row, column) in enumerate(np.ndindex(scale, scale)):
            responses[index, ..., row::scale, column::scale] = white[..., 1 + phase :: scale**2, :, :]

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(fill, range(len(keys))))
    return torch.from_numpy(data), torch.from_numpy(responses)


def _draw(
    posteriors: Sequence[Gaussian], images: int, noise: Callable[[int, int], Noise], quick: bool = False
) -> Tensor:
    """``noise(part, planes)`` gives each posterior's, with the leading axes ``(images, planes, draws)``."""
    parts = []
    for part, posterior in enumerate(posteriors):
        planes = len(posterior.variances) // images
        data, responses = (white.to(posterior.variances).flatten(0, 1) for white in noise(part, planes))
        parts.append(posterior.draw(data, responses, quick=quick).image.unflatten(0, (images, planes)))
    return torch.cat(parts, 1).transpose(1, 2)


def deviations(piece: Piece, posteriors: Sequence[Gaussian], keys: Sequence[Sequence[int]], draws: int) -> Tensor:
    """Zero-mean draws ``(images, draws, planes, H, W)``. ``keys`` seeds each image's noise."""
    filters = len(posteriors[0].filters)
    return _draw(posteriors, len(keys), lambda part, planes: _fields(piece, keys, part, (planes, draws), filters))


def _shared_deviations(
    piece: Piece, posteriors: Sequence[Gaussian], keys: Sequence[Sequence[int]], images: int
) -> Tensor:
    """As `deviations`, but quick. ``keys`` seeds each draw, and the images share their noise."""

    def noise(part: int, planes: int) -> Noise:
        fields = _fields(piece, keys, part, (planes,), len(posteriors[0].filters))
        data, responses = (field.transpose(0, 1).expand(images, *[-1] * field.ndim) for field in fields)
        return data, responses

    return _draw(posteriors, images, noise, quick=True)


def _calibration(problem: Problem, method: Method, solved: SolvedPiece) -> Tensor:
    """The factor on the deviations of a piece's leading planes. Chroma shares luma's."""
    state, prior = solved.states[0], method.prior
    taps = state.observation.backend.taps
    features = spread_features(taps, method.boundary, state.noise_std, prior.filters, state.variances, state.image)
    return spread_factor(features, prior.calibration).view(solved.planes[:, : problem.leading].shape)


def samples(
    problem: Problem, method: Method, dtype: torch.dtype, keys: Sequence[Sequence[int]], count: int, calibrated: bool
) -> Tensor:
    """``(N, count, C, H, W)`` draws in the input's units. ``keys`` seeds each image's."""
    result = problem.canvas(dtype, count)
    at_once = max(1, SAMPLED_AT_ONCE * count // max(result.numel(), 1))
    for solved in solve_pieces(problem, method, chroma_posterior=True):
        piece, posteriors = solved.piece, solved.posteriors(method.prior.filters)
        factor = _calibration(problem, method, solved) if calibrated else 1
        for first in range(0, count, at_once):
            seeds = [(*key, first) for key in keys[piece.images]]
            spread = deviations(piece, posteriors, seeds, min(at_once, count - first)).transpose(0, 1)
            draws = problem.restore(solved.planes + factor * spread, piece.images, dtype)
            piece.write(result[:, first : first + at_once], draws.transpose(0, 1))
    return result


def std(problem: Problem, method: Method, dtype: torch.dtype, count: int, calibrated: bool) -> Tensor:
    """``(N, C, H, W)``: the standard deviation of ``count`` draws with a fixed seed, in the input's units."""
    result = problem.canvas(dtype)
    for solved in solve_pieces(problem, method, chroma_posterior=True):
        piece, posteriors = solved.piece, solved.posteriors(method.prior.filters)
        total = torch.zeros_like(solved.planes)
        at_once = max(1, STD_AT_ONCE // total.numel())
        for first in range(0, count, at_once):
            seeds = [(draw,) for draw in range(first, min(first + at_once, count))]
            total += problem.channels(_shared_deviations(piece, posteriors, seeds, len(total))).square().sum(1)
        piece.write(result, (total / count).sqrt() * (_calibration(problem, method, solved) if calibrated else 1))
    return result
