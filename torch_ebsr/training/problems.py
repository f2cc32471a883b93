"""Random training problems of every kind of observation: single frames, missing pixels, JPEGs and bursts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..degradation.batch import Batch
from ..degradation.jpeg import through_jpeg
from ..degradation.value import Degradation
from ..estimation.registration.warping import gradients
from ..observations import Observation
from ..observations.burst import Burst
from ..observations.compression import Compression
from ..operators import BlurDecimate, local_mean
from ..operators.boundary import extend
from ..operators.interpolation import interpolate
from ..operators.kernels import ALIGNMENTS, Taps, as_tensor, place_kernel
from ..operators.reduction import Reduction
from ..operators.sampling import SampledBlur, Sampling
from ..priors import Prior
from ..simulation.kernels import random_kernel
from ..simulation.presets import choose
from .degradations import MAX_NOISE_STD
from .scenes import drawn_by_size, random_patches, varied
from .settings import Settings

# The usual side of a patch. This share of the batches has larger ones, so that not every pixel is near an edge.
SIDE, LARGE_SIDE, LARGE_SHARE = 64, 96, 0.06
# Of two patches, the busier is kept this often, because flat ones teach little.
BUSY_SHARE = 0.7
# This share of the bursts is registered only as well as flow is in a moving scene.
FLOW_SHARE = 0.5


class Example(NamedTuple):
    """Sharp ``(N, 1, H, W)`` patches, centred as their observation is."""

    sharp: Tensor
    observation: Observation


class _Draw(NamedTuple):
    """Patches on the 0–255 scale, with a generator for each, and one for what they have in common."""

    sharp: Tensor
    scale: int
    boundary: str
    settings: Settings
    own: list[Generator]
    common: Generator

    def each(self, draw: Callable[[Generator], object]) -> Tensor:
        return as_tensor(np.array([draw(random) for random in self.own], float), self.sharp)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.each(lambda random: random.uniform(np.log(low), np.log(high))).exp()

    def kernels(self, share: float = 1.0) -> Taps:
        """Kernels of all kinds in this share of the batches, and the bicubic one in the others."""
        if self.common.random() >= share:
            return place_kernel("bicubic", self.scale)
        kernels = [random_kernel(self.scale, random, self.settings.narrow_kernels) for random in self.own]
        return place_kernel(kernels, self.scale, self.common.choice(ALIGNMENTS))

    def noisy(self, clean: Tensor, share: float, most: float = MAX_NOISE_STD) -> tuple[Tensor, Tensor]:
        """``clean`` with noise on a share of its patches, and the levels, a little off as estimates are."""
        levels = self.log_uniform(0.7, most) * (self.each(Generator.random) < share)
        noise = self.each(lambda random: random.standard_normal(clean.shape[1:])) * levels.view(-1, 1, 1, 1)
        return clean + noise, (levels * self.log_uniform(0.9, 1.17)).hypot(self.log_uniform(0.08, 0.45))

    def rounded(self, values: Tensor, share: float) -> Tensor:
        """A share of the patches in 8 bits. The luma of rounded colours has finer steps than rounded grey."""
        steps = self.each(lambda random: random.choice([0.6, 1]) if random.random() < share else 1e-3).view(-1, 1, 1, 1)
        return (values / steps).round() * steps

    def blurred(self, taps: Taps) -> Tensor:
        return BlurDecimate(taps, self.boundary)(self.sharp)

    def example(self, small: Tensor, taps: Taps, levels: Tensor, **parts: Any) -> Example:
        known = Degradation.of(self.scale, taps.kernels("center"), boundary=self.boundary, noise_std=levels, **parts)
        source = Batch(small, known, known.decimation.on(small.shape), 255).only_source(known)
        return Example(self.sharp - source.planes.offset, source.observe_whole())


def _reduced(draw: _Draw) -> Example:
    taps = draw.kernels(0)
    small, levels = draw.noisy(draw.blurred(taps), 0)
    return draw.example(draw.rounded(small, 1), taps, levels)


def _blurred(draw: _Draw, holes: bool = False) -> Example:
    taps = draw.kernels()
    small, levels = draw.noisy(draw.blurred(taps), 0.45)
    mask = draw.each(lambda random: random.random(small.shape[1:]) > random.uniform(0, 0.4)).bool() if holes else None
    return draw.example(draw.rounded(small, 0.5), taps, levels, mask=mask)


def _compressed(draw: _Draw) -> Example:
    taps = draw.kernels(0.15)
    small, levels = draw.noisy(draw.blurred(taps), 0.15, 10)
    qualities = draw.log_uniform(8 if draw.scale == 1 else 25, 96).int().tolist()
    compressions = [Compression(quality, None, (0, 0)) for quality in qualities]
    small = torch.stack([through_jpeg(*pair, (0, 255)) for pair in zip(small, compressions, strict=True)])
    return draw.example(small, taps, levels, jpeg=compressions)


def _burst(draw: _Draw) -> Example:
    """Frames that are shifted against each other, by amounts that the solver knows only nearly."""
    taps, frames, side = draw.kernels(0.8), int(draw.common.integers(2, 11)), draw.sharp.shape[2]
    sharp, small = draw.sharp - draw.sharp.mean((2, 3), keepdim=True), side // draw.scale
    is_reference = (torch.arange(frames, device=sharp.device) == 0)[:, None, None]
    grid = draw.scale * torch.stack(torch.meshgrid(*[torch.arange(small).to(sharp)] * 2, indexing="ij"))[:, None]

    def moves(deviations: Tensor, knots: int) -> Tensor:
        """``(N, 2, F, h, w)`` in output pixels: smooth between ``knots`` points on each axis, so one is a shift."""
        coarse = draw.each(lambda random: random.standard_normal((2 * frames, knots, knots)))
        smooth = F.interpolate(draw.scale * deviations.view(-1, 1, 1, 1) * coarse, small, mode="bicubic")
        return smooth.unflatten(1, (2, frames)) * ~is_reference

    is_flow = draw.each(Generator.random) < FLOW_SHARE
    true = grid + moves(draw.log_uniform(0.12, 0.9).where(is_flow, 0.5), 1)
    errors = moves(draw.log_uniform(0.02, 0.25).where(is_flow, 0.01), int(draw.common.integers(1, 5)))
    known = (true + errors).flatten(2, 3)
    exact, sampling = (Sampling(places[:, 0], places[:, 1], (side, side)) for places in (true.flatten(2, 3), known))
    values, levels = draw.noisy(SampledBlur(taps, draw.boundary, exact)(sharp), 0.7, 10)
    values, noise_std = draw.rounded(values, 1), levels.view(-1, 1, 1, 1)
    limits = ((known > -0.5) & (known < side - 0.5)).all(1, keepdim=True) / noise_std.square()
    reference = values[:, :, :small]
    slopes = local_mean(gradients(reference).square().sum(2), 3, "symmetric").repeat(1, 1, frames, 1)
    operator = Reduction(taps, draw.boundary, values, sampling)
    start = interpolate(reference, taps, draw.boundary)
    burst = Burst(values, operator, limits, noise_std, is_reference, limits, slopes, noise_std, False, start=start)
    return Example(sharp, burst.renewed(sampling(interpolate(reference, place_kernel("none", draw.scale, "corner")))))


class _Kind(NamedTuple):
    observe: Callable[[_Draw], Example]
    share: float
    scales: dict[int, float]
    circular_share: float = 0.0


_ANY_SCALE = {1: 0.12, 2: 0.25, 3: 0.37, 4: 0.26}
KINDS = {
    "reduced": _Kind(_reduced, 0.5, {2: 0.42, 3: 0.3, 4: 0.26, 6: 0.01, 8: 0.01}),
    "blurred": _Kind(_blurred, 0.3, _ANY_SCALE, 0.25),
    "masked": _Kind(partial(_blurred, holes=True), 0.02, _ANY_SCALE),
    "compressed": _Kind(_compressed, 0.1, {1: 0.55, 2: 0.28, 3: 0.07, 4: 0.1}),
    "burst": _Kind(_burst, 0.08, {1: 0.05, 2: 0.4, 3: 0.25, 4: 0.3}),
}


def _patch(images: Sequence[Tensor], side: int, settings: Settings, random: Generator) -> Tensor:
    """``(1, side, side)``. An image that is too small is mirrored."""
    candidates = []
    for image in drawn_by_size(images, 1 + (random.random() < BUSY_SHARE), random):
        if min(image.shape) < side:
            image = extend(image, (0, side), (0, side), "symmetric")
        candidates.append(random_patches([image], 1, side, random)[0])
    patch = max(candidates, key=lambda candidate: float(candidate.diff().abs().mean()))
    patch = varied(patch, settings.stripes, settings.soft, random)
    return ((patch - 128) * random.uniform(0.8, 1.2) + 128).clamp(0, 255)


def random_example(
    prior: Prior,
    images: Sequence[Tensor],
    settings: Settings,
    random: Generator,
    part: slice = slice(None),
    kind: str | None = None,
) -> Example:
    """A batch that is observed in one way and at one scale. ``part`` of it has the patches that the whole has there."""
    chosen = KINDS[kind or choose({name: entry.share for name, entry in KINDS.items()}, random)]
    scale = choose(chosen.scales, random)
    boundary = "circular" if random.random() < chosen.circular_share else "symmetric"
    side = (settings.patch_size or (LARGE_SIDE if random.random() < LARGE_SHARE else SIDE)) // scale * scale
    own = random.spawn(settings.batch_size)[part]
    patches = torch.stack([_patch(images, side, settings, each) for each in own])
    return chosen.observe(_Draw(patches.to(prior.raw_filters.device), scale, boundary, settings, own, random))
