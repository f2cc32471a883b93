"""Random problems for training a prior: patches, the inputs that are made of them, and what the solver is told."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..degradation.blur import Blur, Decimation
from ..degradation.motion import Motion
from ..degradation.value import Degradation
from ..estimation.registration.register import Registration
from ..observations import MIN_NOISE_STD
from ..observations.compression import Compression
from ..operators import LinearOperator, sizes
from ..operators.kernels import ALIGNMENTS
from ..operators.mosaic import MOSAICS
from ..operators.resize import resize
from ..simulation.kernels import SEPARABLE_SHARE, random_kernel
from ..simulation.operators import BLOCK, OPERATORS
from ..simulation.presets import aliased, camera, choose, classical, enlarged_before, log_uniform, picked, resized
from ..simulation.step import smoothed, torch_generator
from ..solvers.single import EBSRSolver
from .data import LEAST_SIDE, Data, Pair
from .estimators.examples import simulated
from .scenes import brightness, random_patch, random_patches, random_scene, varied
from .settings import Settings

# The usual side of a patch. This share of the batches has larger ones, so that not every pixel is near an edge.
SIDE, LARGE_SIDE, LARGE_SHARE = 64, 96, 0.06
MAX_NOISE_STD, MAX_DENOISED_STD, ROUNDING_STD = 15.0, 60.0, 12**-0.5
# This share of the bursts is registered only as well as flow is in a moving scene.
FLOW_SHARE = 0.5
# Bursts are solved one after the other, so a process takes no more than this many from a batch.
MOST_BURSTS = 3
# The estimators read a simulated photograph with this side, and so many patches are cut from it.
PHOTO_SIDE, PHOTO_PATCHES = 96, 4
# How often a photograph has each history, at its own size and when it is enlarged.
SAME_SIZE_HISTORIES = {camera: 0.82, enlarged_before: 0.1, resized: 0.08}
ENLARGING_HISTORIES = {camera: 0.7, classical: 0.09, resized: 0.06, aliased: 0.09, picked: 0.06}
# No estimate knows how a real lens's blur leans, so an edge's place is uncertain by this many input pixels.
EDGE_DOUBT = 0.25
# A cut leaves a JPEG's blocks in place at multiples of this.
JPEG_GRID = 16


class Problem(NamedTuple):
    """Patches ``(N, C, H, W)`` and their inputs on the 0–255 scale."""

    sharp: Tensor
    observed: Tensor
    told: Degradation
    #: The pixels along each edge that are not judged, because the input shows what lay beyond the patch.
    margin: int = 0
    #: If there is one, it made the inputs, and only the noise of ``told`` holds.
    operator: LinearOperator | None = None
    #: As for a solver. With ``"luma"``, only that is judged.
    color: str = "all"

    def errors(self, result: Tensor) -> Tensor:
        """Of the pixels that are judged."""
        errors = F.pad(result - self.sharp, (-self.margin,) * 4)
        return torch.stack([brightness(one) for one in errors]) if self.color == "luma" else errors


class _Draw(NamedTuple):
    """What a batch is made from. Each patch has a generator, so that part of a batch can be made alone."""

    data: Data
    settings: Settings
    scale: int
    side: int
    channels: int
    vivid_share: float
    #: The patches' places in the whole batch.
    places: Sequence[int]
    own: list[Generator]
    common: Generator

    def patches(self) -> Tensor:
        changes = self.settings.stripes, self.settings.soft, self.vivid_share
        return torch.stack(
            [random_patch(self.data.images, self.side, self.channels, *changes, one) for one in self.own]
        )

    def each(self, draw: Callable[[Generator], object]) -> Tensor:
        return torch.tensor(np.array([draw(random) for random in self.own], np.float32))

    def levels(self, share: float, low: float = 0.7, high: float = MAX_NOISE_STD) -> Tensor:
        """Of the noise, which that share of the patches has."""
        return self.each(lambda random: log_uniform(random, low, high) * (random.random() < share))

    def blur(self, share: float = 1.0, other: str = "bicubic", **parts: Any) -> Degradation:
        """Kernels of all kinds in this share of the batches, and the ``other`` one in the rest."""
        if self.common.random() >= share:
            return Degradation.of(self.scale, other, **parts)
        # One kernel that is not separable would slow the whole batch, so those come together.
        kinds = (0, SEPARABLE_SHARE) if self.common.random() < SEPARABLE_SHARE else (SEPARABLE_SHARE, 1)
        kernels = [random_kernel(self.scale, random, self.settings.narrow_kernels, kinds) for random in self.own]
        return Degradation.of(self.scale, kernels, align=str(self.common.choice(ALIGNMENTS)), **parts)

    def problem(self, made: Degradation, levels: Tensor, rounded: float) -> Problem:
        """Noise of these levels is added, and a share is ``rounded``. The levels that are told are a little off."""
        sharp = self.patches()
        observed = made.replaced(jpeg="off").apply(sharp, data_range=255)
        shape = (-1, *[1] * (observed.ndim - 1))
        observed = observed + levels.view(shape) * self.each(lambda random: random.standard_normal(observed.shape[1:]))
        # The luma of rounded colours has finer steps than rounded grey.
        choices = [1] if self.channels == 3 else [0.6, 1]
        steps = self.each(lambda random: random.choice(choices) if random.random() < rounded else 1e-3).view(shape)
        observed = (observed / steps).round() * steps
        if any(made.compressions):
            observed = Degradation.of(1, "none", jpeg=list(made.compressions)).apply(observed, data_range=255)
        # Strong noise is estimated better.
        told = levels * self.levels(1, 0.9, 1.17) ** (4 / levels.clamp_min(4))
        return Problem(sharp, observed, made.replaced(noise_std=told.hypot(self.levels(1, 0.08, 0.45))))


def _reduced(draw: _Draw) -> Problem:
    return draw.problem(draw.blur(0, boundary=choose({"symmetric": 0.9, "open": 0.1}, draw.common)), draw.levels(0), 1)


def _blurred(draw: _Draw) -> Problem:
    boundary = choose({"symmetric": 0.7, "circular": 0.22, "open": 0.08}, draw.common)
    return draw.problem(draw.blur(boundary=boundary), draw.levels(0.45), 0.5)


def _noisy(draw: _Draw) -> Problem:
    levels = draw.each(lambda random: 2 + (MAX_DENOISED_STD - 2) * random.random() ** 1.3)
    return draw.problem(draw.blur(0.1 if draw.scale == 1 else 0.5, "bicubic"), levels, 0.5)


def _masked(draw: _Draw) -> Problem:
    """All patches have one mask, because holes of different depths would be solved one after the other."""
    side, random = draw.side // draw.scale, draw.common
    valid = random.random((side, side)) > random.uniform(-0.3, 0.85 if draw.scale == 1 else 0.4)
    for _ in range(random.integers(valid.all(), 4)):
        (top, left), (height, width) = random.integers(side - 2, size=2), random.integers(2, side // 3, 2)
        valid[top : top + height, left : left + width] = False
    return draw.problem(draw.blur(0.3, mask=torch.from_numpy(valid)), draw.levels(0.35), 0.5)


def _compressed(draw: _Draw) -> Problem:
    subsampling = choose({(2, 2): 0.8, (1, 1): 0.2}, draw.common)
    qualities = draw.levels(1, 8 if draw.scale == 1 else 25, 96).int().tolist()
    compressions = [Compression(quality, subsampling, (0, 0)) for quality in qualities]
    return draw.problem(draw.blur(0.15, jpeg=compressions), draw.levels(0.15, high=10), 1)


def _mosaicked(draw: _Draw) -> Problem:
    made = draw.blur(0.15, mosaic=str(draw.common.choice(list(MOSAICS))))
    return draw._replace(channels=3).problem(made, draw.levels(0.25), 1)


def _measured(draw: _Draw) -> Problem:
    draw = draw._replace(side=draw.side // BLOCK * BLOCK)
    sharp, levels = draw.patches(), draw.levels(1, 0.3, 8)
    operator = choose(OPERATORS, draw.common)((draw.channels, draw.side, draw.side), draw.common)
    observed = operator(sharp)
    numbers = torch.view_as_real(observed) if observed.is_complex() else observed
    noise = draw.each(lambda random: random.standard_normal(numbers.shape[1:]))
    numbers += levels.view(-1, *[1] * (noise.ndim - 1)) * noise
    return Problem(sharp, observed, Degradation.of(1, "none", noise_std=levels), operator=operator)


def _burst(draw: _Draw) -> Problem:
    """Frames that are shifted against each other, by amounts that the solver knows only nearly."""
    draw = draw._replace(own=draw.own[:MOST_BURSTS])
    frames, side, knots = int(draw.common.integers(2, 11)), draw.side // draw.scale, int(draw.common.integers(1, 5))

    def moves(deviations: Tensor, knots: int) -> Tensor:
        """``(N, F, 2, h, w)`` in input pixels: smooth between ``knots`` points on each axis, so one is a shift."""
        coarse = draw.each(lambda random: random.standard_normal((2 * frames - 2, knots, knots)))
        smooth = F.interpolate(deviations.view(-1, 1, 1, 1) * coarse, side, mode="bicubic")
        return F.pad(smooth, (0, 0, 0, 0, 2, 0)).unflatten(1, (frames, 2))

    def motion(flows: Tensor) -> Motion:
        exposure = torch.ones(frames), torch.zeros(frames), torch.ones(frames, dtype=torch.bool)
        return Motion("flow", 0, tuple(Registration(flow, *exposure) for flow in flows))

    is_flow = draw.each(Generator.random) < FLOW_SHARE
    true = moves(draw.levels(1, 0.12, 0.9).where(is_flow, 0.5), 1)
    known = true + moves(draw.levels(1, 0.02, 0.25).where(is_flow, 0.01), knots)
    problem = draw.problem(replace(draw.blur(0.8), motion=motion(true)), draw.levels(0.7, high=10), 1)
    return problem._replace(told=replace(problem.told, motion=motion(known)))


def _cut(draw: _Draw, pairs: Sequence[Pair]) -> Problem:
    """A patch from each pair."""
    scale, patches = draw.scale, []
    side = min(draw.side // scale, *(min(pair.observed.shape[1:]) for pair in pairs))
    for (sharp, observed, known), random in zip(pairs, draw.own, strict=True):
        step = JPEG_GRID if any(known.compressions) else 1
        top, left = (step * int(random.integers((size - side) // step + 1)) for size in observed.shape[1:])
        large = sharp[:, scale * top : scale * (top + side), scale * left : scale * (left + side)]
        patches.append((large.float(), observed[:, top : top + side, left : left + side].float()))
    found = [pair.degradation for pair in pairs]
    # A patch does not wrap around. An open boundary would be exact, but makes the grid several times as large.
    boundary = "open" if found[0].boundary == "open" else "symmetric"
    kernels, doubts, caution = zip(
        *((b.kernels[0], b.doubts[0], b.caution[0]) for b in (one.blur for one in found)), strict=True
    )
    blur = Blur(list(kernels), boundary, doubts, caution=caution)
    noises, compressions = [one.noises((0, 255))[0] for one in found], tuple(one.compressions[0] for one in found)
    sharps, inputs = map(torch.stack, zip(*patches, strict=True))
    return Problem(
        sharps, inputs, Degradation(Decimation(scale, found[0].align), blur, noises, compressions), 2 * scale
    )


def _photographed(draw: _Draw) -> Problem:
    """Pictures from simulated cameras and programs, with the kernel and the noise that a solver would find."""
    scale, seed = draw.scale, int(draw.common.integers(2**62))
    preset = choose(SAME_SIZE_HISTORIES if scale == 1 else ENLARGING_HISTORIES, draw.common)
    kind = EBSRSolver if preset in (aliased, picked) else EBSRSolver.for_photos
    solver, saving = kind(scale, prior="dct", boundary="symmetric", data_range=255), preset(scale, draw.common)[-1]

    @cache
    def pair(number: int) -> Pair:
        random = np.random.default_rng([seed, number])
        zoom = log_uniform(random, 1, 3.5 if scale == 1 else 1.8) if random.random() < 0.45 else 1.0
        scene = random_scene(draw.data.images, scale, scale * max(PHOTO_SIDE, draw.side // scale), zoom, random)
        scene = scene.expand(-1, 3, -1, -1) if draw.channels == 3 else scene.mean(1, keepdim=True)
        # All are saved alike, so that they can be solved together.
        picture, _, quiet = simulated(scene, [*preset(scale, random)[:-1], saving], scale, random)
        wanted = 255 * scene[0]
        if preset is camera:
            # At its own size, its picture is wanted as that camera would give it without noise.
            plain = resize(quiet, (scene.shape[2], scene.shape[3]))
            wanted = quiet if scale == 1 else plain + smoothed((wanted - plain)[None], EDGE_DOUBT * scale)[0]
        return Pair(wanted, picture, solver.inspect(picture))

    return _cut(draw, [pair(place // PHOTO_PATCHES) for place in draw.places])


def _paired(draw: _Draw) -> Problem:
    alike = [pair for pair in draw.data.pairs if len(pair.sharp) == draw.channels]
    return _cut(draw, [alike[random.integers(len(alike))] for random in draw.own])


def _stated(draw: _Draw) -> Problem:
    known = draw.data.degradation
    assert known
    sharp = draw._replace(channels=3 if known.mosaic or known.blur.channels == 3 else draw.channels).patches()
    observed = [
        known.apply(one, generator=torch_generator(random)) for one, random in zip(sharp, draw.own, strict=True)
    ]
    return Problem(sharp, torch.stack(observed), known)


class Kind(NamedTuple):
    """A kind of problem, how often it is drawn and at which scales, and the share of its batches that are in colour."""

    make: Callable[[_Draw], Problem]
    share: float
    scales: dict[int, float]
    colour_share: float
    #: Of the usual side. Where the solves take hundreds of steps, smaller patches teach more in the same time.
    side_share: float = 1.0
    #: Of the colour patches.
    vivid_share: float = 0.3
    #: `Problem.color`.
    color: str = "all"


_ANY_SCALE = {1: 0.12, 2: 0.25, 3: 0.37, 4: 0.26}
MIX = {
    "reduced": Kind(_reduced, 0.3, {2: 0.3, 3: 0.2, 4: 0.48, 6: 0.01, 8: 0.01}, 0.25),
    "blurred": Kind(_blurred, 0.15, _ANY_SCALE, 0.3),
    "noisy": Kind(_noisy, 0.16, {1: 0.88, 2: 0.06, 3: 0.03, 4: 0.03}, 0.6),
    "masked": Kind(_masked, 0.04, {1: 0.75, 2: 0.15, 3: 0.05, 4: 0.05}, 0.4),
    "compressed": Kind(_compressed, 0.08, {1: 0.45, 2: 0.35, 3: 0.1, 4: 0.1}, 0.5),
    "mosaicked": Kind(_mosaicked, 0.07, {1: 0.88, 2: 0.12}, 1, 0.5),
    "measured": Kind(_measured, 0.03, {1: 1}, 0.15, 0.5),
    "burst": Kind(_burst, 0.04, {1: 0.05, 2: 0.4, 3: 0.25, 4: 0.3}, 0.1),
    "photographed": Kind(_photographed, 0.13, {1: 0.35, 2: 0.25, 3: 0.05, 4: 0.35}, 0.75),
}


def mixed_problem(
    data: Data, settings: Settings, random: Generator, part: slice = slice(None), kind: Kind | None = None
) -> Problem:
    """A batch of the data's own problem, or else of the ``kind`` or one in the `MIX`.

    A ``part`` has the patches of the whole.
    """
    colour_share = float(np.mean([image.shape[0] == 3 for image in data.images]))
    if known := data.pairs[0].degradation if data.pairs else data.degradation:
        scale = math.lcm(*map(math.ceil, sizes.factors(known.scale)))
        kind = Kind(_paired if data.pairs else _stated, 1, {scale: 1}, colour_share)
    kind = kind or MIX[choose({name: kind.share for name, kind in MIX.items()}, random)]
    scale, channels = choose(kind.scales, random), 3 if random.random() < kind.colour_share and colour_share else 1
    side = settings.patch_size or (LARGE_SIDE if random.random() < LARGE_SHARE else SIDE)
    side = int(kind.side_share * side) // scale * scale
    places, own = range(settings.batch_size)[part], random.spawn(settings.batch_size)[part]
    draw = _Draw(data, settings, scale, side, channels, kind.vivid_share, places, own, random)
    return kind.make(draw)._replace(color=kind.color)


def plain_problem(data: Data, settings: Settings, random: Generator, part: slice = slice(None)) -> Problem:
    """For priors that cannot tell where the data lie: grey patches under a blur, with no noise, rounding's or more."""
    count, scale = settings.batch_size, choose({1: 0.08, 2: 0.27, 3: 0.40, 4: 0.25}, random)
    kernels = [random_kernel(scale, random, settings.narrow_kernels) for _ in range(count)]
    blur = Degradation.of(scale, kernels[part], align=str(random.choice(ALIGNMENTS)))
    patches = random_patches(data.images, count, LEAST_SIDE, random)
    sharp = torch.stack([varied(patch, settings.stripes, settings.soft, random) for patch in patches])
    gains = random.uniform(0.7, 1.3, count) * random.choice([1, -1], count, p=[0.8, 0.2])
    sharp = ((sharp - 128) * torch.tensor(gains).to(sharp).view(-1, 1, 1, 1) + 128)[part]
    noisy = np.exp(random.uniform(np.log(0.7), np.log(MAX_NOISE_STD), count))
    levels = np.choose(random.choice(3, count, p=[0.25, 0.35, 0.4]), [0, ROUNDING_STD, noisy])
    noise = random.standard_normal((count, 1, *[LEAST_SIDE // scale] * 2)) * levels.reshape(-1, 1, 1, 1)
    # The solver will work from an estimate, so it is trained on a level that is a little off.
    told = np.maximum(levels * np.exp(random.normal(0.03, 0.08, count)), MIN_NOISE_STD)[part]
    return Problem(sharp, blur.apply(sharp) + torch.tensor(noise[part]).to(sharp), blur.replaced(noise_std=told))
