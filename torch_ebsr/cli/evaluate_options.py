"""The options of ``evaluate``, and the protocols and methods that they stand for."""

import argparse
from pathlib import Path

from ..evaluation import PROTOCOLS, Builtin, Checkpoint, Outputs, Protocol
from ..evaluation.recipes.protocols import OWN_NOISE
from ..evaluation.recipes.ratios import Scale, checked_scale
from ..evaluation.reports.tables import STYLES
from ..evaluation.run import DEFAULT_METHODS
from ..evaluation.running.contenders import MethodLike
from ..evaluation.running.methods import METHODS
from .options import KERNEL_HELP, add_shared_options, kernel_from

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
    names = f"{', '.join(METHODS)}, or a solver in one mode, as ebsr+:blind (default: {', '.join(DEFAULT_METHODS)})"
    methods("-m", "--method", action="append", help=names)
    methods("--outputs", action="append", type=_named_path, metavar="NAME=FOLDER", help="another program's results")
    methods("--outputs-pattern", action="append", type=_named_path, metavar="NAME=PATTERN", help="how they are named")
    methods("--model", action="append", type=_named_path, metavar="NAME=FILE", help="a checkpoint, run by spandrel")

    add = parser.add_argument_group("protocol").add_argument
    add("-p", "--protocol", choices=list(PROTOCOLS), default="bicubic", help="default: bicubic")
    add("-s", "--scale", type=_scale, action="append", help="4, 2.5 or 1.5x4 (down x across); repeatable (default: 3)")
    add("--kernel", help=f"in place of the protocol's: {KERNEL_HELP}")
    add("--noise", type=float, default=OWN_NOISE, metavar="LEVELS", help="on the 0-255 scale (default: 0; burst: 2)")
    add("--known-noise", action="store_true", help="tell the solver that level; it estimates otherwise")
    add("--jpeg", type=int, action="append", dest="qualities", metavar="QUALITY", help="compress the input; repeatable")
    add("--solver-jpeg", choices=["auto", "off"], help="the solver finds or ignores the JPEG; it is told otherwise")
    add("--frames", type=int, metavar="N", help="in a burst (default: 8, and 16 from scale 4)")
    add("--seed", type=int, default=0, help="for the noise, random kernels and motion (default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--published", action="store_true", help="add published figures, marked as quoted")
    add("--per-image", action="store_true", help="add a line for each image")
    add("--cost", action="store_true", help="add weights, FLOPs and peak memory; each method runs four times")
    add("--against", metavar="ROW", help="add each row's gain over this one, with its 95%% confidence interval")
    add("--wide", action="store_true", help="put the data sets side by side, as papers do")
    add("--format", choices=list(STYLES), default="text", help="of the printed table (default: text)")
    for style in FILE_STYLES:
        add(f"--{style}", type=Path, metavar="FILE", help=f"also write the table as {style}")
    add("--save-images", metavar="FOLDER", help="write every result there")
    add("--save-inputs", metavar="FOLDER", help="write the inputs there; nothing is scored unless a method is named")
    add("--figure", type=_named_path, metavar="IMAGE=FILE", help="draw one image's results side by side")
    add(
        "--region", type=_region, metavar="LEFT,TOP,WIDTH,HEIGHT", help="what the figure enlarges (default: the middle)"
    )

    add_shared_options(parser)
    methods("--prior", action="append", help="for the method ebsr: foe (default), adaptive2, another name or a file")


def protocols_from(args: argparse.Namespace) -> list[Protocol]:
    """One for each scale and JPEG quality."""
    kernel = None if args.kernel is None else kernel_from(args.kernel)
    shared = {"kernel": kernel, "noise": args.noise, "seed": args.seed, "frames": args.frames}
    return [
        Protocol.named(args.protocol, scale, jpeg=quality, **shared)
        for scale in dict.fromkeys(args.scale or [1 if args.protocol == "levin" else 3])
        for quality in dict.fromkeys(args.qualities or [None])
    ]


def methods_from(args: argparse.Namespace) -> dict[str, MethodLike]:
    """The methods by their rows' names. With several priors, ``ebsr`` has a row such as ``ebsr(dct)`` for each."""
    priors, methods = list(dict.fromkeys(args.prior or [])), list[tuple[str, MethodLike]]()
    for name in dict.fromkeys(args.method or DEFAULT_METHODS):
        if name.split(":")[0] != "ebsr" or not priors:
            methods.append((name, Builtin(name)))
            continue
        labels = [name.replace("ebsr", f"ebsr({prior})") for prior in priors] if len(priors) > 1 else [name]
        methods += [(label, Builtin(name, prior=prior)) for label, prior in zip(labels, priors, strict=True)]
    patterns = dict(args.outputs_pattern or [])
    for name, folder in args.outputs or []:
        methods.append((name, Outputs(folder, patterns.pop(name, None), max_pixels=args.max_pixels)))
    if patterns:
        raise ValueError(f"--outputs-pattern names {next(iter(patterns))!r}, but no --outputs does")
    for name in dict(args.model or []):
        methods.append((name, Checkpoint(*(path for owner, path in args.model if owner == name))))
    names = [name for name, _ in methods]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two rows are named {twice[0]!r}")
    return dict(methods)
