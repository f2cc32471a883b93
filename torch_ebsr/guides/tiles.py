"""Running a network on a large image in overlapping tiles, so that its memory stays bounded."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor

# Input pixels that a tile reads beyond each cut. The outer half is context alone, and the tiles blend across the rest.
OVERLAP = 16


def _spans(size: int, side: int) -> list[tuple[int, int]]:
    count = math.ceil(size / side)
    cuts = [size * part // count for part in range(count + 1)]
    return [(max(first - OVERLAP, 0), min(last + OVERLAP, size)) for first, last in pairwise(cuts)]


def _ramp(start: int, stop: int, size: int, scale: int, like: Tensor) -> Tensor:
    """A tile's weight along one axis, which falls towards each end that is not the image's own."""
    position = (torch.arange(scale * start, scale * stop).to(like) + 0.5) / scale
    distance = (position - (start or -math.inf)).minimum((stop if stop < size else math.inf) - position)
    return (distance / OVERLAP - 0.5).clamp(1e-6, 1)


def in_tiles(run: Callable[[Tensor], Tensor], images: Tensor, scale: int, side: int) -> Tensor:
    """``run``, which enlarges by ``scale``, on tiles of ``(N, C, h, w)`` that keep at most ``side`` pixels a side."""
    height, width = images.shape[2:]
    if not side or height * width <= (side + 2 * OVERLAP) ** 2:
        return run(images)
    total = images.new_zeros(*images.shape[:2], scale * height, scale * width)
    weights = torch.zeros_like(total[0, 0])
    for (top, bottom), (left, right) in product(_spans(height, side), _spans(width, side)):
        weight = _ramp(top, bottom, height, scale, images).outer(_ramp(left, right, width, scale, images))
        place = (..., slice(scale * top, scale * bottom), slice(scale * left, scale * right))
        total[place] += weight * run(images[..., top:bottom, left:right])
        weights[place] += weight
    return total.div_(weights)
