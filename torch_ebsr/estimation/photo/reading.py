"""The blur and the noise of a photograph ``(C, h, w)`` on the 0–255 scale, as the shipped network reads them."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernel.edge_features import Features, read_features
from ..kernel.smooth_kernel import LEAST_SIDE, simplified
from .family import photo_kernel
from .network import CROP, PhotoNetwork, Reading, load_photo_network
from .patches import describe_patches, spread_patches

CROPS_PER_AXIS = 4
PLAIN_ENOUGH = 0.3
DOUBT_FACTOR = 1.5
LEVEL_FACTORS = (1.1, 1.2)


class NoiseReading(NamedTuple):
    """The levels at which to solve the orthogonal planes, and how likely it is that the noise is correlated."""

    luma: float
    chroma: float
    correlated: float


@cache
def shipped_photo_network() -> PhotoNetwork:
    """Loaded once, at first use."""
    return load_photo_network()


def _starts(length: int) -> list[int]:
    count = min(math.ceil(length / CROP - 0.25), CROPS_PER_AXIS)
    middles = ((index + 0.5) * length / count for index in range(count)) if count > 1 else [length / 2]
    return [max(min(round(middle - CROP / 2), length - CROP), 0) for middle in middles]


def spread_crops(image: Tensor) -> Tensor:
    """``(N, C, ·, ·)`` in float32 on the CPU, from all over ``(C, h, w)``."""
    rows, columns = _starts(image.shape[1]), _starts(image.shape[2])
    crops = [image[:, top : top + CROP, left : left + CROP] for top in rows for left in columns]
    return torch.stack(crops).detach().to("cpu", torch.float32)


def _read(crops: Tensor, tiles: Tensor | None, scale: float) -> Reading:
    """One reading for each crop. Its edges are its own, or else those of the ``tiles``."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False), torch.device("cpu"):
        features = read_features(crops.mean(1, keepdim=True) if tiles is None else tiles[None])
        features = Features._make(part.expand(len(crops), *part.shape[1:]) for part in features)
        patches = torch.stack([describe_patches(spread_patches(crop)) for crop in crops])
        pixels = torch.full((len(crops),), float(crops[0, 0].numel()))
        return shipped_photo_network()(features, patches, pixels, scale)


def read_noise(image: Tensor, black: float, scale: float) -> NoiseReading:
    """What most of the crops say, since one may be all texture or all highlight. A tiny picture says nothing."""
    if min(image.shape[1:]) < LEAST_SIDE:
        return NoiseReading(0.0, 0.0, 0.0)
    reading = _read(spread_crops(image) - black, None, scale)
    luma, chroma = reading.levels.quantile(0.5, 0).tolist()
    correlated = float(reading.correlated_odds.quantile(0.5).sigmoid())
    return NoiseReading(LEVEL_FACTORS[0] * luma, LEVEL_FACTORS[1] * chroma, correlated)


def read_blur(
    crops: Tensor, tiles: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]
) -> tuple[Tensor, float] | None:
    """The kernel on the output grid and the doubt about it, or None if the default kernel will do.

    It takes an image's `spread_crops`, and its `sharpest_tiles` so that a background out of focus does not count.
    """
    reading = Reading._make(part.double().quantile(0.5, 0) for part in _read(crops, tiles, min(scale)))
    if reading.plain_odds.sigmoid() > PLAIN_ENOUGH:
        return None
    kernel = photo_kernel(reading.smooth, reading.log_gains, scale, between_pixels)
    return simplified(kernel), DOUBT_FACTOR * float(reading.doubt)
