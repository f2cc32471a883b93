"""Trains the network that looks for aliasing and for a camera's noise. The shipped one had the default arguments."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torch_ebsr.estimation.screen.network import ScreenNetwork
from torch_ebsr.simulation.finishing import Saving
from torch_ebsr.simulation.optics import Lens, Resizing
from torch_ebsr.simulation.presets import camera, choose, log_uniform
from torch_ebsr.simulation.sensor import Grain, Sensor
from torch_ebsr.simulation.step import Step, run_steps
from torch_ebsr.training.data import load_images, split_images

SIDE, BATCH = 64, 32
#: Each reduction with its share of the examples, and how far its kernel is from bicubic towards none at all.
REDUCTIONS = {
    ("bicubic", True): (0.42, 0.0),
    ("lanczos", True): (0.04, 0.1),
    ("bilinear", True): (0.04, 0.0),
    ("area", True): (0.1, 0.5),
    ("bilinear", False): (0.1, 0.9),
    ("bicubic", False): (0.18, 1.0),
    ("nearest", False): (0.12, 1.0),
}
# A sensor with less gain than this has noise that may as well be left in.
NOISY_GAIN = 1e-4


def example(images: Sequence[Tensor], random: Generator) -> tuple[Tensor, Tensor]:
    """A picture of 8 bits, and its two targets. NaN stands for one that is open."""
    image, is_camera = images[int(random.integers(len(images)))], random.random() < 0.2
    scale = min(choose({2: 0.5, 3: 0.2, 4: 0.3}, random), min(image.shape[1:]) // SIDE)
    top, left = (random.integers(side - scale * SIDE + 1) for side in image.shape[1:])
    scene = image[None, :, top : top + scale * SIDE, left : left + scale * SIDE].expand(1, 3, -1, -1) / 255
    scene = scene.rot90(int(random.integers(4)), (2, 3))
    # The training images were mostly reduced themselves, and are crisper than a camera's.
    steps: list[Step] = [Lens((log_uniform(random, 0.3, 0.8),) * 2)] if random.random() < 0.3 else []
    if is_camera:
        steps = camera(scale, random)
        is_noisy = any(isinstance(step, Sensor) and step.gain > NOISY_GAIN for step in steps)
        targets = (math.nan, 1.0 if is_noisy else math.nan)
    else:
        method, antialias = choose({key: share for key, (share, _) in REDUCTIONS.items()}, random)
        targets = (0.5 if (scale, method, antialias) == (2, "bilinear", False) else REDUCTIONS[method, antialias][1], 0)
        if method == "nearest":
            scene, steps = run_steps(steps, scene, (SIDE, SIDE))[..., ::scale, ::scale], []
        else:
            steps.append(Resizing(1.0, method, antialias))
        if random.random() < 0.2:
            steps.append(Grain(log_uniform(random, 1, 30) / 255))
        steps.append(Saving(int(random.integers(30, 96))) if random.random() < 0.15 else Saving())
    small = run_steps(steps, scene, (SIDE, SIDE))[0]
    small = small.mean(0).expand_as(small) if len(image) == 1 else small
    return (255 * small).round().byte(), torch.tensor(targets)


def loss(network: ScreenNetwork, pictures: Tensor, targets: Tensor) -> Tensor:
    """The cross-entropy of each of the two answers."""
    terms = F.binary_cross_entropy_with_logits(
        network(pictures[:, None].float()), targets.nan_to_num(), reduction="none"
    )
    return (terms * targets.isfinite()).mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="of clean images; a tenth of each is held out")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--examples", type=int, default=16000)
    parser.add_argument("--steps", type=int, default=9000)
    args = parser.parse_args()
    random = np.random.default_rng(torch.manual_seed(0).initial_seed())
    splits = [split_images(load_images(folder), 0.1, 0) for folder in args.folders]

    def examples(part: int, count: int) -> list[Tensor]:
        # Colour images are fewer, but far larger.
        images = [image for split in splits for image in split[part] for _ in range(len(image) ** 2)]
        return [torch.stack(column) for column in zip(*(example(images, random) for _ in range(count)), strict=True)]

    (pictures, targets), held_out = examples(0, args.examples), examples(1, 500)
    network = ScreenNetwork()
    optimizer = torch.optim.AdamW(network.parameters())
    rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=args.steps, pct_start=0.05)
    for _ in range(args.steps):
        chosen, side = torch.randint(len(pictures), (BATCH,)), choose({20: 0.1, 32: 0.35, 48: 0.3, SIDE: 0.25}, random)
        top, left = random.integers(SIDE - side + 1, size=2)
        crops = pictures[chosen, :, top : top + side, left : left + side].rot90(int(random.integers(4)), (2, 3))
        optimizer.zero_grad()
        loss(network, crops, targets[chosen]).sum().backward()
        optimizer.step()
        rate.step()
    torch.save(network.state_dict(), args.output)
    print("held-out losses:", loss(network.requires_grad_(False), *held_out).tolist())


if __name__ == "__main__":
    main()
