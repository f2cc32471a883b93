"""Trains the network that looks for aliasing and for a camera's noise. The shipped one had the default arguments."""

import argparse
import math
import string
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from defaults import INPUTS
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor

from torch_ebsr.estimation.screen.network import ScreenNetwork
from torch_ebsr.simulation.finishing import Saving
from torch_ebsr.simulation.presets import camera, choose, log_uniform
from torch_ebsr.simulation.sensor import Grain, Sensor
from torch_ebsr.simulation.step import Step, joint_response, run_steps, smoothed, torch_generator
from torch_ebsr.training.data import load_images, split_images
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.training.scenes import random_region, random_scene
from torch_ebsr.utils.tensors import to_dtype

SIDE, BATCH = 72, 32
#: Each reduction's share of the examples, and its `Screening.aliasing` at ×2, ×3 and ×4.
REDUCTIONS = {
    "Pillow bicubic": (0.4, (0, 0, 0)),
    "Pillow bilinear": (0.03, (0, 0, 0)),
    "Pillow lanczos": (0.04, (0.1, 0.1, 0.1)),
    "Pillow hamming": (0.03, (0.2, 0.15, 0.15)),
    "Pillow mks2013": (0.06, (0.45, 0.35, 0.3)),
    "Pillow box": (0.12, (0.5, 0.35, 0.3)),
    "torch bilinear": (0.06, (0.5, 1, 0.8)),
    "torch bicubic": (0.14, (1, 1, 1)),
    "torch nearest": (0.12, (1, 1, 1)),
}
# A sensor with less gain than this has noise that may as well be left in.
NOISY_GAIN = 1e-4
# A camera's aliasing is told from its gain at this frequency, between that of the bicubic kernel and 1.
FREQUENCY, BICUBIC_GAIN = 0.4, 0.73


def drawing(side: int, random: Generator) -> Tensor:
    """``(1, 3, side, side)``: text and shapes, of which the training images have few."""

    def colour() -> tuple[int, ...]:
        return tuple(random.choice(np.array([random.integers(256, size=3), [0] * 3, [255] * 3])).tolist())

    zoom = int(random.integers(1, 3))
    pen = ImageDraw.Draw(page := Image.new("RGB", (zoom * side,) * 2, colour()))
    for _ in range(random.integers(12)):
        corners, width = np.sort(random.integers(zoom * side, size=(2, 2)), 0).ravel().tolist(), random.integers(1, 5)
        getattr(pen, ("line", "ellipse", "rectangle")[random.integers(3)])(corners, colour(), width=int(width))
    for _ in range(random.integers(1, 6)):
        text = "".join(random.choice([*string.ascii_letters, *" " * 9], 30))
        font = ImageFont.load_default(zoom * int(log_uniform(random, 9, 70)))
        pen.text(tuple(random.uniform(-0.3, 0.9, 2) * zoom * side), text, colour(), font)
    return pil_to_tensor(page.resize((side, side), Image.Resampling.BOX))[None] / 255


def mottled(scene: Tensor, scale: int, random: Generator) -> Tensor:
    """With a soft, coloured texture in one part, like a lawn. It resembles a camera's noise, which is everywhere."""
    grain = Grain(log_uniform(random, 0.01, 0.06), 0, random.uniform(0.4, 1), scale * log_uniform(random, 0.35, 1.2))
    texture = grain.apply(torch.full_like(scene, 0.5), (0, 0), torch_generator(random)) - 0.5
    texture = texture * random_region(scene.shape[-1], random.uniform(0.4, 0.85), random)
    return (scene + texture).clamp(0, 1)


def original(images: Sequence[Tensor], scale: int, random: Generator) -> Tensor:
    """``(1, 1 or 3, ·, ·)`` on the 0–1 scale."""
    side, kind = scale * SIDE, random.random()
    images = [image for image in images if min(image.shape[1:]) >= side]
    if kind < 0.06:
        return drawing(side, random)
    if kind < 0.4:
        return random_scene(images, scale, side, 1, random)
    image = images[int(random.integers(len(images)))]
    top, left = (random.integers(length - side + 1) for length in image.shape[1:])
    scene = image[None, :, top : top + side, left : left + side] / 255
    scene = mottled(scene, scale, random) if random.random() < 0.25 else scene
    # The training images were mostly reduced themselves, and are crisper than a camera's.
    scene = smoothed(scene, log_uniform(random, 0.3, 0.8)) if random.random() < 0.3 else scene
    return Saving(int(random.integers(60, 96))).apply(scene, (side, side), None) if kind > 0.9 else scene


