"""JPEG's linear steps: the DCT of 8×8 blocks, and the subsampling of chroma."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..utils.devices import constant
from .boundary import extend
from .kernels import Taps, as_tensor

BLOCK = 8
_COSINES = np.cos(np.pi / BLOCK * np.arange(BLOCK)[:, None] * (np.arange(BLOCK) + 0.5))
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)
#: ``(64, 64)``: each row is an orthonormal basis block, in the order of a table's entries.
DCT = np.kron(_COSINES, _COSINES)
# Decoders interpolate chroma linearly, so that a pair's mean is (1, 6, 1) / 8 of the stored samples. This undoes that.
_UNDO_INTERPOLATION = math.sqrt(2) * (math.sqrt(8) - 3) ** np.abs(np.arange(-4, 5))

Integers = NDArray[np.int64]


class BlockAxis(NamedTuple):
    """How the pixels along one axis fall into blocks."""

    #: The pixel in each place of each block. A place that has none repeats its nearest neighbour, as encoders do.
    pixels: Integers
    #: The place of each pixel.
    places: Integers

    @classmethod
    def of(cls, positions: Integers, usable: NDArray[np.bool_]) -> "BlockAxis":
        """``positions`` counts each pixel's samples from the start of a block. Only ``usable`` ones fill places."""
        blocks, block = np.unique(positions // BLOCK, return_inverse=True)
        places = BLOCK * block + positions % BLOCK
        candidates = np.flatnonzero(usable) if usable.any() else np.arange(len(places))
        candidates = candidates[np.argsort(places[candidates], kind="stable")]
        nearest = np.interp(np.arange(BLOCK * len(blocks)), places[candidates], np.arange(len(candidates)))
        return cls(candidates[nearest.round().astype(np.int64)], places)

    @classmethod
    def sampled(cls, size: int, offset: int, most: int = 64) -> "BlockAxis":
        """Up to ``most`` whole blocks spread along an axis, or its partial ones if it has none. It has no inverse."""
        starts = np.arange(-offset % BLOCK, size - BLOCK + 1, BLOCK)
        if not len(starts):
            return cls.of(offset + np.arange(size), np.ones(size, bool))
        return cls((starts[:: math.ceil(len(starts) / most), None] + np.arange(BLOCK)).ravel(), np.zeros(0, np.int64))


class BlockTransform:
    """The DCT of each block: ``(N, 1, h, w) -> (N, blocks, 64)``."""

    def __init__(self, rows: BlockAxis, columns: BlockAxis, like: Tensor) -> None:
        self.pixels = [constant(axis.pixels, torch.int64, like.device) for axis in (rows, columns)]
        self.places = [constant(axis.places, torch.int64, like.device) for axis in (rows, columns)]
        self.basis = as_tensor(DCT, like)
        self.shape = (len(rows.pixels) // BLOCK, len(columns.pixels) // BLOCK)

    def __call__(self, planes: Tensor) -> Tensor:
        canvas = planes.index_select(2, self.pixels[0]).index_select(3, self.pixels[1])
        blocks = canvas.view(-1, self.shape[0], BLOCK, self.shape[1], BLOCK).transpose(2, 3)
        return blocks.reshape(len(planes), -1, BLOCK**2) @ self.basis.T

    def spread(self, values: Tensor) -> Tensor:
        """Give each pixel its block's value, from ``(N, blocks, 1)``."""
        grid = values.view(-1, 1, *self.shape)
        return grid.index_select(2, self.places[0] // BLOCK).index_select(3, self.places[1] // BLOCK)

    def inverse(self, coefficients: Tensor) -> Tensor:
        """The pixels that have these coefficients."""
        blocks = (coefficients @ self.basis).view(-1, *self.shape, BLOCK, BLOCK).transpose(2, 3)
        canvas = blocks.reshape(len(blocks), 1, BLOCK * self.shape[0], -1)
        return canvas.index_select(2, self.places[0]).index_select(3, self.places[1])


def stored_samples(decoded: Tensor, subsampling: tuple[int, int], offset: tuple[int, int]) -> Tensor:
    """The subsampled chroma that a decoder enlarged to ``(..., h, w)``, whose first pixel lies at ``offset``."""
    for factor, start in zip(subsampling[::-1], offset[::-1], strict=True):
        decoded = decoded.mT
        if factor > 1:
            margins = (start % factor, -(start + decoded.shape[-2]) % factor)
            decoded = extend(decoded, margins, (0, 0), "replicate").unflatten(-2, (-1, factor)).mean(-2)
        if factor == 2:
            reach = len(_UNDO_INTERPOLATION) // 2
            windows = extend(decoded, (reach, reach), (0, 0), "symmetric").unfold(-2, 2 * reach + 1, 1)
            decoded = as_tensor(_UNDO_INTERPOLATION / _UNDO_INTERPOLATION.sum(), decoded) @ windows.mT
    return decoded


def averaged(taps: Taps, subsampling: tuple[int, int]) -> Taps:
    """The taps that give the mean of the ``subsampling`` input pixels that start at each one."""
    weights, tracked = taps.weights, taps.tracked
    for axis, factor in zip((1, 2), subsampling, strict=True):
        comb = np.zeros((factor - 1) * taps.scale + 1)
        comb[:: taps.scale] = 1 / factor
        if tracked is not None:
            matrix = np.apply_along_axis(np.convolve, 1, np.eye(weights.shape[axis]), comb)
            tracked = (tracked.movedim(axis, -1) @ as_tensor(matrix, tracked)).movedim(-1, axis)
        weights = np.apply_along_axis(np.convolve, axis, weights, comb)
    return replace(taps, weights=weights, tracked=tracked)
