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

GREY_SHARE, STRIPED_SHARE, TEXTURED_SHARE, GRAINY_SHARE = 0.12, 0.15, 0.16, 0.3
DARK_SHARE, BRIGHT_SHARE = 0.2, 0.15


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


def _texture(side: int, scale: int, random: Generator) -> Tensor:
    """``(3, side, side)`` with a deviation of about 1, like gravel, foliage or fur.

    The training images have few such surfaces, and a network that has met none takes them for noise.
    """
    down, across = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    angle, stretch = random.uniform(0, math.pi), log_uniform(random, 1, 2.5) ** int(random.random() < 0.5)
    along, against = (
        math.cos(angle) * down + math.sin(angle) * across,
        math.cos(angle) * across - math.sin(angle) * down,
    )
    knee = log_uniform(random, 0.02, 0.25) / scale
    gains = ((stretch * along).square() + against.square() + knee**2) ** -random.uniform(0.55, 1.3)
    white = torch.from_numpy(random.standard_normal((2, side, side // 2 + 1, 2), "float32"))
    first, second = (field / field.std() for field in torch.fft.irfft2(torch.view_as_complex(white) * gains))
    shaped = [first, first * (0.4 * second).exp(), (2 * first).tanh(), first.abs() - 0.8][random.integers(4)]
    tints = torch.from_numpy(random.normal(0, random.uniform(0, 0.4), (2, 3, 1, 1))).float()
    return (1 + tints[0]) * shaped / shaped.std() + tints[1] * second.mT


def random_scene(images: Sequence[Tensor], scale: int, side: int, zoom: float, random: Generator) -> Tensor:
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
    if random.random() < TEXTURED_SHARE:
        region = random_region(side, min(random.uniform(0.4, 1.5), 1), random) if random.random() < 0.6 else 1.0
        texture = log_uniform(random, 0.05, 0.4) * (luma + 20) * region * _texture(side, scale, random)
        luma, chroma = luma + texture.mean(0), chroma + texture - texture.mean(0)
    is_grey = len(crop) == 1 or random.random() < GREY_SHARE
    scene = (luma[None] if is_grey else luma + chroma) / 255
    if random.random() < GRAINY_SHARE:
        # An original's grain is part of what is wanted. At scale 1 only faint grain can be told from a camera's.
        most_grain = 1.5 if scale == 1 else 6.0
        grain = Grain(log_uniform(random, 0.3, most_grain) / 255, 0.0, random.random() ** 0.5, random.uniform(0.2, 0.9))
        scene = grain.apply(scene[None], (side, side), torch_generator(random))[0]
    light = random.random()
    exposure = random.uniform(0.25, 0.7) if light < DARK_SHARE else random.uniform(0.75, 1.05)
    exposure = random.uniform(1, 1.4) if light > 1 - BRIGHT_SHARE else exposure
    return (exposure * scene + (1 - min(exposure, 1)) * random.random() ** 3).clamp(0, 1)[None]
