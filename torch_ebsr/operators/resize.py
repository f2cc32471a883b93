"""Resizing by any factor."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..utils.devices import constant
from .boundary import source_index
from .kernels import as_tensor, cubic


def _resize_rows(x: Tensor, count: int, align: str, boundary: str) -> Tensor:
    step = x.shape[-2] / count
    if step == 1:
        return x
    width = max(step, 1)
    centres = step * np.arange(count) + (align == "center") * (step - 1) / 2
    positions = np.floor(centres - 2 * width) + 1 + np.arange(math.ceil(4 * width))[:, None]
    weights = cubic((positions - centres) / width)
    sources = constant(source_index(positions.astype(np.int64), x.shape[-2], boundary), torch.int64, x.device)
    x, result = x.contiguous(), x.new_zeros(*x.shape[:-2], count, x.shape[-1])
    for rows, weight in zip(sources, as_tensor(weights / weights.sum(0), x)[..., None], strict=True):
        result.addcmul_(x.index_select(-2, rows), weight)
    return result


def resize(x: Tensor, size: Sequence[int], align: str = "center", boundary: str = "symmetric") -> Tensor:
    """Resize the last two axes of a float tensor. With the defaults this is MATLAB's ``imresize``.

    ``align="center"`` keeps the image's outline in place, and ``"corner"`` keeps its first pixel in place.
    """
    return _resize_rows(_resize_rows(x, size[0], align, boundary).mT, size[1], align, boundary).mT.contiguous()


def resize_nearest(x: Tensor, size: Sequence[int], align: str = "center") -> Tensor:
    """As `resize`, but by taking the nearest pixel of a tensor of any type."""
    for dim, count in zip((-2, -1), size, strict=True):
        length, index = x.shape[dim], torch.arange(count, device=x.device)
        places = (2 * index * length + (count - 1 if align == "corner" else length)) // (2 * count)
        x = x.index_select(dim, places.clamp_max(length - 1))
    return x
