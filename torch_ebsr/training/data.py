"""Training images."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..files import list_images, read_picture
from ..operators.color import COLOR_SPACES
from ..utils.atomic import PathLike
from .degradations import PATCH


def load_training_images(folder: PathLike) -> list[Tensor]:
    """Every image under ``folder`` as grey ``(H, W)`` on the 0–255 scale. Deep images are stretched to fill it."""
    images = []
    for path in list_images(folder, recursive=True):
        pixels = read_picture(path).pixels
        image = (COLOR_SPACES["luma"].split(pixels.float()) if len(pixels) == 3 else pixels.float())[0].clone()
        if min(image.shape) < PATCH:
            raise ValueError(
                f"{path} is {image.shape[1]}×{image.shape[0]}, smaller than a {PATCH}×{PATCH} training patch"
            )
        if not image.isfinite().all():
            raise ValueError(f"{path} contains NaN or infinity")
        if pixels.dtype != torch.uint8:
            image = (image - image.min()) * (255 / (float(image.max() - image.min()) or 1))
        images.append(image)
    return images


def split_images(images: Sequence[Tensor], share: float, seed: int) -> tuple[list[Tensor], list[Tensor]]:
    """The images to train on, and a random ``share`` of at least one that is held out."""
    if len(images) < 2:
        raise ValueError("training needs at least two images, because one is held out for validation")
    order = np.random.default_rng(seed).permutation(len(images))
    count = min(max(round(share * len(images)), 1), len(images) - 1)
    return [images[index] for index in order[count:]], [images[index] for index in order[:count]]
