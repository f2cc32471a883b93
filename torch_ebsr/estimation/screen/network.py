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
LUMA_FILTERS, CHROMA_FILTERS, SHAPES, WIDTH, HEADS = 16, 4, 44, 64, 4
# A smaller picture says nothing. More pixels than the second number make the network no surer.
LEAST_SIDE, MOST_PIXELS = 16, 69**2
PIXELS_AT_ONCE = 2**14
# Aliasing counts from this scale on.
LEAST_SCALE = 1.5
# Each kernel is taken from the `Screening.aliasing` beside it, and has the second number as its `Blur.doubts`. They err
# narrow: too narrow a kernel leaves the result near to interpolation, and too wide a one takes it well below.
ALIASED = {"aliased": (0.9, 1.8), "aliased:0.7": (0.42, 0.0), "aliased:0.4": (0.33, 0.0)}
# Those kernels have a `Blur.caution` of 1. A reduction that sharpens a little looks like the bicubic one of a crisper
# scene, so that has this share of the aliasing. It is rounded up to steps, so that a faint change seldom moves it.
CAUTION_SHARE, CAUTION_STEPS = 0.6, 50
# A drawing has one background value in this share of its pixels. Its edges are sharper than a photograph's under any
# kernel, so its aliasing is raised to this power.
BACKGROUND, DRAWING_POWER = 0.12, 3
# With fewer pixels than this the network often guesses, and its aliasing is raised to a power too.
SURE_PIXELS = 80**2
FOUND_KERNELS = ("bicubic", *ALIASED)


def _energies(plane: Tensor, filters: Tensor) -> Tensor:
    """In blocks of 3×3 pixels. With the channels last, a CPU pools them several times as fast."""
    return F.avg_pool2d(F.conv2d(plane.to(memory_format=torch.channels_last), filters).square(), 3)


class ScreenNetwork(nn.Module):
    """The local energies of some filters and the shape of each patch are read place by place, and pooled by attention.

    The energies tell noise from detail, and the shapes tell a stepped edge from a texture with the same spectrum.
    """

    def __init__(self) -> None:
        super().__init__()
        self.luma = nn.Parameter(torch.randn(LUMA_FILTERS, 1, 5, 5) / 5)
        self.chroma = nn.Parameter(torch.randn(CHROMA_FILTERS, 1, 5, 5) / 5)
        self.shapes = nn.Parameter(torch.randn(SHAPES, 1, 7, 7) / 7)
        self.read = nn.Sequential(
            *(nn.Linear(LUMA_FILTERS + CHROMA_FILTERS + SHAPES, WIDTH), nn.SiLU()),
            *(nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH + HEADS)),
        )
        self.conclude = nn.Sequential(nn.Linear(WIDTH + HEADS + 2, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 2))

    def forward(self, crops: Tensor, scales: Tensor) -> Tensor:
        """The log odds of each image's `Screening`, from its ``(N, crops, C, h, w)`` on the 0–255 scale."""
        planes = orthogonal_planes(crops.flatten(0, 1))
        grey, *colours = (plane[:, None] for plane in planes.unbind(1))
        luma, chroma, shapes = (part - part.mean((2, 3), True) for part in (self.luma, self.chroma, self.shapes))
        bright, first, second = map(_energies, (grey := grey - 128, *colours), (luma, chroma, chroma))
        energies = torch.cat([bright, (first + second) / 2], 1).add(0.05).log()
        level = energies[:, :LUMA_FILTERS].mean(1, keepdim=True)
        shown = torch.cat([energies - 0.8 * level, F.conv2d(grey, shapes, stride=3).abs() * (-level / 2).exp()], 1)
        places = shown.unflatten(0, (len(crops), -1)).movedim(2, -1).flatten(1, -2)
        logits, votes = self.read(places).split([HEADS, WIDTH], -1)
        pooled = (logits.softmax(1)[..., None] * F.silu(votes).unflatten(2, (HEADS, -1))).sum(1).flatten(1)
        interest = logits.logsumexp(1) - math.log(places.shape[1])
        amount = math.log(min(crops[0, :, 0].numel(), MOST_PIXELS)) - 8
        known = torch.cat([pooled, 0.3 * interest, scales[:, None].clamp(2, 4) - 3], 1)
        return self.conclude(F.pad(known, (0, 1), value=amount))


