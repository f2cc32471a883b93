"""The kernel of camera shake, found from coarse to fine. Its constants were chosen on held-out training images."""

import math
from statistics import NormalDist

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.kernels import as_tensor
from ...operators.resize import resize
from .shake_level import Level

LEAST_SIDE = 32
MAX_SIZE = 255
# The default size is a tenth of the image's shorter side, within these limits.
DEFAULT_SIZES = (35, 75)
# The region that is read is this many kernels wide, within these limits in pixels.
REGION_KERNELS, REGION_SIDES = 10, (384, 768)
STEP, COARSEST_SIZE = math.sqrt(2), 5
# The price of a gradient in each round at every resolution, and in the rounds that follow at the finest.
PRICES, LAST_PRICES = tuple(np.geomspace(400, 40, 6).tolist()), (20, 14, 10, 7, 5, 4)
# The prices suit this contrast between blocks of 8×8 pixels. An image is scaled to it, by no more than the gain.
CONTRAST, MAX_GAIN = 35.0, 4.0


def kernel_side(shape: tuple[int, ...], size: int | None) -> int:
    """The odd side of the kernel for an image of ``shape``: at most ``size``, and a third of the image."""
    size = size or int(np.clip(min(shape) // 10, *DEFAULT_SIZES))
    return (max(min(size, min(shape) // 3), 1) - 1) // 2 * 2 + 1


def region_side(side: int) -> int:
    """How much of a photograph a kernel of this side needs."""
    return int(np.clip(REGION_KERNELS * side, *REGION_SIDES))


def _with_standard_contrast(image: Tensor) -> Tensor:
    blocks = F.avg_pool2d(image[None], 8)[0]
    contrast = torch.cat([blocks.diff(dim=dim).flatten() for dim in (0, 1)]).pow(4).mean() ** 0.25
    return image * (CONTRAST / contrast).clamp_max(MAX_GAIN)


def _stretched(kernel: Tensor, side: int) -> Tensor:
    """The kernel for the next finer resolution."""
    distance = (np.arange(side)[:, None] - side // 2) / STEP - (np.arange(len(kernel)) - len(kernel) // 2)
    weights = as_tensor(np.maximum(1 - np.abs(distance), 0), kernel)
    kernel = weights @ kernel @ weights.T
    return kernel / kernel.sum()


def _centred(kernel: Tensor) -> Tensor:
    """Move the centroid to the middle pixel. A blurred image cannot say where its kernel lies."""
    offsets = as_tensor(np.arange(len(kernel)) - len(kernel) // 2, kernel)
    down, across = (round(float(kernel.sum(dim) @ offsets)) for dim in (1, 0))
    kernel = F.pad(kernel, (-across, across, -down, down))
    return kernel / kernel.sum()


def estimate_shake(image: Tensor, side: int) -> Tensor:
    """The ``side × side`` kernel that blurred a grey ``(h, w)`` image on the 0–255 scale."""
    image = _with_standard_contrast(image)
    # From the median of a fourth difference, whose taps have a norm of 6. Shake leaves little else in it.
    noise_variance = float(image.diff(2, 0).diff(2, 1).abs().median() / (6 * NormalDist().inv_cdf(0.75))) ** 2
    coarsest = max(math.ceil(math.log(side / COARSEST_SIZE, STEP)), 0)
    kernel = image.new_ones(1, 1)
    for depth in range(coarsest, -1, -1):
        factor = STEP**-depth
        kernel = _stretched(kernel, max(int(side * factor) // 2 * 2 + 1, min(side, COARSEST_SIZE)))
        small = resize(image, (round(factor * image.shape[0]), round(factor * image.shape[1])))
        level = Level(small, len(kernel), noise_variance * factor**2)
        for prices in (PRICES,) if depth else (PRICES, LAST_PRICES):
            for price in prices:
                kernel = level.better_kernel(kernel, level.sharp_edges(kernel, price))
            kernel = _centred(kernel)
    return kernel
