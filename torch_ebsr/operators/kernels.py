"""Blur kernels: the named ones, checks on measured ones, and their place on the pixel grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..utils.devices import constant

ALIGNMENTS = ("center", "corner")
KERNEL_NAMES = "'bicubic', 'box', 'none', 'aliased[:SHARE]' or 'gaussian:SIGMA[:SIZE]'"
MAX_GAUSSIAN_SIZE = 1025
# A kernel has its origin in the corner if moving the corner to the centre leaves less than this of its spread.
_CORNER_SPREAD = 0.7
# In input pixels.
_LEAST_SPREAD = 0.1
CORNER_ADVICE = "the kernel seems to have its origin in the corner, as for an FFT: centre it, as `fftshift` does"

Array = NDArray[np.float64]
KernelLike = str | Tensor | NDArray[Any] | Sequence[Any]


def cubic(distance: Array) -> Array:
    """Keys' cubic with a = -0.5, which MATLAB's ``imresize`` uses."""
    d = np.abs(distance)
    return np.where(d <= 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0.0))


@dataclass(frozen=True, eq=False)
class Taps:
    """Kernels placed on the grid: ``y[i, j] = Σ weights[n, a, b] · x[scale·i + top + a, scale·j + left + b]``.

    ``weights`` holds one kernel for all images or one for each. It stays on the host, where the backends plan with it.
    """

    weights: Array
    top: int
    left: int
    scale: int
    #: ``weights`` as a tensor through which gradients reach the kernels, if they are being trained.
    tracked: Tensor | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def select(self, images: slice | list[int]) -> "Taps":
        """The kernels of some of the images."""
        if len(self) == 1:
            return self
        return replace(
            self, weights=self.weights[images], tracked=None if self.tracked is None else self.tracked[images]
        )

    def repeat(self, planes: int) -> "Taps":
        """The kernels for images that are each split into ``planes`` planes."""
        return self.select(np.arange(len(self)).repeat(planes).tolist())

    def averaged(self, planes: int) -> "Taps":
        """The mean of each ``planes`` consecutive kernels, without gradients."""
        return replace(self, weights=self.weights.reshape(-1, planes, *self.weights.shape[1:]).mean(1), tracked=None)

    def coarser(self, scale: int) -> "Taps":
        """The same blur of an image at a smaller ``scale``, which cubic interpolation first enlarges to this one."""
        matrices, starts = [], []
        for first, length in zip((self.top, self.left), self.weights.shape[1:], strict=True):
            places = (first + np.arange(length) + 0.5) * scale / self.scale - 0.5
            coarse = np.arange(int(places[0] // 1) - 1, int(places[-1] // 1) + 3)
            matrices.append(cubic(places - coarse[:, None]))
            starts.append(int(coarse[0]))
        return Taps(matrices[0] @ self.weights @ matrices[1].T, starts[0], starts[1], scale)

    def squared(self) -> "Taps":
        """The taps of ``A∘A``."""
        return replace(self, weights=self.weights**2, tracked=None if self.tracked is None else self.tracked.square())

    def tensor(self, like: Tensor) -> Tensor:
        """The weights with the dtype and device of ``like``, and with any gradients."""
        return as_tensor(self.weights, like) if self.tracked is None else self.tracked.to(like)

    def energies(self, like: Tensor) -> Tensor:
        """The sum of each kernel's squared weights."""
        return (
            as_tensor((self.weights**2).sum((1, 2)), like)
            if self.tracked is None
            else self.squared().tensor(like).sum((1, 2))
        )

    def kernels(self, align: str) -> Array:
        """The arrays that `place_kernel` turns into these taps."""
        last = self.scale - 1 if align == "center" else 0
        reaches = [(before, after + self.scale - 1 - last) for before, after in self.margins]
        padding = [(max(reach) - reach[0], max(reach) - reach[1]) for reach in reaches]
        return np.pad(self.weights, [(0, 0), *padding])[:, ::-1, ::-1]

    @property
    def margins(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """How far the kernels reach past the image: (above, below), (left, right)."""
        _, height, width = self.weights.shape
        return (-self.top, self.top + height - self.scale), (-self.left, self.left + width - self.scale)

    @property
    def centroids(self) -> Array:
        """Where input pixel (0, 0) lies on the output grid, as (row, column) for each kernel."""
        _, height, width = self.weights.shape
        rows = self.weights.sum(2) @ (self.top + np.arange(height))
        columns = self.weights.sum(1) @ (self.left + np.arange(width))
        return np.stack([rows, columns], 1)

    @cached_property
    def spreads(self) -> Array:
        """Each kernel's larger standard deviation along the two axes, in output pixels."""
        variances = []
        for profiles in (self.weights.sum(2), self.weights.sum(1)):
            places = np.arange(profiles.shape[1])
            variances.append(profiles @ places**2 - (profiles @ places) ** 2)
        return np.sqrt(np.max(variances, 0, initial=0))

    @property
    def spread(self) -> float:
        return float(self.spreads.max())

    @property
    def blurring(self) -> NDArray[np.bool_]:
        """For each kernel, whether it blurs more than a bicubic reduction does, whose spread is zero."""
        return self.spreads > _LEAST_SPREAD * self.scale


def has_gaps(taps: Taps) -> bool:
    """Whether a kernel is wide, and passes frequencies that a Gaussian of its width stops, as shake and defocus do.

    Its spectrum then has gaps, so deblurring repeats an error at one place many times along the kernel's path.
    """
    if taps.spread < 1.8:
        return False
    side = 2 * max(taps.weights.shape[1:])
    places = np.indices(taps.weights.shape[1:]).reshape(2, -1)
    frequencies = 2 * np.pi * np.stack(np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij"), -1)
    for kernel in taps.weights:
        centred = places - (places @ kernel.ravel())[:, None]
        exponent = ((frequencies @ (centred * kernel.ravel() @ centred.T)) * frequencies).sum(-1)
        if np.max(np.abs(np.fft.rfft2(kernel, (side, side))) - np.exp(-exponent.clip(0) / 2)) > 0.08:
            return True
    return False


def separate(kernel: Array, precision: float) -> tuple[Array, Array] | None:
    """The column and row whose outer product is ``kernel`` to a relative ``precision``, if there are such."""
    row, column = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    peak = kernel[row, column]
    vertical, horizontal = kernel[:, column] / peak, kernel[row]
    error = np.abs(np.outer(vertical, horizontal) - kernel).max()
    return (vertical, horizontal) if error <= 4 * precision * abs(peak) else None


def _gaussian(name: str, between_pixels: bool) -> Array:
    _, *fields = name.split(":")
    try:
        sigma = float(fields[0])
        size = int(fields[1]) if len(fields) > 1 else 2 * math.ceil(4 * sigma) + 1 + between_pixels
        valid = len(fields) <= 2 and 0 < sigma < math.inf and 0 < size <= MAX_GAUSSIAN_SIZE
    except (IndexError, ValueError, OverflowError):
        valid = False
    if not valid:
        raise ValueError(
            f"kernel {name!r} must be 'gaussian:SIGMA[:SIZE]', with SIGMA above 0 and a whole SIZE "
            f"from 1 to {MAX_GAUSSIAN_SIZE}"
        )
    square = (np.arange(size) - (size - 1) / 2) ** 2
    return np.exp((square.min() - square) / (2 * sigma**2))


def is_kernel_name(text: str) -> bool:
    """Whether ``text`` is meant as one of the named kernels."""
    return text.split(":")[0] in ("bicubic", "box", "none", "aliased", "gaussian")


def _profile(name: str, scale: float, align: str) -> Array:
    """One axis of a named kernel."""
    between_pixels = align == "center" and scale % 2 == 0
    distance = np.arange(-math.ceil(2 * scale), math.ceil(2 * scale) + 1 - between_pixels) + between_pixels / 2
    if name == "bicubic":
        return cubic(distance / scale)
    if name == "box":
        return np.clip((scale + 1) / 2 - np.abs(distance), 0, 1)
    if name == "none":
        return np.ones(1)
    if match := re.fullmatch(r"aliased(?::(1|0?\.\d+))?", name):
        # The cubic that interpolates, which is not widened to the scale. A share blends it with the one that is.
        share, wide = float(match[1] or 1), cubic(distance / scale)
        return share * cubic(distance.astype(np.float64)) + (1 - share) * wide / wide.sum()
    if name.split(":")[0] == "gaussian":
        return _gaussian(name, between_pixels)
    raise ValueError(f"kernel must be {KERNEL_NAMES} or a 2-D tensor, got {name!r}")


def _numbers(kernel: Any) -> Array:
    if isinstance(kernel, Tensor):
        kernel = kernel.detach().cpu().double().numpy()
    try:
        return np.array(kernel, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"kernel must be {KERNEL_NAMES} or a 2-D array of numbers: {error}") from None


def _normalised(kernel: Array) -> Array:
    if not np.isfinite(kernel).all():
        raise ValueError("kernel contains NaN or infinity")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("kernel sums to zero, so it cannot be normalised to a blur")
    kernel = kernel / kernel.sum()
    # Far tails of a Gaussian would be subnormal in float32, which slows arithmetic a hundredfold.
    return np.where(np.abs(kernel) < 1e-17, 0.0, kernel)


def kernel_array(kernel: str | Array, scales: tuple[float, float], align: str) -> Array:
    """One kernel as an array that sums to 1. A name is written out for the scale of each axis."""
    if isinstance(kernel, str):
        kernel = np.outer(_profile(kernel, scales[0], align), _profile(kernel, scales[1], align))
    return _normalised(kernel)


def starts_in_the_corner(kernel: Array) -> bool:
    """Whether a kernel seems to be laid out as for an FFT, with its origin in the corner."""
    rows, columns = (np.arange(side) - side // 2 for side in kernel.shape)
    # The squares of the weights, because a faint background has most of the spread of the weights themselves.
    energy, distances = kernel**2, rows[:, None] ** 2 + columns**2
    return (
        max(kernel.shape) > 2
        and (np.fft.fftshift(energy) * distances).sum() < _CORNER_SPREAD * (energy * distances).sum()
    )


def split_kernels(kernel: KernelLike) -> list[str | Array]:
    """One name or 2-D array for each kernel in a name, an array, a stack or a list."""
    if isinstance(kernel, str):
        return [kernel]
    if isinstance(kernel, list | tuple) and kernel:
        first = kernel[0]
        if isinstance(first, str) or _numbers(first).ndim >= 2:
            return [single for item in kernel for single in split_kernels(item)]
    array = _numbers(kernel)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"kernel must be a 2-D array or a stack of them, got shape {array.shape}")
    return list(array.reshape(-1, *array.shape[-2:]))


def place_axis(weights: Array, axis: int, scale: int, align: str) -> tuple[Array, int]:
    """Correlation weights without the zeros at the ends of this axis, and the position of the first of them."""
    centred = align == "center" and scale > 1
    if centred and (weights.shape[axis] - scale) % 2:
        # The kernel's middle must move by half a pixel. Cubic resampling does so without widening it.
        weights = np.apply_along_axis(np.convolve, axis, weights, cubic(np.linspace(-1.5, 1.5, 4)))
    size = weights.shape[axis]
    first = (scale - size) // 2 if centred else size // 2 + 1 - size
    used = np.flatnonzero(weights.any(1 - axis))
    return weights.take(np.arange(used[0], used[-1] + 1), axis), first + int(used[0])


def place_kernel(kernel: KernelLike, scale: int, align: str = "center") -> Taps:
    """Normalise a kernel, or one for each image, and place it for a true convolution.

    With ``align="center"`` the middle of the array lies on ``s·i + (s−1)/2``. With ``"corner"``, and at scale 1,
    element ``size // 2`` lies on ``s·i``, as in `scipy.ndimage.convolve`.
    """
    if align not in ALIGNMENTS:
        raise ValueError(f"align must be one of {ALIGNMENTS}, got {align!r}")
    kernels = split_kernels(kernel)
    if len(kernels) == 1 and isinstance(name := kernels[0], str):
        return _place_name(name, scale, align)
    return _place_all(kernels, scale, align)


@lru_cache(maxsize=64)
def _place_name(name: str, scale: int, align: str) -> Taps:
    taps = _place_all([name], scale, align)
    taps.weights.flags.writeable = False  # All callers share them.
    return taps


def _place_all(kernels: list[str | Array], scale: int, align: str) -> Taps:
    def place(kernel: str | Array) -> tuple[Array, Array]:
        weights, top = place_axis(kernel_array(kernel, (scale, scale), align)[::-1, ::-1], 0, scale, align)
        weights, left = place_axis(weights, 1, scale, align)
        return weights, np.array([top, left])

    named = {name: place(name) for name in dict.fromkeys(kernel for kernel in kernels if isinstance(kernel, str))}
    placed = [named[kernel] if isinstance(kernel, str) else place(kernel) for kernel in kernels]
    # The shared support covers at least one input pixel's block, so that no margin is negative.
    first = np.min([start for _, start in placed], 0).clip(max=0)
    last = np.max([np.add(start, weights.shape) for weights, start in placed], 0).clip(min=scale)
    stack = np.zeros((len(placed), *(last - first)))
    for target, (weights, start) in zip(stack, placed, strict=True):
        top, left = start - first
        target[top : top + weights.shape[0], left : left + weights.shape[1]] = weights
    return Taps(stack, int(first[0]), int(first[1]), scale)


def as_tensor(array: ArrayLike, like: Tensor) -> Tensor:
    """A host array with the dtype and device of ``like``."""
    return constant(array, like.dtype, like.device)
