"""How an image continues past its edge, and the adjoint of that continuation."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from ..utils.devices import constant

Positions = TypeVar("Positions", Tensor, NDArray[np.int64])

# With "open" the solver assumes nothing, and solves for the pixels outside too. Operators treat it as "symmetric".
BOUNDARIES = ("symmetric", "replicate", "circular", "open")


def source_index(position: Positions, size: int, boundary: str) -> Positions:
    """Map integer positions, however far outside ``range(size)``, to the pixels that they repeat."""
    if boundary == "circular":
        return position % size
    if boundary == "replicate":
        return position.clip(0, size - 1)
    position = position % (2 * size)
    return position + (position >= size) * (2 * size - 1 - 2 * position)


@lru_cache(maxsize=256)
def repeated_pixels(first: int, last: int, size: int, boundary: str) -> NDArray[np.int64]:
    """`source_index` of ``range(first, last)``. It is worked out on the host, to spare a GPU the launches."""
    return source_index(np.arange(first, last), size, boundary)


def _margins(size: int, before: int, after: int, boundary: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """The pixels that the two margins of an axis repeat."""
    first, last = (repeated_pixels(*ends, size, boundary) for ends in ((-before, 0), (size, size + after)))
    return constant(first, torch.int64, device), constant(last, torch.int64, device)


def margin_lines(boundary: str) -> list[tuple[int, int, int]]:
    """For each line of a one-pixel margin: its axis, its place, and the place of the line that it repeats."""
    repeated = (-2, 1) if boundary == "circular" else (1, -2)
    return [(dim, outside, inside) for dim in (-2, -1) for outside, inside in zip((0, -1), repeated, strict=True)]


def extend(x: Tensor, rows: tuple[int, int], columns: tuple[int, int], boundary: str) -> Tensor:
    """Add ``(before, after)`` pixels to the last two axes. Margins may be wider than the image."""
    repeats_edges = boundary != "circular" and max(*rows, *columns) == 1
    if repeats_edges and x.is_cpu and x.is_floating_point() and x.numel():  # A GPU's gradient would be random.
        padded = F.pad(x.reshape(-1, *x.shape[-2:]), (*columns, *rows), "replicate")
        return padded.view(*x.shape[:-2], *padded.shape[1:])
    for dim, (before, after) in ((-2, rows), (-1, columns)):
        if (before or after) and not x.is_cpu:  # One launch in place of three. A CPU is quicker at copying a block.
            places = repeated_pixels(-before, x.shape[dim] + after, x.shape[dim], boundary)
            x = x.index_select(dim, constant(places, torch.int64, x.device))
        elif before or after:
            first, last = _margins(x.shape[dim], before, after, boundary, x.device)
            x = torch.cat([x.index_select(dim, first), x, x.index_select(dim, last)], dim)
    return x


def fold(x: Tensor, rows: tuple[int, int], columns: tuple[int, int], boundary: str) -> Tensor:
    """The adjoint of `extend`: add each margin pixel to the pixel that it repeats."""
    for dim, (before, after) in ((-1, columns), (-2, rows)):
        if before or after:
            size = x.shape[dim] - before - after
            first, last = _margins(size, before, after, boundary, x.device)
            head, body, tail = x.split([before, size, after], dim)
            x = body.index_add(dim, first, head).index_add_(dim, last, tail)
    return x


def middle(image: Tensor, size: Sequence[int], step: int = 1) -> Tensor:
    """A view of the central ``size`` pixels, or of as many as there are. It starts at a multiple of ``step``."""
    top, left = (max(side - kept, 0) // 2 // step * step for side, kept in zip(image.shape[-2:], size, strict=True))
    return image[..., top : top + size[0], left : left + size[1]]