@cache
def shipped_screen() -> ScreenNetwork:
    """Loaded once, at first use. The global random state is left as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # On "meta", torch would import its compiler.
        network = ScreenNetwork()
    network.load_state_dict(torch.load(WEIGHTS, map_location="cpu", weights_only=True), assign=True)
    return network.requires_grad_(False)


class Screening(NamedTuple):
    """Of one image."""

    #: How far its kernel seems to lie from bicubic, at 0, towards none at all, at 1.
    aliasing: float = 0.0
    #: How likely it is to have a camera's noise.
    camera: float = 0.0

    @property
    def kernel(self) -> tuple[str, float]:
        """The name of the kernel and the doubt about it."""
        reached = ((name, doubt) for name, (least, doubt) in ALIASED.items() if self.aliasing >= least)
        return next(reached, ("bicubic", 0.0))

    @property
    def is_aliased(self) -> bool:
        return self.kernel[0] in ALIASED

    @property
    def caution(self) -> float:
        """The kernel's `Blur.caution`."""
        return 1.0 if self.is_aliased else math.ceil(CAUTION_SHARE * self.aliasing * CAUTION_STEPS) / CAUTION_STEPS


@torch.no_grad()
def _screened(images: Tensor, scale: float) -> list[Screening]:
    if min(images.shape[2:]) < LEAST_SIDE or not len(images):
        return [Screening()] * len(images)
    crops = spread_crops(images).transpose(0, 1)
    with torch.autocast("cpu", enabled=False), torch.device("cpu"):
        parts = crops.split(max(PIXELS_AT_ONCE // crops[0, :, 0].numel(), 1))
        odds = torch.cat([shipped_screen()(part, part.new_full([len(part)], scale)) for part in parts])
    chances = odds.sigmoid() * ~is_isoluminant(crops).all(1, keepdim=True)
    pixels = crops[..., ::2, ::2].sum(2).flatten(1)
    is_drawn = (pixels == pixels.mode(1, keepdim=True).values).sum(1) > BACKGROUND * pixels.shape[1]
    chances[:, 0] **= torch.where(is_drawn, DRAWING_POWER, max(SURE_PIXELS / crops[0, :, 0].numel(), 1) ** 0.25)
    found = [Screening(aliasing * (scale >= LEAST_SCALE), camera) for aliasing, camera in chances.tolist()]
    # Fine stripes look like aliases.
    return [
        one._replace(aliasing=0) if one.is_aliased and is_pattern(own.mean(1)) else one
        for one, own in zip(found, crops, strict=True)
    ]


def screen(images: Tensor, scale: float) -> list[Screening]:
    """For each of ``(N, C, h, w)`` on the 0–255 scale. Padding is left out, because its rim is a perfect step."""
    if not may_read(images):
        return [Screening()] * len(images)
    # For each image, which rows vary, and which columns.
    lines = [(images.amax(along) > images.amin(along)).any(1).cpu() for along in (3, 2)]
    is_padded = ~torch.cat([varies[:, [0, -1]] for varies in lines], 1).all(1)
    found = _screened(images[(~is_padded).nonzero()[:, 0].tolist()] if is_padded.any() else images, scale)
    for place in is_padded.nonzero()[:, 0].tolist():
        rows, columns = (varies[place].nonzero()[:, 0].tolist() or [0] for varies in lines)
        inside = images[place, None, :, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        found.insert(place, _screened(inside, scale)[0])
    return found
