"""The steps with which a camera or a program finishes a picture."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ..operators import local_mean
from ..operators.kernels import Array
from ..utils import checks
from .step import Step, bell, kernel_response, smoothed

#: The rows and the columns that share one sample of chroma.
SUBSAMPLINGS = {"4:2:0": (2, 2), "4:2:2": (1, 2), "4:4:4": (1, 1)}


def saved_as_jpeg(pixels: Tensor, **options: Any) -> Tensor:
    """``(1 or 3, h, w)`` uint8 on the CPU, saved by Pillow with these options and read back."""
    Image.fromarray(pixels.movedim(0, -1).squeeze(-1).numpy()).save(file := io.BytesIO(), "JPEG", **options)
    return torch.tensor(np.atleast_3d(np.asarray(Image.open(file)))).movedim(-1, 0)


@dataclass(frozen=True)
class Denoising(Step):
    """Chroma and luma are blurred. Luma then loses a share ``strength`` of the detail that is below a ``threshold``."""

    chroma_radius: float
    luma_radius: float
    strength: float = 0.0
    threshold: float = 0.02
    radius: float = 1.0

    positive = ("chroma_radius", "luma_radius", "threshold", "radius")

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        luma = images.mean(1, keepdim=True)
        chroma = smoothed(images - luma, self.chroma_radius)
        luma = smoothed(luma, self.luma_radius)
        if self.strength:
            detail = luma - smoothed(luma, self.radius)
            activity = local_mean(detail.square(), 5, "symmetric") / self.threshold**2
            luma = luma - self.strength * detail / (1 + activity)
        return luma + chroma

    def response(self, frequencies: Array, density: float) -> Array:
        return kernel_response(bell(self.luma_radius), frequencies)

    def quiet(self) -> Step:
        return replace(self, strength=0.0)


@dataclass(frozen=True)
class Sharpening(Step):
    """An unsharp mask on luma, which spares detail below a ``threshold``, and whose halos level off at a ``limit``."""

    amount: float
    radius: float
    limit: float = 1.0
    threshold: float = 0.0

    positive = ("radius", "limit")

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        luma = images.mean(1, keepdim=True)
        halos = self.amount * F.softshrink(luma - smoothed(luma, self.radius), self.threshold)
        return (images + self.limit * (halos / self.limit).tanh()).clamp(0, 1)

    def response(self, frequencies: Array, density: float) -> Array:
        return 1 + self.amount * (1 - kernel_response(bell(self.radius), frequencies))


@dataclass(frozen=True)
class Saving(Step):
    """Rounding to 8 bits, and compression as a JPEG if there is a ``quality``."""

    quality: int | None = None
    subsampling: str = "4:2:0"

    def __post_init__(self) -> None:
        checks.one_of("subsampling", self.subsampling, SUBSAMPLINGS)
        if self.quality is not None:
            checks.whole_number("the jpeg quality", self.quality, 1, 100)

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        levels = (255 * images.clamp(0, 1)).round()
        if self.quality is None:
            return levels / 255
        # Channels that are not RGB are compressed one by one.
        pictures = (levels if images.shape[1] == 3 else levels.flatten(0, 1)[:, None]).byte().cpu()
        decoded = [saved_as_jpeg(one, quality=self.quality, subsampling=self.subsampling) for one in pictures]
        return torch.stack(decoded).view(images.shape).to(images) / 255

    def quiet(self) -> None:
        return None
