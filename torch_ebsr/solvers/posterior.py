"""Draws from the posterior and their standard deviation, piece by piece."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..degradation.sources.frame import Pixels, Source
from ..inference.sampling import draw
from ..inference.spread import spread_factor, spread_features
from ..inference.tiling import Piece
from ..operators.kernels import as_tensor
from .pieces import Plan, SolvedPiece, solved_pieces

# White noise is made in blocks of this many input pixels a side, each seeded by its place in the image.
# Tiles therefore see the same noise where they overlap, and their draws join without a seam.
BLOCK = 48
# Values that are drawn in one solve, where one draw of the batch has fewer.
SAMPLED_AT_ONCE = 2**19
# The same for `drawn_std`, whose draws are seeded one by one, so that this does not change its result.
STD_AT_ONCE = 2**20


def _white_noise(piece: Piece, pixels: Pixels, key: Sequence[int], shape: Sequence[int]) -> NDArray[np.float32]:
    """``(*shape, h, w)`` for some rows and columns of the input."""
    spans = zip((piece.rows, piece.columns), pixels, strict=True)
    sides = [min(BLOCK, max(span.size, int(along.max()) + 1)) for span, along in spans]
    blocks, places = [], []
    for along, side in zip(pixels, sides, strict=True):
        used, rank = np.unique(along // BLOCK, return_inverse=True)
        blocks.append(used.tolist())
        places.append(rank * side + along % BLOCK)
    field = np.empty((*shape, len(blocks[0]), sides[0], len(blocks[1]), sides[1]), np.float32)
    for (i, row), (j, column) in product(*map(enumerate, blocks)):
        random = np.random.default_rng([*key, row, column])
        field[..., i, :, j, :] = random.standard_normal((*shape, *sides), np.float32)
    return field.reshape(*shape, len(blocks[0]) * sides[0], -1).take(places[0], -2).take(places[1], -1)


def _fields(
    piece: Piece, keys: Sequence[Sequence[int]], part: int, shape: Sequence[int], filters: int, frames: Sequence[Pixels]
) -> Sequence[Tensor]:
    """The noise of the data, ``(keys, *shape, h, w)``, and of the filters, ``(keys, *shape, L, H, W)``.

    NumPy lets go of the interpreter, so torch's number of threads share the work.
    """
    scale, own = piece.scale, (piece.rows.pixels(), piece.columns.pixels())
    responses = np.empty((len(keys), *shape, filters, scale * len(own[0]), scale * len(own[1])), np.float32)

    def fill(index: int) -> NDArray[np.float32]:
        white = _white_noise(piece, own, (*keys[index], part), (*shape, 1 + filters * scale**2))
        for phase, (row, column) in enumerate(np.ndindex(scale, scale)):
            responses[index, ..., row::scale, column::scale] = white[..., 1 + phase :: scale**2, :, :]
        each = [_white_noise(piece, pixels, (*keys[index], part, n + 1), shape) for n, pixels in enumerate(frames)]
        return np.concatenate(each or [white[..., 0, :, :]], -2)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        data = np.stack(list(pool.map(fill, range(len(keys)))))
    return torch.from_numpy(data), torch.from_numpy(responses)


def _deviations(
    solved: SolvedPiece, frames: Sequence[Pixels], keys: Sequence[Sequence[int]], draws: int | None = None
) -> Tensor:
    """Zero-mean draws ``(images, draws, planes, H, W)``. ``keys`` seeds each image's noise.

    Without a number of ``draws``, each key seeds one quick draw, whose noise the images share.
    """
    images, filters, parts = len(solved.planes), len(solved.states[0].penalty.filters), []
    for part, posterior in enumerate(solved.states):
        planes = len(posterior.image) // images
        fields = _fields(solved.piece, keys, part, (planes, draws) if draws else (planes,), filters, frames)
        if not draws:
            fields = [field.transpose(0, 1).expand(images, *[-1] * field.ndim) for field in fields]
        data, responses = (white.to(posterior.image).flatten(0, 1) for white in fields)
        del fields
        found = draw(posterior.observation.without_data(), posterior.penalty, data, responses, quick=not draws)
        parts.append(found.image.unflatten(0, (images, planes)))
    return torch.cat(parts, 1).transpose(1, 2)


def _calibration(source: Source, plan: Plan, solved: SolvedPiece) -> Tensor:
    """The factor on the deviations of a piece's leading planes. Chroma shares luma's."""
    image, observation, penalty, *_ = solved.states[0]
    features, calibration = spread_features(observation, penalty, image), plan.prior.calibration
    if observation.stabilised_image(image)[1] is not None:
        calibration = as_tensor([(0,) * (6 - len(row)) + row for row in plan.prior.photon_calibration], features)
    return spread_factor(features, calibration).view(solved.planes[:, : source.planes.leading].shape)


def drawn(
    source: Source, plan: Plan, dtype: torch.dtype, keys: Sequence[Sequence[int]], count: int, calibrated: bool
) -> Tensor:
    """``(N, count, C, H, W)`` draws in the input's units. ``keys`` seeds each image's."""
    result = source.planes.canvas(source.taps.scale, dtype, count)
    at_once = max(1, SAMPLED_AT_ONCE * count // max(result.numel(), 1))
    for solved in solved_pieces(source, plan, chroma_posterior=True):
        piece = solved.piece
        factor, frames = _calibration(source, plan, solved) if calibrated else 1, source.frame_pixels(piece)
        for first in range(0, count, at_once):
            seeds = [(*key, first) for key in keys[piece.images]]
            spread = _deviations(solved, frames, seeds, min(at_once, count - first)).transpose(0, 1)
            draws = source.planes.restore(solved.planes + factor * spread, piece.images, dtype)
            piece.write(result[:, first : first + at_once], draws.transpose(0, 1))
    return result


def drawn_std(source: Source, plan: Plan, dtype: torch.dtype, count: int, calibrated: bool) -> Tensor:
    """``(N, C, H, W)``: the standard deviation of ``count`` draws with a fixed seed, in the input's units."""
    result = source.planes.canvas(source.taps.scale, dtype)
    for solved in solved_pieces(source, plan, chroma_posterior=True):
        piece = solved.piece
        total, frames = torch.zeros_like(solved.planes), source.frame_pixels(piece)
        at_once = max(1, STD_AT_ONCE // total.numel())
        for first in range(0, count, at_once):
            seeds = [(seed,) for seed in range(first, min(first + at_once, count))]
            spread = _deviations(solved, frames, seeds)
            total += source.planes.channels(spread).square().sum(1)
        piece.write(result, (total / count).sqrt() * (_calibration(source, plan, solved) if calibrated else 1))
    return result
