"""Trains one variation of the weights of "adaptive3" on its own kind of problem, which leaves all other kinds alone.

Nothing is validated: `torch-ebsr train --start OUTPUT --steps 0` does that, and fits the error bars.
"""

import argparse
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor
from tqdm import trange

from torch_ebsr import EBSRSolver
from torch_ebsr.operators import local_mean
from torch_ebsr.operators.boundary import extend
from torch_ebsr.operators.resize import resize
from torch_ebsr.priors import Prior, TwoGridPrior, load_prior, save_prior
from torch_ebsr.priors.colour import KINDS, TWO_RUN_KINDS
from torch_ebsr.training import Settings, scenes
from torch_ebsr.training.data import Data, load_images
from torch_ebsr.training.discriminative import patch_losses, random_problem, tracked_errors
from torch_ebsr.training.fit import MAX_GRADIENT_NORM, WARM_UP_STEPS
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.training.problems import MIX, Kind
from torch_ebsr.utils.devices import keeping


class Variation(NamedTuple):
    """How one variation is trained."""

    kinds: list[Kind]
    #: That of `patch_losses`. It is near the error of the hardest patches, because an image's error is mostly theirs.
    floor: float
    #: How often a tile is `warped`. That softens the finest detail, which is the hard part of a mosaic.
    warped_share: float = 0.5


def of(name: str, share: float, colour_share: float, scales: dict[int, float], **more: Any) -> Kind:
    # Only mosaics need many vivid patches.
    return MIX[name]._replace(share=share, colour_share=colour_share, scales=scales, vivid_share=0.08)._replace(**more)


VARIATIONS = {
    "unblurred": Variation([of("noisy", 0.95, 0.33, {1: 1}), of("masked", 0.05, 0.3, {1: 1})], 100),
    "mosaic": Variation([of("mosaicked", 1, 1, {1: 1}, vivid_share=0.2)], 6, 0.15),
    "reduced": Variation(
        [
            # Solving chroma takes time and teaches luma's layers little, so it is mostly only shown to them.
            of("reduced", 0.88, 0.85, {3: 0.16, 4: 0.83, 8: 0.01}, color="luma"),
            of("reduced", 0.07, 1, {3: 0.3, 4: 0.7}),
            of("noisy", 0.05, 0.4, {3: 0.4, 4: 0.6}),
        ],
        40,
    ),
}
# The side of a tile, and that of the blocks in which the gain on it is measured.
TILE, BLOCK = 144, 16
# A tile is drawn in proportion to that gain, within this range.
GAIN_RANGE = (0.01, 0.3)
# Each large image is also used at this share of its size, where it has more edges for each pixel.
SMALLER = 0.6
# How often a tile is altered in each of the other ways.
HIDDEN, SHUFFLED, INVERTED = 0.1, 0.3, 0.12


def tiles_of(image: Tensor) -> list[Tensor]:
    rows, columns = (max(TILE - side, 0) for side in image.shape[1:])
    image = extend(image, (0, rows), (0, columns), "symmetric")
    starts = (np.linspace(0, side - TILE, round(side / TILE), dtype=int) for side in image.shape[1:])
    return [image[:, top : top + TILE, left : left + TILE] for top, left in product(*starts)]


def all_tiles(images: list[Tensor]) -> list[Tensor]:
    large = (image for image in images if SMALLER * min(image.shape[1:]) > TILE)
    smaller = [resize(one.float(), [int(SMALLER * side) for side in one.shape[1:]]).clamp(0, 255) for one in large]
    return [tile for image in (*images, *smaller) for tile in tiles_of(image)]


@torch.no_grad()
def gains_on(tiles: list[Tensor], prior: Prior) -> Tensor:
    """How much the prior gains on each tile over a linear solve at ×4.

    Where it gains nothing, as in a clear sky or in gravel, there is little to learn, and the gradient is noise.
    """
    gains = []
    solver = partial(EBSRSolver, 4, "bicubic", prior=prior, noise_std=0.3, jpeg="off", data_range=255)
    for first in trange(0, len(tiles), 16, mininterval=20):
        sharp = torch.stack([scenes.brightness(tile.float()) for tile in tiles[first : first + 16]])
        errors = (solver(iterations=count)(solver().degrade(sharp)) - sharp for count in (1, 2))
        linear, learned = (F.avg_pool2d(error.square(), BLOCK).add(20).log() for error in errors)
        gains.append((linear - learned).mean((1, 2, 3)))
    return torch.cat(gains)


