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
        padded = extend(y, margin if dim == -2 else (0, 0), margin if dim == -1 else (0, 0), boundary)
        # Each input pixel's neighbours are weighed for all of the output pixels in its block at once.
        block = (1, 1, 1, taps.scale) if dim == -1 else (1, 1, taps.scale, 1)
        first, weights = margin[0] + int(shifts[0]), weights.view(len(shifts), -1, *block)
        windows = padded.unsqueeze(dim).unfold(dim - 1, y.shape[dim], 1).transpose(dim - 2, -1)
        (part, weight), *others = zip(windows.unbind(-1)[first:], weights.unbind(), strict=False)
        y = part * weight
        for part, weight in others:
            y.addcmul_(part, weight)
        y = y.flatten(dim - 1, dim)
    return y
