"""Bicubic interpolation on the grid that a kernel defines."""

import numpy as np
from torch import Tensor

from .boundary import extend
from .kernels import Taps, as_tensor, cubic


def interpolate(y: Tensor, taps: Taps, boundary: str = "symmetric") -> Tensor:
    """Enlarge ``(N, C, h, w)`` by ``taps.scale``, taking each input pixel to lie at its kernel's centroid.

    For a centred, symmetric kernel and the symmetric boundary this is MATLAB's ``imresize``.
    """
    # Negative lobes can put a centroid outside the kernel.
    reach = max(taps.weights.shape[1:])
    centroids = taps.centroids.round(12).clip(-reach, reach)
    for dim in (-1, -2):
        position = (np.arange(taps.scale) - centroids[:, dim, None]) / taps.scale
        shifts = np.arange(int(np.floor(position.min())) - 1, int(np.floor(position.max())) + 3)
        weights = as_tensor(cubic(position - shifts[:, None, None]), y)
        if taps.tracked is not None:  # The weights follow the centroid, to first order.
            profile = taps.tracked.sum(2 if dim == -2 else 1)
            moment = (profile @ as_tensor(np.arange(profile.shape[1]), profile)).to(y)[:, None]
            after, before = (cubic(position - shifts[:, None, None] - step / taps.scale) for step in (1e-6, -1e-6))
            weights = weights + as_tensor((after - before) / 2e-6, y) * (moment - moment.detach())
        margin = (max(-int(shifts[0]), 0), max(int(shifts[-1]), 0))
        size = y.shape[dim]
        padded = extend(y, margin if dim == -2 else (0, 0), margin if dim == -1 else (0, 0), boundary)
        # Each input pixel's neighbours are weighed for all of the output pixels in its block at once.
        block = (-1, 1, 1, 1, taps.scale) if dim == -1 else (-1, 1, 1, taps.scale, 1)
        parts = [padded.narrow(dim, margin[0] + int(shift), size).unsqueeze(dim) for shift in shifts]
        y = parts[0] * weights[0].view(block)
        for part, weight in zip(parts[1:], weights[1:], strict=True):
            y.addcmul_(part, weight.view(block))
        y = y.flatten(dim - 1, dim)
    return y
