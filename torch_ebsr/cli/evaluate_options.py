"""The options of ``evaluate``, and the protocols that they stand for."""

import argparse
from pathlib import Path
from typing import Any

from ..evaluation import PROTOCOLS
from ..evaluation.metrics import SCORED_COLORS
from ..evaluation.plan import named_folders, settings_for
from ..evaluation.recipes.ratios import Scale, checked_scale
from ..evaluation.recipes.sweeps import SUITES
from ..evaluation.reports.arranging import SIDE_BY_SIDE
from ..evaluation.reports.tables import WRITERS
from ..evaluation.run import DEFAULT_METHODS
from ..evaluation.running.contenders import Setting
from ..evaluation.running.methods import METHODS
from ..utils import distributed
from .lineup import file_titles
from .options import KERNEL_HELP, add_shared_options, kernel_from, solver_options

FILE_STYLES = ("json", "csv", "markdown", "latex")


def _scale(text: str) -> Scale:
    try:
        axes = tuple(float(axis) for axis in text.split("x"))
        return checked_scale(axes if len(axes) > 1 else axes[0])
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 1 to 8, such as 4, 2.5 or 1.5x4, got {text!r}") from None


def _named_path(text: str) -> tuple[str, str]:
    name, equals, path = text.partition("=")
    if not (name and equals and path):
        raise argparse.ArgumentTypeError(f"expected NAME=PATH, got {text!r}")
    return name, path


def _region(text: str) -> list[int]:
    numbers = text.split(",")
    if len(numbers) != 4 or not all(number.strip().isdecimal() for number in numbers):
        raise argparse.ArgumentTypeError(f"expected LEFT,TOP,WIDTH,HEIGHT in pixels, got {text!r}")
    return list(map(int, numbers))


def configure(parser: argparse.ArgumentParser) -> None:
    # The shared --prior is replaced by one that can be repeated.
    parser.conflict_handler = "resolve"
    add = parser.add_argument
    add("folders", nargs="+", type=Path, metavar="FOLDER", help="originals, LR/HR pairs, or a data set's own folder")
    add("--lr", action="append", metavar="FOLDER", help="ready-made inputs, once for each FOLDER")
    add("--lr-pattern", metavar="PATTERN", help="how the inputs are named, such as 'small_{name}.png'")
    add("--kernels", type=Path, metavar="FOLDER", help="Levin's true kernels (default: 'kernels' in or beside FOLDER)")

    methods = parser.add_argument_group("methods (repeat an option for several rows)").add_argument
    names = f"{', '.join(METHODS)}, or a solver in one mode, as foe:blind (default: {', '.join(DEFAULT_METHODS)})"
    methods("-m", "--method", action="append", help=names)
    methods("--outputs", action="append", type=_named_path, metavar="NAME=FOLDER", help="another program's results")
    methods("--outputs-pattern", action="append", type=_named_path, metavar="NAME=PATTERN", help="how they are named")
    methods("--model", action="append", type=_named_path, metavar="NAME=FILE", help="or NAME=MODULE:FACTORY")
    methods("--weights", action="append", type=_named_path, metavar="NAME=FILE", help="for a factory's network")
    methods("--guide", action="append", metavar="NAME", help="add a row in which that --model guides the solver")

    add = parser.add_argument_group("protocol (repeat -p, -s, --kernel, --noise or --jpeg for a sweep)").add_argument
    add("-p", "--protocol", action="append", choices=list(PROTOCOLS), help="default: bicubic")
    add("--suite", action="append", choices=list(SUITES), help="a paper's usual problems, with methods as columns")
    add("-s", "--scale", type=_scale, action="append", help="4, 2.5 or 1.5x4 (down x across) (default: 3)")
    add("--kernel", action="append", help=f"in place of the protocol's: {KERNEL_HELP}")
    add("--noise", action="append", type=float, help="in levels of 255 (default: the protocol's)")
    add("--photons", type=float, action="append", metavar="N", help="add photon noise, with this count at white")
    add("--known-noise", action="store_true", help="tell the solver that level; it estimates otherwise")
    add("--jpeg", type=int, action="append", dest="qualities", metavar="QUALITY", help="compress the input")
    add("--solver-jpeg", choices=["auto", "off"], help="the solver finds or ignores the JPEG; it is told otherwise")
    add("--frames", type=int, metavar="N", help="in a burst (default: 8, and 16 from scale 4)")
    add("--missing", type=float, metavar="SHARE", help="what inpaint (0.7), box (0.25) or fourier (0.75) loses")
    add("--seed", type=int, default=0, help="for the noise, masks, random kernels and motion (default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--metric", action="append", help="psnr, ssim (the defaults), lr-psnr, pyiqa's, or MODULE:NAME; repeatable")
    add("--score-on", choices=SCORED_COLORS, help="in place of the protocol's; papers on colour JPEG score rgb")
    add("--published", action="store_true", help="add published figures, marked as quoted")
    add("--per-image", action="store_true", help="add a line for each image")
    add("--cost", action="store_true", help="add weights, FLOPs and peak memory; each method runs four times")
    add("--against", metavar="ROW", help="add each row's gain over this one, with wins and a paired test")
    add("--columns", choices=list(SIDE_BY_SIDE), help="put these side by side, as papers do")
    add("--wide", action="store_true", help="the same as --columns datasets")
    add("--format", choices=list(WRITERS), default="text", help="of the printed table (default: text)")
    for style in FILE_STYLES:
        add(f"--{style}", type=Path, metavar="FILE", help=f"also write the table as {style}")
    add("--plot", type=Path, metavar="FILE", help="draw each metric against the value that is swept")
    add("--save-images", metavar="FOLDER", help="write every result there")
    add("--save-inputs", metavar="FOLDER", help="write the inputs there; nothing is scored unless a method is named")
    add("--figure", type=_named_path, metavar="IMAGE=FILE", help="draw one image's results side by side")
    add("--region", type=_region, metavar="LEFT,TOP,WIDTH,HEIGHT", help="what it enlarges (default: the middle)")

    add_shared_options(parser)
    methods("--prior", action="append", help="a prior file, or a name, for a row that is called ebsr")


def _recipe(args: argparse.Namespace) -> dict[str, Any]:
    kernels = {title: kernel_from(text) for title, text in file_titles(args.kernel or []).items()}
    shared = {name: getattr(args, name) for name in ("noise", "photons", "seed", "frames", "score_on", "missing")}
    return {"kernel": kernels or None, "jpeg": args.qualities, "default_scale": 3, **shared}


def settings_from(args: argparse.Namespace) -> list[Setting]:
    """One for each folder and protocol."""
    options = {name: value for name, value in solver_options(args).items() if name != "prior"}
    options |= {"jpeg": args.solver_jpeg} if args.solver_jpeg else {}
    shared = {name: getattr(args, name) for name in ("max_pixels", "lr_pattern", "kernels", "known_noise")}
    shared |= {"solver_options": options, "device": distributed.choose_device(args.device)}
    protocols, recipe = [*(args.suite or []), *(args.protocol or [])] or "bicubic", _recipe(args)
    return [
        setting
        for name, (folder, lr) in named_folders(args.folders, args.lr).items()
        for setting in settings_for(folder, protocols, args.scale, recipe, name=name, lr_folder=lr, **shared)
    ]
