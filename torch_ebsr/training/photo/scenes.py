"""Random scenes in colour, varied so that their look says little about the camera."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...files import list_images, read_picture
from ...simulation.presets import log_uniform
from ...simulation.sensor import Grain
from ...simulation.step import torch_generator
from ...utils.atomic import PathLike
from ..degradations import add_stripes, drawn_by_size
from ..kernel.originals import random_region, softened

GREY_SHARE, STRIPED_SHARE, GRAINY_SHARE, DARK_SHARE, BRIGHT_SHARE = 0.12, 0.15, 0.3, 0.2, 0.15


def load_scenes(folder: PathLike) -> list[Tensor]:
    """Every image under ``folder`` as ``(C, H, W)`` in 8 bits, grey or RGB."""
    images = []
    for path in list_images(folder, recursive=True):
        pixels = read_picture(path).pixels
        if pixels.dtype != torch.uint8 or len(pixels) not in (1, 3):
            raise ValueError(f"{path} must be an 8-bit image, grey or RGB")
        images.append(pixels.contiguous())
    return images


def _busyness(crop: Tensor, power: float) -> float:
    """A mean of the local contrast. Under a negative ``power`` the flattest parts decide it."""
    contrast = F.adaptive_avg_pool2d(crop[:1, ::3, ::3].float().diff().abs(), 6) + 0.5
    return float(contrast.pow(power).mean() ** (1 / power))


def _crop(images: Sequence[Tensor], side: int, zoom: float, random: Generator) -> Tensor:
    """``(C, side, side)`` on the 0–255 scale, enlarged by ``zoom``."""
    span = math.ceil(side / zoom)
    image = drawn_by_size([image for image in images if min(image.shape[1:]) >= span] or images, 1, random)[0]
    span = min(span, *image.shape[1:])
    corners = random.integers([length - span + 1 for length in image.shape[1:]], size=(random.integers(1, 5), 2))
    crops = [image[:, top : top + span, left : left + span] for top, left in corners]
    # Empty sky teaches little, and a texture without a flat spot is the hardest to tell from noise.
    power = 1.0 if random.random() < 0.5 else -1.0
    crop = max(crops, key=lambda part: _busyness(part, power))
    crop = crop.rot90(int(random.integers(4)), (1, 2))
    crop = (crop.mT if random.random() < 0.5 else crop).contiguous().float()
    return crop if span == side else F.interpolate(crop[None], (side, side), mode="bicubic", antialias=True)[0]


def random_scene(images: Sequence[Tensor], side: int, zoom: float, most_grain: float, random: Generator) -> Tensor:
    """``(1, 3, side, side)`` on the 0–1 scale, or with one channel, from 8-bit images ``(C, H, W)``."""
    crop = _crop(images, side, zoom, random)
    if random.random() < 0.3:
        crop = crop[torch.from_numpy(random.permutation(len(crop)))]
    luma = crop.mean(0)
    chroma = (crop - luma) * random.uniform(0.5, 1.3)
    if random.random() < STRIPED_SHARE:
        stripes = add_stripes(luma[None], random)[0] - luma
        luma = luma + random.uniform(0.7, 2) * random_region(side, random.uniform(0.2, 0.7), random) * stripes
    luma = softened(luma, random)
    is_grey = len(crop) == 1 or random.random() < GREY_SHARE
    scene = (luma[None] if is_grey else luma + chroma) / 255
    if random.random() < GRAINY_SHARE:
        grain = Grain(log_uniform(random, 0.3, most_grain) / 255, 0.0, random.random() ** 0.5, random.uniform(0.2, 0.9))
        scene = grain.apply(scene[None], (side, side), torch_generator(random))[0]
    light = random.random()
    exposure = random.uniform(0.25, 0.7) if light < DARK_SHARE else random.uniform(0.75, 1.05)
    exposure = random.uniform(1, 1.4) if light > 1 - BRIGHT_SHARE else exposure
    return (exposure * scene + (1 - min(exposure, 1)) * random.random() ** 3).clamp(0, 1)[None]
