"""The blur and the noise of a photograph ``(C, h, w)`` on the 0–255 scale, as the shipped network reads them."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernel.edge_features import Features, read_features
from ..kernel.smooth_kernel import LEAST_SIDE, simplified
from .family import photo_kernel
from .network import CROP, ENLARGING, PhotoNetwork, Reading, load_photo_network
from .patches import describe_patches, spread_patches

CROPS_PER_AXIS = 4
# The default kernel is used if it is at least this likely to be right, because too narrow a kernel does no harm.
PLAIN_ENOUGH = 0.2
# The rest was chosen through the solver, which the Wiener filter of training only resembles.
# Luma and chroma are solved at these multiples of the levels that were read.
LEVEL_FACTORS = (1.25, 2.0)
# In an enlargement, noise of about this level may as well be the scene's own grain, and counts half.
FAINT_NOISE = 2.0
# No real picture is exactly a blurred scene, so a doubt comes on top of the network's. It is larger if the noise shows
# that the picture has been through a camera.
LEAST_DOUBT, CAMERA_DOUBT = 0.6, 1.4
# At scale 1, the finest frequencies of an enlarged picture hold only aliases, which would grow into a grid. So the
# doubt is larger there, and the filter's log gains are lifted towards those frequencies.
SAME_SIZE_DOUBT, SAME_SIZE_LIFT = 2.5, (0, 0, 0, 0.09, 0.36, 0.9)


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
    if scale >= ENLARGING:
        luma, chroma = (level**2 / (level + FAINT_NOISE) for level in (luma, chroma))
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
    log_gains, least = reading.log_gains, CAMERA_DOUBT if reading.correlated_odds > 0 else LEAST_DOUBT
    if min(scale) < ENLARGING:
        log_gains, least = log_gains + log_gains.new_tensor(SAME_SIZE_LIFT), SAME_SIZE_DOUBT
    kernel = photo_kernel(reading.smooth, log_gains, scale, between_pixels)
    return simplified(kernel), math.hypot(least, float(reading.doubt))
