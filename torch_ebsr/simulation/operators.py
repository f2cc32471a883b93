"""Random linear operators that are no blurs. Each takes the shape ``(C, H, H)`` of an image and a source of chance."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..operators import BlurDecimate, LinearOperator
from ..operators.kernels import place_kernel
from ..operators.linear import fourier_sampling
from .kernels import random_kernel

Shape = tuple[int, int, int]
# The side of the blocks of compressed sensing, and the lowest frequencies that a scan always holds.
BLOCK, CENTRAL_LINES = 8, 3


def block_sensing(shape: Shape, random: Generator) -> LinearOperator:
    """Some orthogonal random projections of each block. The side must be a multiple of `BLOCK`."""
    rows = np.linalg.qr(random.standard_normal((BLOCK**2, int(random.uniform(0.1, 0.6) * BLOCK**2))))[0]
    weight = torch.tensor(rows.T).view(-1, 1, BLOCK, BLOCK).repeat(shape[0], 1, 1, 1)
    return LinearOperator(
        lambda x: F.conv2d(x, weight.to(x), stride=BLOCK, groups=shape[0]),
        lambda y: F.conv_transpose2d(y, weight.to(y), stride=BLOCK, groups=shape[0]),
        shape,
    )


def fourier_lines(shape: Shape, random: Generator) -> LinearOperator:
    """Some rows or columns of the spectrum, as a quick MRI scan takes them."""
    frequencies = np.abs(np.fft.fftfreq(shape[1], 1 / shape[1]))
    lines = torch.tensor((frequencies <= CENTRAL_LINES) | (random.random(shape[1]) < random.uniform(0.1, 0.5)))
    return fourier_sampling(lines if random.random() < 0.5 else lines[:, None], shape)


def varying_blur(shape: Shape, random: Generator) -> LinearOperator:
    """One kernel turns into another from left to right, at scale 1 or 2."""
    scale = int(random.integers(1, 3))
    left, right = (BlurDecimate(place_kernel(random_kernel(scale, random, 0), scale)) for _ in range(2))

    def share(like: Tensor) -> Tensor:
        return torch.linspace(0, 1, shape[2] // scale).to(like)

    return LinearOperator(
        lambda x: left(x).lerp(right(x), share(x)),
        lambda y: left.adjoint((1 - share(y)) * y) + right.adjoint(share(y) * y),
        shape,
    )


#: How often training draws each.
OPERATORS: dict[Callable[[Shape, Generator], LinearOperator], float] = {
    block_sensing: 0.35,
    fourier_lines: 0.4,
    varying_blur: 0.25,
}