def warped(tile: Tensor, random: Generator) -> Tensor:
    """Turned by any angle, and stretched a little along two axes."""
    angle = random.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]])
    matrix = torch.tensor(np.exp(random.uniform(-0.2, 0.3, (2, 1))) * turn, dtype=torch.float32)
    grid = F.affine_grid(matrix[None], [1, *tile.shape], align_corners=False)
    return F.grid_sample(tile[None], grid, "bicubic", "reflection", align_corners=False)[0]


def outline(tile: Tensor, random: Generator) -> Tensor:
    """``(1, H, W)``: a mask of the tile's brighter parts, whose rim is about as sharp as an edge in a photograph."""
    smooth = tile.mean(0, keepdim=True)
    for side in random.choice([3, 5, 7], 3):
        smooth = local_mean(smooth, int(side), "symmetric")
    slope = torch.hypot(*torch.gradient(smooth, dim=(1, 2))) + 1e-3
    return ((smooth - smooth.quantile(random.uniform(0.25, 0.75))) / slope / random.uniform(0.25, 0.7)).sigmoid()


def altered(tile: Tensor, other: Tensor, warped_share: float, random: Generator) -> Tensor:
    """A new scene, of which the ``other`` tile may hide a part. The network would learn unaltered tiles by heart."""
    tile = tile.float()
    if random.random() < warped_share:
        tile = warped(tile, random)
    if random.random() < HIDDEN:
        tile = tile + outline(warped(other.float(), random), random) * (other - tile)
    tile = (tile / 255).clamp(0, 1) ** np.exp(random.normal(0, 0.2))
    tile = tile[torch.from_numpy(random.permutation(len(tile)))] if random.random() < SHUFFLED else tile
    return 255 * (1 - tile if random.random() < INVERTED else tile)


def drawn(tiles: list[Tensor], gains: Tensor, count: int, warped_share: float, random: Generator) -> Data:
    """So many `altered` tiles."""
    chances = gains.double().clamp(*GAIN_RANGE).numpy()
    pairs = random.choice(len(tiles), (count, 2), p=chances / chances.sum())
    return Data([altered(tiles[first], tiles[second], warped_share, random) for first, second in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variation", choices=VARIATIONS)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("-o", "--output", required=True)
    defaults = {"start": "adaptive3", "steps": 2000, "rate": 0.1, "batch-size": 8, "batch-seed": 0, "patch-size": 64}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help="as for torch-ebsr train")
    given = vars(parser.parse_args())
    variation, folders, output = (given.pop(name) for name in ("variation", "folders", "output"))
    settings = Settings(**given, validation=0.06, decay=1, stripes=0.04, soft=0.1, long_runs=0.03)
    data, _ = Data([image for folder in folders for image in load_images(folder)]).split(settings.validation, 0)
    kinds, floor, warped_share = VARIATIONS[variation]

    prior = load_prior(given["start"])
    layers = [weights.requires_grad_() for name, weights in prior.named_parameters() if name.endswith(".free")]
    shared = [False] * (1 + TwoGridPrior.variations)
    own = torch.tensor([*shared, *(kind == variation for kind in (*KINDS, *TWO_RUN_KINDS))])
    tiles = all_tiles([image for image in data.images if len(image) == 3 or variation != "mosaic"])
    gains = gains_on(tiles, prior) if variation == "reduced" else torch.ones(len(tiles))
    optimizer = Optimizer(prior)
    for step in trange(1, given["steps"] + 1, mininterval=20):
        random = np.random.default_rng([given["batch_seed"], step])
        data = drawn(tiles, gains, 3 * settings.batch_size, warped_share, random)
        kind = kinds[random.choice(len(kinds), p=[kind.share for kind in kinds])]
        with keeping({}):
            errors = tracked_errors(prior, random_problem(prior, data, settings, random, kind=kind), settings, random)
            patch_losses(errors, settings.robust, floor).mean().backward()
        for weights in layers:
            if weights.grad is not None and len(weights) == len(own):
                weights.grad[~own] = 0
        if torch.nn.utils.clip_grad_norm_(layers, MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(given["rate"] * min(step / WARM_UP_STEPS, 1 - step / given["steps"]))
        optimizer.zero_grad()
    run = asdict(settings) | {"variation": variation, "start": Path(given["start"]).name}
    prior.provenance = run | {"start_provenance": prior.provenance}
    save_prior(prior.requires_grad_(False), output, overwrite=True)


if __name__ == "__main__":
    main()
