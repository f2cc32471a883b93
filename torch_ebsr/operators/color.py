"""The split of RGB into luma and two chroma planes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .kernels import Array, as_tensor


class ColorSpace(NamedTuple):
    """Luma with the given shares of red and blue, and chroma along ``R − B`` and ``R + B − 2G``.

    Both directions work on differences from green, so that grey stays exactly grey.
    """

    red: float
    blue: float

    @property
    def noise_gains(self) -> tuple[float, float, float]:
        """The noise in each plane when R, G and B have independent noise of 1."""
        return math.hypot(self.red, 1 - self.red - self.blue, self.blue), 3**-0.5, 3**-0.5

    def split(self, rgb: Tensor) -> Tensor:
        """``(..., 3, H, W)`` RGB to luma and chroma."""
        red, green, blue = rgb.unbind(-3)
        red, blue = red - green, blue - green
        luma = green.add(red, alpha=self.red).add(blue, alpha=self.blue)
        return torch.stack([luma, (red - blue) / 6**0.5, (red + blue) / 18**0.5], -3)

    def merge(self, planes: Tensor) -> Tensor:
        """The inverse of `split`."""
        luma, first, second = planes.unbind(-3)
        second = second * 4.5**0.5
        red, blue = second.add(first, alpha=1.5**0.5), second.sub(first, alpha=1.5**0.5)
        green = luma.sub(red, alpha=self.red).sub(blue, alpha=self.blue)
        return torch.stack([green + red, green, green + blue], -3)


class YCbCr:
    """JPEG's planes: BT.601 luma, and the scaled differences of blue and red from it."""

    noise_gains = (0.669, 0.623, 0.657)

    def split(self, rgb: Tensor) -> Tensor:
        """``(..., 3, H, W)`` RGB to Y, Cb and Cr."""
        red, green, blue = rgb.unbind(-3)
        luma = green + 0.299 * (red - green) + 0.114 * (blue - green)
        return torch.stack([luma, (blue - luma) / 1.772, (red - luma) / 1.402], -3)

    def merge(self, planes: Tensor) -> Tensor:
        """The inverse of `split`."""
        luma, blue, red = planes.unbind(-3)
        blue, red = 1.772 * blue, 1.402 * red
        return torch.stack([luma + red, luma - (0.299 * red + 0.114 * blue) / 0.587, luma + blue], -3)


Colors = ColorSpace | YCbCr
YCBCR = YCbCr()
# "luma" has the BT.601 luma that benchmarks score. "all" has orthogonal axes, which keep the planes' noise independent.
COLOR_SPACES = {"luma": ColorSpace(0.299, 0.114), "all": ColorSpace(1 / 3, 1 / 3)}
#: The orthogonal axes as matrices, from the channels to luma and chroma and back.
TO_PLANES = np.array([[1, 1, 1], [1.5**0.5, 0, -(1.5**0.5)], [0.5**0.5, -(2**0.5), 0.5**0.5]]) / 3
FROM_PLANES = 3 * TO_PLANES.T


def mixed(planes: Tensor, matrix: Array) -> Tensor:
    """A 3×3 matrix times each three consecutive entries of the first axis."""
    return (as_tensor(matrix, planes) @ planes.reshape(len(planes) // 3, 3, -1)).view(planes.shape)
