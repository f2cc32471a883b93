"""Trains one variation of the weights of "adaptive3" on its own kind of problem, which leaves all other kinds alone.

Nothing is validated: `torch-ebsr train --start OUTPUT --steps 0` does that, and fits the error bars.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from tqdm import trange

from torch_ebsr.priors import TwoGridPrior, load_prior, save_prior
from torch_ebsr.priors.colour import KINDS
from torch_ebsr.training import Settings, discriminative, scenes
from torch_ebsr.training.data import Data, load_images
from torch_ebsr.training.discriminative import reconstruction_loss
from torch_ebsr.training.fit import MAX_GRADIENT_NORM, WARM_UP_STEPS
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.training.problems import MIX, Kind
from torch_ebsr.utils.devices import keeping


def of(name: str, share: float, colour_share: float, scales: dict[int, float] | None = None) -> Kind:
    return MIX[name]._replace(share=share, colour_share=colour_share, scales=scales or MIX[name].scales)


PROBLEMS = {
    "unblurred": [of("noisy", 0.94, 0.3, {1: 1}), of("masked", 0.06, 0.3, {1: 1})],
    "reduced": [of("reduced", 0.94, 0.1, {3: 0.2, 4: 0.79, 8: 0.01}), of("noisy", 0.06, 0.2, {3: 0.5, 4: 0.5})],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variation", choices=PROBLEMS)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("-o", "--output", required=True)
    defaults = {"start": "adaptive3", "steps": 2000, "rate": 0.1, "batch-size": 8, "batch-seed": 0, "patch-size": 64}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help="as for torch-ebsr train")
    given = vars(parser.parse_args())
    variation, folders, output = (given.pop(name) for name in ("variation", "folders", "output"))
    settings = Settings(**given, validation=0.06, decay=1, stripes=0.08, soft=0.1, long_runs=0.03)
    data, _ = Data([image for folder in folders for image in load_images(folder)]).split(settings.validation, 0)
    scenes.VIVID_SHARE = 0.08  # Only mosaics need many.
    discriminative.ERROR_FLOOR = 100  # An image's error is mostly that of its hardest patches.
    MIX.clear()
    MIX.update({str(place): kind for place, kind in enumerate(PROBLEMS[variation])})

    prior, place = load_prior(given["start"]), KINDS.index(variation)
    layers = [weights.requires_grad_() for name, weights in prior.named_parameters() if name.endswith(".free")]
    own = torch.arange(len(layers[0])) == 1 + TwoGridPrior.variations + place
    optimizer = Optimizer(prior)
    for step in trange(1, given["steps"] + 1, mininterval=20):
        with keeping({}):
            reconstruction_loss(prior, data, settings, np.random.default_rng([given["batch_seed"], step])).backward()
        for weights in layers:
            if weights.grad is not None:
                weights.grad[~own] = 0
        if torch.nn.utils.clip_grad_norm_(layers, MAX_GRADIENT_NORM).isfinite():
            optimizer.advance(given["rate"] * min(step / WARM_UP_STEPS, 1 - step / given["steps"]))
        optimizer.zero_grad()
    run = asdict(settings) | {"variation": variation, "start": Path(given["start"]).name}
    prior.provenance = run | {"start_provenance": prior.provenance}
    save_prior(prior.requires_grad_(False), output, overwrite=True)


if __name__ == "__main__":
    main()
