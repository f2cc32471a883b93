"""From the numbers that were measured or saved to the blur that they stand for."""

from pathlib import Path

import numpy as np

from ...operators.kernels import CORNER_ADVICE, Array, kernel_array, starts_in_the_corner
from ..formats import warn

#: In pixels, without a margin of zeros. It is also the size of the widest shake that is estimated.
WIDEST = 255
# A background matters if it has this share of the weight, and can be told from a blur on this many pixels a side.
_BACKGROUND_SHARE, _LEAST_SIDE = 0.02, 7
# Channels differ by up to this share of the peak through rounding alone.
_ALIKE = 0.03


def _background(kernel: Array) -> float:
    """The level of a border that is flat, where a blur that is cut off would still fall towards the corners."""
    if min(kernel.shape) < _LEAST_SIDE:
        return 0.0
    ends, sides = (np.r_[: side // 8 + 1, -(side // 8 + 1) : 0] for side in kernel.shape)
    middle, centre = ([(side - 1) // 2, side // 2] for side in kernel.shape)
    corners = kernel[np.ix_(ends, sides)]
    level, noise = corners.mean(), corners.std()
    rise = abs(np.r_[kernel[[0, -1]][:, centre], kernel[middle][:, [0, -1]]].mean() - level)
    is_flat = max(2 * rise, 3 * noise / corners.size**0.5) < abs(level) and kernel.max() - level > 6 * max(rise, noise)
    return float(level) if is_flat and abs(level) * kernel.size > _BACKGROUND_SHARE * abs(kernel.sum()) else 0.0


def _blur(kernel: Array, path: Path) -> Array:
    kernel_array(kernel, (1, 1), "center")
    if level := _background(kernel):
        warn(path, f"a background of {level:.4g} is subtracted from the kernel")
    kernel = kernel_array(kernel - level, (1, 1), "center")
    if starts_in_the_corner(kernel):
        raise ValueError(f"{CORNER_ADVICE}. If it is meant so, give it a margin of zeros")
    height, width = (np.ptp(np.flatnonzero(kernel.any(axis))) + 1 for axis in (1, 0))
    if max(height, width) > WIDEST:
        raise ValueError(f"it is {width}×{height}, above the limit of {WIDEST} pixels a side: crop it about its centre")
    return kernel


def as_blur(weights: Array, path: Path) -> Array:
    """Weights from the file ``path`` as a blur: 2-D, or ``(1, C, k, k)`` if they have channels that differ in shape."""
    planes = weights.reshape(-1, *weights.shape[-2:])
    if not planes.any((1, 2)).all():  # One that is drawn in a pure colour is for all colours.
        return _blur(planes.sum(0), path)
    kernels = np.stack([_blur(plane, path) for plane in planes])
    return kernels.mean(0) if np.ptp(kernels, axis=0).max() < _ALIKE * kernels.max() else kernels[None]
