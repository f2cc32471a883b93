"""Fit a prior to folders of sharp images, for use with --prior FILE.

examples:
  torch-ebsr train cells -o mine.pt --start adaptive3 --degradation microscope.json --minutes 20
  torch-ebsr train sharp -o mine.pt --start adaptive3 --inputs small --scale 2 --minutes 20

Progress is saved in OUTPUT.checkpoint, and the same command resumes from it.
"""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..priors import save_prior
from ..training import OBJECTIVES, Settings, train
from ..utils import distributed
from ..utils.atomic import refuse_existing


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="+", metavar="FOLDER", help="images of at least 60x60 pixels; subfolders are searched"
    )
    parser.add_argument("-o", "--output", required=True, type=Path, help="the prior file to write")
    default = " (default: %(default)s)"
    parser.add_argument("--start", metavar="PRIOR", help="a prior's name or file to fine-tune (default: from scratch)")
    parser.add_argument(
        "--degradation", metavar="FILE", help="your own, from --save-degradation (default: random ones)"
    )
    parser.add_argument("--inputs", metavar="FOLDER", help="the degraded partner of each image, under its name")
    parser.add_argument("--scale", type=int, help="that of the --inputs (default: the degradation's)")
    parser.add_argument("--minutes", type=float, help="a limit on the time of the steps")
    parser.add_argument("--steps", type=int, help="0 only calibrates the error bars (default: 1000, or by --minutes)")
    kinds = list(OBJECTIVES["reconstruction"])
    parser.add_argument("--prior", choices=kinds, help="the kind of prior (default: that of --start, or foe)")
    parser.add_argument("--objective", choices=list(OBJECTIVES), help="through the solver (default), or generative")
    parser.add_argument("--batch-size", type=int, metavar="N", help=f"patches in a step{default}")
    parser.add_argument("--patch-size", type=int, metavar="N", help="their side (default: mostly 64)")
    parser.add_argument("--robust", action="store_true", help="train on absolute errors, not on squared ones")
    parser.add_argument("--rate", type=float, help="a factor on the learning rates (default: 1, less to fine-tune)")
    parser.add_argument("--decay", type=float, metavar="SHARE", help=f"last steps, in which the rates fall{default}")
    parser.add_argument("--iterations", type=int, metavar="N", help="iterations to train (default: the prior's)")
    parser.add_argument("--long-runs", type=float, metavar="SHARE", help=f"batches with more iterations{default}")
    parser.add_argument("--symmetric", action="store_true", help="treat all flips and turns alike (from adaptive2 on)")
    parser.add_argument("--validation", type=float, metavar="SHARE", help=f"of the images, held out{default}")
    parser.add_argument("--narrow-kernels", type=float, metavar="SHARE", help=f"kernels that leave aliasing{default}")
    parser.add_argument("--stripes", type=float, metavar="SHARE", help=f"patches with stripes laid on{default}")
    parser.add_argument("--soft", type=float, metavar="SHARE", help=f"patches that are slightly blurred{default}")
    parser.add_argument("--seed", type=int, help=f"for the split, the weights and the batches{default}")
    parser.add_argument(
        "--batch-seed", type=int, metavar="SEED", help="for the batches alone (default: new in each stage)"
    )
    parser.add_argument("--device", default="cpu", help=f"cpu, cuda, cuda:N or auto{default}")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(**vars(Settings()))


def _outcome(provenance: dict[str, Any]) -> str:
    before, after = provenance["start_psnr"], provenance["validation_psnr"]
    scores = f"validation PSNR {before:.2f} dB before, and {after:.2f} dB after"
    if provenance["steps"] and not provenance["best_step"]:
        return f"{scores}. No trained weights did better, so the file has those of the start: try a lower --rate"
    return f"{scores} {provenance['best_step']} steps"


def run(args: argparse.Namespace) -> int:
    settings = Settings(**{field.name: getattr(args, field.name) for field in fields(Settings)})
    refuse_existing(args.output, args.overwrite)
    checkpoint = args.output.with_name(f"{args.output.name}.checkpoint")
    device = distributed.choose_device(args.device)
    with distributed.process_group():
        progress = not args.quiet and distributed.is_first()
        prior = train(args.folder, settings, checkpoint=checkpoint, progress=progress, device=device)
        if distributed.is_first():
            save_prior(prior, args.output, overwrite=args.overwrite)
            checkpoint.unlink(missing_ok=True)
            print(f"wrote {args.output}: {_outcome(prior.provenance)}")
    return 0
