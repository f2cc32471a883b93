"""The steps that blur and resample."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ..operators import BlurDecimate
from ..operators.kernels import Array, cubic, place_kernel
from ..utils import checks
from .kernels import PROFILES, rotated_kernel
from .step import Step, kernel_response

# Each method's weight at a distance. Pillow's filters widen when they reduce, and so do not alias.
FILTERS = {
    "area": lambda d: 1.0 * (np.abs(d) < 0.5),
    "nearest": lambda d: 1.0 * (np.abs(d) < 0.05),
    "nearest-exact": lambda d: 1.0 * (np.abs(d) < 0.05),
    "bilinear": lambda d: np.maximum(1 - np.abs(d), 0),
    "bicubic": cubic,
    "lanczos": lambda d: np.sinc(d) * np.sinc(d / 3),
}


def _size_at(density: float, size: tuple[int, int]) -> tuple[int, int]:
    return max(round(density * size[0]), 1), max(round(density * size[1]), 1)


@dataclass(frozen=True)
class Lens(Step):
    """A blur, after which a sensor of that ``density`` may take its samples."""

    #: Along the direction ``angle`` and across it. For a Gaussian they are deviations, and for a sinc 1 / cutoff.
    widths: tuple[float, float]
    angle: float = 0.0
    profile: str = "gaussian"
    shape: float = 1.0
    #: Where the kernel is cut off. The default is at four widths.
    reach: int | None = None
    density: float | None = None

    positive = ("widths", "shape", "reach", "density")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("profile", self.profile, PROFILES)

    def _kernel(self, stride: int) -> Array:
        side = 2 * (self.reach or math.ceil(4 * max(self.widths))) + stride % 2
        return rotated_kernel(side, self.widths, self.angle, self.profile, self.shape)

    def _stride(self, density: float) -> int:
        step = density / (self.density or density)
        return 1 if step % 1 else int(step)

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        target = _size_at(self.density, size) if self.density else tuple(images.shape[2:])
        stride = images.shape[2] // target[0]
        if images.shape[2:] == (stride * target[0], stride * target[1]):
            return BlurDecimate(place_kernel(self._kernel(stride), stride))(images)
        return F.interpolate(BlurDecimate(place_kernel(self._kernel(1), 1))(images), target, mode="bicubic")

    def response(self, frequencies: Array, density: float) -> Array:
        return kernel_response(self._kernel(self._stride(density)), frequencies)


@dataclass(frozen=True)
class Resizing(Step):
    """A reduction or an enlargement. Without ``antialias``, a bilinear or bicubic reduction only interpolates."""

    density: float
    method: str = "bicubic"
    antialias: bool = True

    positive = ("density",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("method", self.method, FILTERS)

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        size = _size_at(self.density, size)
        if size == images.shape[2:]:
            return images
        if self.method != "lanczos":
            antialias = self.antialias and self.method in ("bilinear", "bicubic")
            return F.interpolate(images, size, mode=self.method, antialias=antialias)
        planes = (Image.fromarray(plane) for plane in images.detach().flatten(0, 1).float().cpu().numpy())
        resized = np.stack([np.asarray(plane.resize(size[::-1], Image.Resampling.LANCZOS)) for plane in planes])
        return torch.from_numpy(resized).to(images).unflatten(0, images.shape[:2])

    def response(self, frequencies: Array, density: float) -> Array | float:
        if density == self.density:
            return 1.0
        width = max(density / self.density, 1) if self.antialias or self.method == "area" else 1
        distances = (np.arange(-48, 48) + 0.5) / 16
        weights = FILTERS[self.method](distances)
        gains = np.cos(2 * np.pi * width * frequencies[:, None] * distances) @ weights / weights.sum()
        return np.outer(gains, gains)
