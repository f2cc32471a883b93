"""A preconditioner ``Gᵀ G ≈ W⁻¹``, where each row of ``G`` weighs a pixel and the four neighbours that precede it.

This is the factored sparse approximate inverse of Kolotilina and Yeremin (1993). Each row comes from the 5×5 block of
``W`` that couples its pixels. Unlike the diagonal, it sees that γ ties pixels along an edge and frees them across it,
and that a wide kernel binds low frequencies far more than high ones.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.kernels import Array, as_tensor
from ..operators.penalty import OFFSETS, STRIP_PIXELS
from ..utils.tensors import joined

#: A row's pixels, in raster order. The last is its own.
PATTERN = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 0))
#: Five pixels see little of a wide kernel's reach, so the data's part of each block counts this many times.
DATA_WEIGHT = 2.0
#: A block's diagonal, once it is scaled to 1, is raised to this. That keeps its pivots positive in float32.
DIAGONAL = 1.001

# For each two pixels of the pattern, the earlier one and the offset to the later.
_PAIRS = [(min(p, q), tuple(np.subtract(max(p, q), min(p, q)).tolist())) for p in PATTERN for q in PATTERN]


def _factor(planes: Tensor, diagonal: Tensor, data_diagonal: Tensor, correlations: Array) -> Tensor:
    """``G`` as ``(5, N, 1, H, W)``. It is zero for neighbours outside the image."""
    count, _, height, width = diagonal.shape
    pairs = DATA_WEIGHT * correlations.T[[OFFSETS.index(offset) for _, offset in _PAIRS]]
    data = as_tensor(pairs, diagonal).view(5, 5, -1, 1, 1, 1)
    inverse = diagonal.addcmul(data_diagonal, data[0, 0]).reciprocal_()
    roots = F.pad(torch.stack([inverse, inverse * data_diagonal]).sqrt_(), (1, 1, 1, 1))
    step = 1 + STRIP_PIXELS // (count * width) if diagonal.is_cpu else height
    lines = [slice(top, top + step + 2) for top in range(0, height, step)]
    return joined([_factor_strip(planes[..., rows, :], roots[..., rows, :], data) for rows in lines], 3)


def _factor_strip(planes: Tensor, roots: Tensor, data: Tensor) -> Tensor:
    """The rows of ``G`` for the pixels inside the one-pixel frame of ``planes`` and ``roots``."""
    height, width = roots.shape[3] - 2, roots.shape[4] - 2

    def at(framed: Tensor, pixel: tuple[int, int]) -> Tensor:
        return framed[..., 1 + pixel[0] : 1 + pixel[0] + height, 1 + pixel[1] : 1 + pixel[1] + width]

    scales, shares = torch.stack([at(roots, pixel) for pixel in PATTERN], 1)
    blocks = torch.stack([at(planes[OFFSETS.index(offset)], pixel) for pixel, offset in _PAIRS]).unflatten(0, (5, 5))
    blocks.mul_(scales).mul_(scales[:, None]).addcmul_(data * shares, shares[:, None])
    blocks.diagonal().fill_(DIAGONAL)
    # Gaussian elimination leaves its ratios below the diagonal, and the last row becomes that of the inverse factor.
    for pivot in range(4):
        ratios = blocks[pivot + 1 :, pivot].div_(blocks[pivot, pivot])
        blocks[pivot + 1 :, pivot + 1 :].addcmul_(ratios[:, None], blocks[pivot, pivot + 1 :], value=-1)
    row = blocks[4]
    for pivot in (3, 2, 1):
        row[:pivot].addcmul_(blocks[pivot, :pivot], row[pivot], value=-1)
    scales.mul_(row[4].clamp_min_(DIAGONAL - 1).rsqrt_())
    scales[:4].mul_(row[:4]).neg_()
    return scales


class Factored:
    """Applies ``Gᵀ G`` in passes that suit a CPU. In a flat plane, each neighbour lies a fixed distance back.

    ``planes`` and ``diagonal`` are those of a `Stencil`, and ``correlations`` are the `Operator`'s.
    """

    def __init__(self, planes: Tensor, diagonal: Tensor, data_diagonal: Tensor, correlations: Array) -> None:
        self.factor = _factor(planes, diagonal, data_diagonal, correlations).flatten(3)
        self.width = diagonal.shape[3]
        self.distances = [-down * self.width - right for down, right in PATTERN]

    def __call__(self, residual: Tensor, target: Tensor) -> None:
        residual, target, (*others, own) = residual.flatten(2), target.flatten(2), self.factor
        halfway, count = residual * own, own.shape[2]
        neighbours = [
            (part[..., back:], back) for part, back in zip(others, self.distances, strict=False) if back < count
        ]
        for weights, back in neighbours:
            halfway[..., back:].addcmul_(weights, residual[..., : count - back])
        torch.mul(halfway, own, out=target)
        for weights, back in neighbours:
            target[..., : count - back].addcmul_(weights, halfway[..., back:])


class MultipliedOut(Factored):
    """Applies ``Gᵀ G`` as one 3×5 stencil, in two launches. It reads ``width + 2`` zeros around each plane."""

    def __init__(self, planes: Tensor, diagonal: Tensor, data_diagonal: Tensor, correlations: Array) -> None:
        super().__init__(planes, diagonal, data_diagonal, correlations)
        count = self.factor.shape[3]
        # A row's weights as a block of 2×3 pixels, with zeros beyond the image's last row.
        rows = F.pad(self.factor, (0, self.width + 1, 0, 0, 0, 0, 0, 1)).unflatten(0, (2, 3))
        self.stencil = diagonal.new_zeros(3, 5, *self.factor.shape[1:])
        for (down, right), back in zip(PATTERN, self.distances, strict=True):
            seen = rows[..., back : back + count]
            self.stencil[-down : 2 - down, 1 - right : 4 - right].addcmul_(seen, seen[1 + down, 1 + right])

    def __call__(self, residual: Tensor, target: Tensor) -> None:
        flat = residual.flatten(2)
        strides, first = (self.width, 1, *flat.stride()[:2], 1), int(flat.storage_offset()) - self.width - 2
        torch.sum(self.stencil * flat.as_strided((3, 5, *flat.shape), strides, first), (0, 1), out=target.flatten(2))
