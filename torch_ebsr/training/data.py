"""Training images."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..files import list_images, read_picture
from ..operators.color import COLOR_SPACES
from ..utils.atomic import PathLike
from .degradations import PATCH


def _stretched(pixels: Tensor) -> Tensor:
    return (pixels - pixels.min()) * (255 / (float(pixels.max() - pixels.min()) or 1))


def load_images(folder: PathLike, grey: bool = False) -> list[Tensor]:
    """Every image under ``folder`` on the 0–255 scale. Deep images are stretched to fill it.

    They are ``(1 or 3, H, W)``, and stay in 8 bits if they were. With ``grey`` they are floats ``(H, W)``.
    """
    images = []
    for path in list_images(folder, recursive=True):
        pixels = read_picture(path).pixels
        image = pixels if len(pixels) == 3 else pixels[:1]
        if grey:
            image = (COLOR_SPACES["luma"].split(image.float()) if len(image) == 3 else image.float())[0]
        if min(image.shape[-2:]) < PATCH:
            raise ValueError(
                f"{path} is {image.shape[-1]}×{image.shape[-2]}, smaller than a {PATCH}×{PATCH} training patch"
            )
        if not image.isfinite().all():
            raise ValueError(f"{path} contains NaN or infinity")
        image = image if pixels.dtype == torch.uint8 else _stretched(image.float())
        images.append(image.clone(memory_format=torch.contiguous_format))
    return images


def split_images(images: Sequence[Tensor], share: float, seed: int) -> tuple[list[Tensor], list[Tensor]]:
    """The images to train on, and a random ``share`` of at least one that is held out."""
    if len(images) < 2:
        raise ValueError("training needs at least two images, because one is held out for validation")
    order = np.random.default_rng(seed).permutation(len(images))
    count = min(max(round(share * len(images)), 1), len(images) - 1)
    return [images[index] for index in order[count:]], [images[index] for index in order[:count]]
