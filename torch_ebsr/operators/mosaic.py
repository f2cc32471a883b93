"""Bayer mosaics, in which each pixel has only one of the three colours."""

import numpy as np
import torch
from torch import Tensor

from ..utils.devices import constant

#: Each names the colours of the first two pixels of the first row, and then of the second.
MOSAICS = ("RGGB", "BGGR", "GRBG", "GBRG")


def mosaic_mask(pattern: str, like: Tensor) -> Tensor:
    """``(3, h, w)``: where each colour is measured, in images with the size of ``like``."""
    is_measured = np.array(list(pattern)).reshape(2, 2) == np.array(list("RGB"))[:, None, None]
    block = constant(is_measured, torch.bool, like.device)
    height, width = like.shape[-2:]
    return block.repeat(1, (height + 1) // 2, (width + 1) // 2)[:, :height, :width]


def mosaicked(images: Tensor, pattern: str) -> Tensor:
    """The raw values ``(..., 1, h, w)`` of RGB images."""
    if images.shape[-3] != 3:
        raise ValueError(f"a mosaic is made from RGB images, but these have {images.shape[-3]} channels")
    return images.where(mosaic_mask(pattern, images), 0).sum(-3, keepdim=True)
