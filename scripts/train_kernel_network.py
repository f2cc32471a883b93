"""Trains the network behind kernel="auto". docs/photographs.md has the commands that made the shipped weights."""

import argparse
from pathlib import Path

from torch_ebsr.estimation.kernel.network import load_network, new_network, save_network
from torch_ebsr.training.data import load_training_images, split_images
from torch_ebsr.training.kernel.fitting import train_kernel_network, validation_loss

HELD_OUT = 0.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path, help="of sharp images; a tenth of each is held out")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--start", type=Path, help="a trained network, to be trained further")
    parser.add_argument("--steps", type=int, default=16000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.output.exists() or not args.output.parent.is_dir():
        parser.error(f"{args.output} must be a new file in an existing folder")

    splits = [split_images(load_training_images(folder), HELD_OUT, args.seed) for folder in args.folders]
    training, held_out = ([image for split in splits for image in split[part]] for part in (0, 1))
    network = load_network(args.start).requires_grad_() if args.start else new_network(args.seed)
    train_kernel_network(network, training, args.steps, args.seed, refine=bool(args.start), worker=True)
    provenance = {
        "folders": [folder.resolve().name for folder in args.folders],
        "start": args.start and args.start.name,
        "steps": args.steps,
        "seed": args.seed,
        "validation_loss_db": validation_loss(network, held_out),
    }
    save_network(network, args.output, provenance)
    print(provenance)


if __name__ == "__main__":
    main()
