"""Random examples for the estimators: what they are shown of a simulated picture, and what they are judged by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...estimation.kernel.edge_features import Features, read_features
from ...estimation.photo.patches import describe_patches, matched_levels, spread_patches
from ...simulation.finishing import Saving
from ...simulation.kernels import spoiling_kernel
from ...simulation.optics import Resizing
from ...simulation.presets import (
    Preset,
    aliased,
    camera,
    choose,
    classical,
    enlarged_before,
    log_uniform,
    real_esrgan,
    resized,
)
from ...simulation.sensor import Grain
from ...simulation.step import Step, joint_response, run_steps, smoothed, torch_generator
from ..scenes import random_scene
from .loss import GRID, Facts, aliases, power_spectrum

# How often each preset is drawn: for the photo network when enlarging and at scale 1, and for the kernel network.
ENLARGING_SHARES = {
    camera: 0.42,
    resized: 0.33,
    classical: 0.12,
    aliased: 0.09,
    enlarged_before: 0.02,
    real_esrgan: 0.02,
}
SAME_SIZE_SHARES = {camera: 0.33, resized: 0.32, classical: 0.08, enlarged_before: 0.27}
KERNEL_SHARES = {resized: 0.27, classical: 0.66, aliased: 0.07}
# The sides of the inputs at each scale. The Fourier transform is quick for them.
INPUT_SIDES = {1: (48, 96, 128, 160, 192), 2: (32, 64, 96, 128, 160), 3: (32, 64, 96, 128), 4: (32, 64, 80, 96, 128)}
# Each scene is taken through this many histories.
HISTORIES = 3
# Detail up to this height, of 255, is easily taken for noise.
FAINT = 7.0
# The side of a picture that may be shaken, and the pixels that are cut off because the blur wraps around.
SHAKE_SIDE, SHAKE_MARGIN = 144, 48


class Example(NamedTuple):
    """Tensors without a batch axis."""

    features: Features
    patches: Tensor
    pixels: Tensor
    facts: Facts


class ShakeExample(NamedTuple):
    """For the kernel network's other task: to tell a shaken or blurred picture from a sharp one."""

    features: Features
    is_blurred: Tensor


def _features(picture: Tensor) -> Features:
    """Of ``(C, h, w)`` on the 0–255 scale. Thousands are kept, so the edges are in half precision."""
    edges, missing, spectrum = (part[0] for part in read_features(picture.mean(0)[None, None]))
    return Features(edges.half(), missing, spectrum)


def _predicted(original: Tensor, steps: Sequence[Step], scale: int) -> Tensor:
    """What the steps would make of ``(H, H)`` if they were linear. It is wrong near the border."""
    frequencies, side = np.fft.fftfreq(len(original)), len(original) // scale
    # The response is smooth, so a coarse grid of it is interpolated.
    coarse = torch.tensor(joint_response(steps, scale, np.linspace(-0.5, 0.5, 24 * scale + 1))).float()
    response = F.interpolate(coarse[None, None], (len(original) + 1,) * 2, mode="bicubic", align_corners=True)
    centring = torch.tensor(np.exp(1j * np.pi * (scale - 1) * frequencies), dtype=torch.complex64)
    half = len(original) // 2
    response = response[0, 0, :-1, half:].roll(half, 0) * centring[:, None] * centring[: half + 1]
    return torch.fft.irfft2(torch.fft.rfft2(original) * response)[::scale, ::scale][:side, :side]


