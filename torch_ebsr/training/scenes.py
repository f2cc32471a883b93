"""Random originals from the training images, varied so that their look says little about how they are degraded."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..operators import BlurDecimate, local_mean
from ..operators.boundary import extend
from ..operators.color import COLOR_SPACES
from ..operators.kernels import place_kernel
from ..simulation.presets import log_uniform
from ..simulation.sensor import Grain
from ..simulation.step import torch_generator

GREY_SHARE, STRIPED_SHARE, TEXTURED_SHARE, GRAINY_SHARE = 0.12, 0.15, 0.16, 0.3
DARK_SHARE, BRIGHT_SHARE = 0.2, 0.15
SOFT_SHARE, SHALLOW_SHARE = 0.28, 0.15
# Of two patches, the busier is kept this often, because flat ones teach little.
BUSY_SHARE = 0.7


def brightness(pixels: Tensor) -> Tensor:
    """``(1, H, W)``: the luma of RGB floats, or a grey image itself."""
    return COLOR_SPACES["luma"].split(pixels)[:1].clone() if len(pixels) == 3 else pixels


def random_patches(images: Sequence[Tensor], count: int, side: int, random: Generator) -> Tensor:
    """``(count, C, side, side)`` from ``(C, H, W)`` images, turned and mirrored at random."""
    patches = []
    for index in random.integers(len(images), size=count):
        top, left = (random.integers(size - side + 1) for size in images[index].shape[1:])
        patch = images[index][:, top : top + side, left : left + side].rot90(int(random.integers(4)), (1, 2))
        patches.append(patch.mT if random.random() < 0.5 else patch)
    return torch.stack(patches)


def drawn_by_size(images: Sequence[Tensor], count: int, random: Generator) -> list[Tensor]:
    """``count`` of the images. Large ones are drawn more often, but not in proportion."""
    weights = np.array([math.prod(image.shape[1:]) for image in images]) ** 0.75
    return [images[index] for index in random.choice(len(images), count, p=weights / weights.sum())]


def add_stripes(patch: Tensor, random: Generator) -> Tensor:
    """Lay slightly bent stripes over the brighter or darker parts of ``(C, H, W)``.

    Fine regular patterns are rare in small training sets. A network that has met none sharpens their aliases.
    """
    rows, columns = np.indices(patch.shape[1:]) - patch.shape[1] / 2
    frequency, angle = random.uniform(0.06, 0.42), random.uniform(0, np.pi)
    bend = np.tensordot(random.normal(0, 0.002, 3), [rows**2, rows * columns, columns**2], 1)
    cycles = frequency * (np.cos(angle) * rows + np.sin(angle) * columns + bend)
    stripes = np.cos(2 * np.pi * (cycles + random.random()))
    smooth = local_mean(patch.mean(0), 9, "symmetric") * random.choice([1, -1])
    region = torch.sigmoid(smooth - smooth.quantile(random.uniform(0, 0.7)))
    return patch + region * torch.tensor(random.uniform(5, 45) * stripes).to(patch)


def soften(patch: Tensor, random: Generator) -> Tensor:
    """``(C, H, W)`` under a slight Gaussian blur. Training images were mostly reduced, and so are sharper than most."""
    taps = place_kernel(f"gaussian:{random.uniform(0.35, 0.9)}", 1)
    return BlurDecimate(taps, "symmetric")(patch[None])[0]


def varied(patch: Tensor, stripes: float, soft: float, random: Generator) -> Tensor:
    """``(C, H, W)``, with these chances of `add_stripes` and of `soften`."""
    for chance, change in ((stripes, add_stripes), (soft, soften)):
        if chance and random.random() < chance:
            patch = change(patch, random)
    return patch


def random_patch(
    images: Sequence[Tensor], side: int, channels: int, stripes: float, soft: float, vivid: float, random: Generator
) -> Tensor:
    """``(channels, side, side)`` on the 0–255 scale, `varied` by these chances. A small image is mirrored.

    A ``vivid`` patch has its channels shuffled, and stronger colours than most photographs.
    """
    candidates, pool = [], [image for image in images if image.shape[0] >= channels] or images
    for image in drawn_by_size(pool, 1 + (random.random() < BUSY_SHARE), random):
        if min(image.shape[1:]) < side:
            image = extend(image, (0, side), (0, side), "symmetric")
        candidates.append(random_patches([image], 1, side, random)[0] * 1.0)
    patch = max(candidates, key=lambda candidate: float(candidate.diff().abs().mean()))
    patch = brightness(patch) if channels == 1 else patch.expand(channels, -1, -1)
    if channels == 3 and random.random() < vivid:
        patch = patch.mean(0).lerp(patch[torch.from_numpy(random.permutation(3))], random.uniform(1, 2.2))
    return ((varied(patch, stripes, soft, random) - 128) * random.uniform(0.8, 1.2) + 128).clamp(0, 255)


def random_region(side: int, share: float, random: Generator) -> Tensor:
    """``(side, side)``: a smooth mask that covers about that share."""
    depth = torch.tensor(random.standard_normal((1, 1, 4, 4)), dtype=torch.float32)
    depth = F.interpolate(depth - depth.quantile(1 - share), (side, side), mode="bilinear")
    return (4 * depth[0, 0]).clamp(0, 1)


def softened(patch: Tensor, random: Generator) -> Tensor:
    """``(H, H)`` as a softer lens would have taken it, or with much of it out of focus, or as it is."""
    soft, shallow = random.random() < SOFT_SHARE, random.random() < SHALLOW_SHARE
    if not (soft or shallow):
        return patch
    exponent = -2 * np.pi**2 * (torch.fft.fftfreq(len(patch))[:, None] ** 2 + torch.fft.rfftfreq(len(patch)) ** 2)
    spectrum = torch.fft.rfft2(patch)
    if soft:
        sigma = random.uniform(0.3, 0.75)
        # Cameras and editors sharpen, which restores the middle frequencies but not the highest.
        sharpening = random.uniform(0, 1.2) * (random.random() < 0.5)
        lens = (exponent * sigma**2 * (1 + sharpening)).exp()
        spectrum = spectrum * (lens * (1 + sharpening * (1 - lens)))
        patch = torch.fft.irfft2(spectrum, patch.shape)
    if shallow:
        background = torch.fft.irfft2(spectrum * (exponent * random.uniform(1.5, 6) ** 2).clamp_min(-30).exp())
        patch = patch.lerp(background, random_region(len(patch), random.uniform(0.4, 0.8), random))
    return patch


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
    along = math.cos(angle) * down + math.sin(angle) * across
    against = math.cos(angle) * across - math.sin(angle) * down
    knee = log_uniform(random, 0.02, 0.25) / scale
    gains = ((stretch * along).square() + against.square() + knee**2) ** -random.uniform(0.55, 1.3)
    white = torch.from_numpy(random.standard_normal((2, side, side // 2 + 1, 2), "float32"))
    first, second = (field / field.std() for field in torch.fft.irfft2(torch.view_as_complex(white) * gains))
    shaped = [first, first * (0.4 * second).exp(), (2 * first).tanh(), first.abs() - 0.8][random.integers(4)]
    tints = torch.from_numpy(random.normal(0, random.uniform(0, 0.4), (2, 3, 1, 1))).float()
    return (1 + tints[0]) * shaped / shaped.std() + tints[1] * second.mT


def random_scene(images: Sequence[Tensor], scale: int, side: int, zoom: float, random: Generator) -> Tensor:
    """``(1, 3, side, side)`` on the 0–1 scale, or with one channel, from images ``(C, H, W)`` on the 0–255 scale."""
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