def example(images: Sequence[Tensor], random: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """A picture of 8 bits, its scale, and the `Screening` that is wanted. NaN stands for a part that is open."""
    scale, steps = choose({2: 0.55, 3: 0.15, 4: 0.3}, random), list[Step]()
    scene = original(images, scale, random)
    is_grey, scene = scene.shape[1] == 1, scene.expand(1, 3, -1, -1)
    if random.random() < 0.17:
        steps = camera(scale, random)
        is_noisy = any(isinstance(step, Sensor) and step.gain > NOISY_GAIN for step in steps)
        gain = joint_response(steps, scale, np.array([0, FREQUENCY / scale]))[0, 1]
        targets = (np.clip((gain - BICUBIC_GAIN) / (1 - BICUBIC_GAIN), 0, 1), 1.0 if is_noisy else math.nan)
    else:
        name = choose({name: share for name, (share, _) in REDUCTIONS.items()}, random)
        scene = INPUTS[name](to_dtype(255 * scene[0], torch.uint8), scale)[None] / 255
        targets = (REDUCTIONS[name][1][scale - 2], 0.0)
        steps += [Grain(log_uniform(random, 1, 30) / 255)] * (random.random() < 0.2)
        steps.append(Saving(int(random.integers(30, 96))) if random.random() < 0.15 else Saving())
    small = run_steps(steps, scene, (SIDE, SIDE))[0]
    small = small.mean(0).expand_as(small) if is_grey else small
    return (255 * small).round().byte(), torch.tensor(float(scale)), torch.tensor(targets, dtype=torch.float32)


def loss(network: ScreenNetwork, pictures: Tensor, scales: Tensor, targets: Tensor) -> Tensor:
    """The cross-entropy of each answer."""
    odds = network(pictures[:, None].float(), scales)
    terms = F.binary_cross_entropy_with_logits(odds, targets.nan_to_num(), reduction="none")
    return (terms * targets.isfinite()).mean(0)


def fit(examples: Sequence[Tensor], steps: int, random: Generator) -> ScreenNetwork:
    network, (pictures, scales, targets) = ScreenNetwork(), examples
    optimizer = Optimizer(network, dense=[layer for layer in network.read if isinstance(layer, torch.nn.Linear)])
    for step in range(1, steps + 1):
        chosen, side = torch.randint(len(pictures), (BATCH,)), choose({20: 0.1, 32: 0.3, 48: 0.3, 69: 0.3}, random)
        top, left = random.integers(SIDE - side + 1, size=2)
        crops = pictures[chosen, :, top : top + side, left : left + side].rot90(int(random.integers(4)), (2, 3))
        loss(network, crops.mT if random.random() < 0.5 else crops, scales[chosen], targets[chosen]).sum().backward()
        optimizer.advance(2 * min(step / 100, 1 - step / steps))
    return network.requires_grad_(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="of clean images; a tenth of each is held out")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--examples", type=int, default=30000)
    parser.add_argument("--steps", type=int, default=14000)
    args = parser.parse_args()
    random = np.random.default_rng(torch.manual_seed(0).initial_seed())
    splits = [split_images(load_images(folder), 0.1, 0) for folder in args.folders]

    def examples(part: int, count: int) -> list[Tensor]:
        # Colour images are fewer, but far larger.
        images = [image for split in splits for image in split[part] for _ in range(len(image))]
        return [torch.stack(column) for column in zip(*(example(images, random) for _ in range(count)), strict=True)]

    network = fit(examples(0, args.examples), args.steps, random)
    torch.save(network.state_dict(), args.output)
    print("held-out losses:", loss(network, *examples(1, 1000)).tolist())


if __name__ == "__main__":
    main()