def simulated(scene: Tensor, steps: Sequence[Step], scale: int, random: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """On the 0–255 scale: the picture, the same before it was last saved, and the same without any noise."""
    size = (scene.shape[2] // scale, scene.shape[3] // scale)
    generator = torch_generator(random)
    shared = next(index for index, step in enumerate(steps) if step.quiet() is not step)
    start = run_steps(steps[:shared], scene, size)
    unsaved = run_steps(steps[shared:-1], start, size, generator)
    quiet = run_steps([twin for step in steps[shared:] if (twin := step.quiet())], start, size)
    picture = steps[-1].apply(unsaved, size, generator)
    return 255 * picture[0], 255 * unsaved[0].clamp(0, 1), 255 * quiet[0].clamp(0, 1)


def _example(scene: Tensor, preset: Preset, scale: int, random: Generator) -> Example:
    steps = preset(scale, random)
    picture, unsaved, quiet = simulated(scene, steps, scale, random)
    # The solver models the last JPEG itself, which may also have removed some of the noise.
    levels = matched_levels(unsaved - quiet).minimum(matched_levels(picture - quiet))
    is_white = preset in (resized, aliased, classical) or all(step.quiet() is step for step in steps[:-1])
    original, blurring = 255 * scene[0].mean(0), [step for step in steps if not isinstance(step, Grain | Saving)]
    if scale == 1 and preset is camera:
        # At its own size, a camera's picture is wanted as that camera would give it without noise.
        original, blurring = quiet.mean(0), []
    misfit = (picture.mean(0) - _predicted(original, blurring, scale))[4:-4, 4:-4]
    squares = original.diff(dim=0)[:, 1:].square() + original.diff(dim=1)[1:].square() + 1
    luma = quiet.mean(0)[None, None]
    facts = Facts(
        aliases(power_spectrum(original, scale * GRID)) / scale**2,
        aliases(torch.tensor(joint_response(blurring, scale, np.fft.fftfreq(scale * GRID).astype(float))).float()),
        aliases(power_spectrum(misfit, GRID)),
        squares.mean() / squares.sqrt().mean().square(),
        levels,
        (luma - smoothed(luma, 2.0)).clamp(-FAINT, FAINT).square().mean(),
        (picture - unsaved).mean(0).square().mean(),
        torch.tensor(float(blurring in ([], [Resizing(1.0)]) or (scale == 1 and preset is resized))),
        torch.tensor(float(not is_white)),
    )
    patches = describe_patches(spread_patches(picture))
    return Example(_features(picture), patches, torch.tensor(float(picture[0].numel())), facts)


def _shake_example(scene: Tensor, random: Generator) -> ShakeExample:
    is_blurred, size = random.random() < 0.5, (SHAKE_SIDE, SHAKE_SIDE)
    if is_blurred:
        # Light adds up before a camera's tone curve, so some pictures are blurred in linear light.
        kernel, gamma = torch.tensor(spoiling_kernel(random)).to(scene), random.choice([1, 2.2])
        spectrum = torch.fft.rfft2(scene**gamma) * torch.fft.rfft2(kernel / kernel.sum(), scene.shape[2:])
        scene = torch.fft.irfft2(spectrum).clamp_min(0) ** (1 / gamma)
    picture = run_steps(resized(1, random), scene[..., SHAKE_MARGIN:, SHAKE_MARGIN:], size, torch_generator(random))
    return ShakeExample(_features(255 * picture[0]), torch.tensor(float(is_blurred)))


def kernel_examples(images: Sequence[Tensor], scale: int, random: Generator) -> list[Example | ShakeExample]:
    """`HISTORIES` examples of one scene for the kernel network. Those at scale 1 are of its other task."""
    if scale == 1:
        scene = random_scene(images, 1, SHAKE_SIDE + SHAKE_MARGIN, 1.0, random)
        return [_shake_example(scene, random) for _ in range(HISTORIES)]
    scene = random_scene(images, scale, scale * int(random.choice(INPUT_SIDES[scale])), 1.0, random)
    return [_example(scene, choose(KERNEL_SHARES, random), scale, random) for _ in range(HISTORIES)]


def photo_examples(images: Sequence[Tensor], scale: int, random: Generator) -> list[Example]:
    """`HISTORIES` examples of one scene for the photo network."""
    # The training images were reduced, so their detail is denser than that of a camera's own pixels.
    is_zoomed = random.random() < (0.3 if scale == 1 else 0.25)
    zoom = log_uniform(random, 1, 3.5 if scale == 1 else 1.8) if is_zoomed else 1.0
    scene = random_scene(images, scale, scale * int(random.choice(INPUT_SIDES[scale])), zoom, random)
    shares = ENLARGING_SHARES if scale > 1 else {camera: 1.0} if is_zoomed else SAME_SIZE_SHARES
    return [_example(scene, choose(shares, random), scale, random) for _ in range(HISTORIES)]
