"""Bicubic interpolation on the grid that a kernel defines."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .boundary import extend
from .kernels import Array, Taps, as_tensor, cubic


@lru_cache(maxsize=8)
def _neighbours(taps: Taps) -> tuple[int, int, Array, Array]:
    """The first and last input pixel that one pixel's block reads, with distances and weights by kernel and axis."""
    # Negative lobes can put a centroid outside the kernel.
    reach = max(taps.weights.shape[1:])
    positions = (np.arange(taps.scale) - taps.centroids.round(12).clip(-reach, reach)[..., None]) / taps.scale
    first, last = int(positions.min() // 1) - 1, int(positions.max() // 1) + 2
    distances = positions[..., None] - np.arange(first, last + 1)
    return first, last, distances, cubic(distances)


def interpolate(y: Tensor, taps: Taps, boundary: str = "symmetric") -> Tensor:
    """Enlarge ``(N, C, h, w)`` by ``taps.scale``, taking each input pixel to lie at its kernel's centroid.

    For a centred, symmetric kernel and the symmetric boundary this is MATLAB's ``imresize``.
    """
    # The cache must keep no graph alive.
    first, last, distances, cubics = (_neighbours if taps.tracked is None else _neighbours.__wrapped__)(taps)
    weights = as_tensor(cubics, y)
    if taps.tracked is not None:  # The weights follow the centroid, to first order.
        profiles = (taps.tracked.sum(2), taps.tracked.sum(1))
        moments = torch.stack([part @ as_tensor(np.arange(part.shape[1]), part) for part in profiles], 1).to(y)
        after, before = (cubic(distances - step / taps.scale) for step in (1e-6, -1e-6))
        weights = weights + as_tensor((after - before) / 2e-6, y) * (moments - moments.detach())[..., None, None]
    for axis in (1, 0):  # Each pass transposes the image, and enlarges it downwards.
        padded = extend(y.mT, (max(-first, 0), max(last, 0)), (0, 0), boundary)
        windows = padded.unfold(2, last + 1 - first, 1).narrow(2, max(first, 0), y.shape[3])
        y = (weights[:, axis, None, None] @ windows.mT).flatten(2, 3)
    return y
