"""A tiny network that tells whether images are aliased, and whether they may have a camera's noise."""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...utils.devices import may_read
from ..kernel.evidence import is_isoluminant, is_pattern
from ..photo.patches import orthogonal_planes
from ..photo.reading import spread_crops

WEIGHTS = Path(__file__).with_name("weights") / "screen.pt"
LUMA_FILTERS, CHROMA_FILTERS, WIDTH, HEADS = 24, 4, 48, 4
# A smaller picture says nothing. More pixels than the second number make the network no surer.
LEAST_SIDE, MOST_PIXELS = 16, 80**2
PIXELS_AT_ONCE = 2**14
# Aliasing counts from this scale on. Each kernel is taken from the `Screening.aliasing` beside it, and errs narrow:
# too narrow a kernel leaves the result near to interpolation, and too wide a one takes it well below.
LEAST_SCALE, ALIASED = 1.5, {"aliased": 0.6, "aliased:0.7": 0.4, "aliased:0.4": 0.25}
# A drawing has one background value in this share of its pixels. Its edges are sharper than a photograph's under any
# kernel, so its aliasing is raised to this power.
BACKGROUND, DRAWING_POWER = 0.12, 5
FOUND_KERNELS = ("bicubic", *ALIASED)


class ScreenNetwork(nn.Module):
    """Local energies of learned filters are read place by place, and pooled by attention."""

    def __init__(self) -> None:
        super().__init__()
        self.luma = nn.Parameter(torch.randn(LUMA_FILTERS, 1, 5, 5) / 5)
        self.chroma = nn.Parameter(torch.randn(CHROMA_FILTERS, 1, 5, 5) / 5)
        self.read = nn.Sequential(
            nn.Linear(LUMA_FILTERS + CHROMA_FILTERS, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH + HEADS)
        )
        self.conclude = nn.Sequential(nn.Linear(WIDTH + HEADS + 1, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 2))

    def forward(self, crops: Tensor) -> Tensor:
        """The two log odds for each image, from its ``(N, crops, C, h, w)`` on the 0–255 scale."""
        planes = orthogonal_planes(crops.flatten(0, 1))
        luma, chroma = (filters - filters.mean((2, 3), keepdim=True) for filters in (self.luma, self.chroma))
        bright = F.conv2d(planes[:, :1] - 128, luma).square()
        coloured = (F.conv2d(planes[:, 1:2], chroma).square() + F.conv2d(planes[:, 2:], chroma).square()) / 2
        energies = torch.cat([F.avg_pool2d(part, 3) for part in (bright, coloured)], 1).add(0.05).log()
        places = energies.unflatten(0, (len(crops), -1)).movedim(2, -1).flatten(1, -2)
        level = places[..., :LUMA_FILTERS].mean(-1, keepdim=True)
        logits, votes = self.read(places - 0.8 * level).split([HEADS, WIDTH], -1)
        pooled = (logits.softmax(1)[..., None] * F.silu(votes).unflatten(2, (HEADS, -1))).sum(1).flatten(1)
        interest = logits.logsumexp(1) - math.log(places.shape[1])
        amount = math.log(min(crops[0, :, 0].numel(), MOST_PIXELS)) - 8
        return self.conclude(F.pad(torch.cat([pooled, 0.3 * interest], 1), (0, 1), value=amount))


@cache
def shipped_screen() -> ScreenNetwork:
    """Loaded once, at first use. The global random state is left as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # On "meta", torch would import its compiler.
        network = ScreenNetwork()
    network.load_state_dict(torch.load(WEIGHTS, map_location="cpu", weights_only=True), assign=True)
    return network.requires_grad_(False)


class Screening(NamedTuple):
    """Of one image."""

    #: How far its kernel seems to lie from bicubic towards none at all, from 0 to 1.
    aliasing: float = 0.0
    #: How likely it is to have a camera's noise.
    camera: float = 0.0

    def kernel(self, scale: tuple[float, float]) -> str | None:
        """The name of the kernel, if the image refutes the bicubic one."""
        names = (name for name, least in ALIASED.items() if self.aliasing >= least and min(scale) >= LEAST_SCALE)
        return next(names, None)


@torch.no_grad()
def screen(images: Tensor) -> list[Screening]:
    """For each of ``(N, C, h, w)`` on the 0–255 scale."""
    if min(images.shape[2:]) < LEAST_SIDE or not (len(images) and may_read(images)):
        return [Screening()] * len(images)
    crops = spread_crops(images).transpose(0, 1)
    with torch.autocast("cpu", enabled=False), torch.device("cpu"):
        parts = crops.split(max(PIXELS_AT_ONCE // crops[0, :, 0].numel(), 1))
        chances = torch.cat([shipped_screen()(part).sigmoid() for part in parts])
    pixels = crops[..., ::2, ::2].sum(2).flatten(1)
    is_drawn = (pixels == pixels.mode(1, keepdim=True).values).sum(1) > BACKGROUND * pixels.shape[1]
    chances[is_drawn, 0] **= DRAWING_POWER
    for place in (chances[:, 0] >= min(ALIASED.values())).nonzero().flatten().tolist():
        chances[place, 0] *= not is_pattern(crops[place].mean(1))  # Fine stripes look like aliases.
    return [Screening(*row) for row in (chances * ~is_isoluminant(crops).all(1, keepdim=True)).tolist()]
