"""The blur and the noise of a photograph ``(C, h, w)`` on the 0–255 scale, as the shipped network reads them."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernel.edge_features import Features, read_features
from ..kernel.evidence import is_pattern
from ..kernel.smooth_kernel import LEAST_SIDE, simplified
from .family import photo_kernel
from .network import CROP, ENLARGING, PhotoNetwork, Reading
from .patches import describe_patches, spread_patches

CROPS_PER_AXIS = 4
# A patch counts if more than this share of it is valid, and a crop if that share of its patches count.
LEAST_SHARE = 0.25
# The rest was chosen through the solver, which the Wiener filter of training only resembles.
# A soft, grainy original that was reduced looks like a camera's own picture, and is harmed if it is taken for one. So
# the default kernel is used if it is this likely to be right, and in an enlargement the log odds of a camera's noise
# must exceed the second number.
PLAIN_ENOUGH, CAMERA_ODDS = 0.05, 1.5
# Luma and chroma are solved at these multiples of the levels that were read.
LEVEL_FACTORS = (1.25, 2.0)
# In an enlargement, noise of about this level may as well be the scene's own grain, and counts half.
FAINT_NOISE = 2.0
# No real picture is exactly a blurred scene, so this much noise comes on top of the kernel's error that the network
# expects. It is more if the noise shows that the picture has been through a camera.
LEAST_ERROR, CAMERA_ERROR = 0.6, 1.4
# At scale 1, the finest frequencies of an enlarged picture hold only aliases, which would grow into a grid. So the
# error is larger there, and the filter's log gains are lifted towards those frequencies.
SAME_SIZE_ERROR, SAME_SIZE_LIFT = 2.5, (0, 0, 0, 0.09, 0.36, 0.9)


class NoiseReading(NamedTuple):
    """The levels at which to solve the orthogonal planes, and how likely it is that the noise is correlated."""

    luma: float
    chroma: float
    correlated: float


NO_CAMERA_NOISE = NoiseReading(0.0, 0.0, 0.0)
#: Loaded once, at first use.
shipped_photo_network = cache(PhotoNetwork.load)


def _starts(length: int) -> list[int]:
    count = min(math.ceil(length / CROP - 0.25), CROPS_PER_AXIS)
    middles = ((index + 0.5) * length / count for index in range(count)) if count > 1 else [length / 2]
    return [max(min(round(middle - CROP / 2), length - CROP), 0) for middle in middles]


def spread_crops(image: Tensor) -> Tensor:
    """``(N, ..., C, ·, ·)`` in float32 on the CPU, from all over ``(..., C, h, w)``."""
    rows, columns = _starts(image.shape[-2]), _starts(image.shape[-1])
    crops = [image[..., top : top + CROP, left : left + CROP] for top in rows for left in columns]
    return torch.stack(crops).detach().to("cpu", torch.float32)


def _telling_patches(crop: Tensor, valid: Tensor) -> Tensor | None:
    """`spread_patches`, with others in the place of those that are constant or missing. None if most of them are."""
    patches = spread_patches(crop)
    varies = (patches.amax((2, 3)) > patches.amin((2, 3))).any(1)
    kept = patches[varies & (spread_patches(valid).mean((1, 2, 3)) > LEAST_SHARE)]
    return kept[torch.arange(len(patches)) % len(kept)] if len(kept) > LEAST_SHARE * len(patches) else None


class Photograph:
    """One pass of the network over the crops of ``(C, h, w)``, which serves both its noise and its blur."""

    @torch.no_grad()
    def __init__(self, image: Tensor, valid: Tensor | None, scale: float) -> None:
        crops = spread_crops(image)
        known = torch.ones_like(crops) if valid is None else spread_crops(valid)
        with torch.autocast("cpu", enabled=False), torch.device("cpu"):
            pairs = [(crop, _telling_patches(crop, mask)) for crop, mask in zip(crops, known, strict=True)]
            telling = [(crop, patches) for crop, patches in pairs if patches is not None]
            kept, patches = zip(*(telling or [(crop, spread_patches(crop)) for crop in crops]), strict=True)
            network, pixels = shipped_photo_network(), crops.new_full((len(kept),), crops[0, 0].numel())
            self.overview = network.overview(torch.stack(list(map(describe_patches, patches))), pixels)
            reading = network.reading(read_features(torch.stack(kept).mean(1, keepdim=True)), self.overview, scale)
        # What most of the crops say, since one may be all texture or all highlight.
        luma, chroma = reading.levels.quantile(0.5, 0).tolist()
        if scale >= ENLARGING:
            luma, chroma = (level**2 / (level + FAINT_NOISE) for level in (luma, chroma))
        correlated = float((reading.correlated_odds.quantile(0.5) - CAMERA_ODDS * (scale >= ENLARGING)).sigmoid())
        self.noise = NoiseReading(LEVEL_FACTORS[0] * luma, LEVEL_FACTORS[1] * chroma, correlated)

    @torch.no_grad()
    def blur(
        self, tiles: Tensor, scale: tuple[float, float], between_pixels: tuple[bool, bool]
    ) -> tuple[Tensor, float] | None:
        """The kernel on the output grid and the noise that its error acts like, or None if the default kernel will do.

        The edges are those of the image's `sharpest_tiles`, so that a background out of focus does not count.
        """
        with torch.device("cpu"):
            features = read_features(tiles[None])
            edges = Features._make(part.expand(len(self.overview), *part.shape[1:]) for part in features)
            parts = shipped_photo_network().reading(edges, self.overview, min(scale))
        reading = Reading._make(part.double().quantile(0.5, 0) for part in parts)
        if reading.plain_odds.sigmoid() > PLAIN_ENOUGH:
            return None
        log_gains, least = reading.log_gains, CAMERA_ERROR if self.noise.correlated > 0.5 else LEAST_ERROR
        if min(scale) < ENLARGING:
            log_gains, least = log_gains + log_gains.new_tensor(SAME_SIZE_LIFT), SAME_SIZE_ERROR
        kernel = photo_kernel(reading.smooth, log_gains, scale, between_pixels)
        return simplified(kernel), math.hypot(least, float(reading.doubt))


def read_noise(image: Tensor, valid: Tensor | None, scale: float) -> NoiseReading:
    """A tiny picture says nothing, and the network takes a pattern for grain."""
    if min(image.shape[1:]) < LEAST_SIDE or is_pattern(spread_crops(image).mean(1)):
        return NO_CAMERA_NOISE
    return Photograph(image, valid, scale).noise
