"""Trains the network behind kernel="auto", or that behind --photo. A shipped file's provenance has its arguments."""

import argparse
from pathlib import Path

import torch
from tqdm import tqdm

from torch_ebsr.training.data import load_images, split_images
from torch_ebsr.training.estimators.fitting import ESTIMATORS, held_out_losses, training_steps

HELD_OUT = 0.1
STEPS_PER_SAVE = 250


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimator", choices=list(ESTIMATORS))
    parser.add_argument("folders", nargs="+", type=Path, help="of clean images; a tenth of each is held out")
    parser.add_argument("-o", "--output", type=Path, required=True, help="also written now and then on the way")
    parser.add_argument("--start", type=Path, help="a trained network, to be trained further")
    parser.add_argument("--steps", type=int, default=15000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.output.exists() or not args.output.parent.is_dir():
        parser.error(f"{args.output} must be a new file in an existing folder")

    # The same images are held out under every seed, so that a later stage does not train on them.
    splits = [split_images(load_images(folder), HELD_OUT, 0) for folder in args.folders]
    training, held_out = ([image for split in splits for image in split[part]] for part in (0, 1))
    estimator = ESTIMATORS[args.estimator]
    torch.manual_seed(args.seed)
    network = estimator.untrained().load(args.start).requires_grad_() if args.start else estimator.untrained()
    folders = [folder.resolve().name for folder in args.folders]
    provenance = {"folders": folders, "start": args.start and args.start.name, "steps": args.steps, "seed": args.seed}
    steps = training_steps(estimator, network, training, args.steps, args.seed, refine=bool(args.start))
    for done, _ in enumerate(tqdm(steps, "training", args.steps, unit="step", disable=None), 1):
        if done % STEPS_PER_SAVE == 0:
            estimator.save(network, args.output, provenance | {"stopped_at": done})
    provenance["held_out_losses"] = held_out_losses(estimator, network, held_out)
    estimator.save(network, args.output, provenance)
    print(provenance)


if __name__ == "__main__":
    main()
