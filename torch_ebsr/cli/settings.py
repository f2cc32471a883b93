"""The options that say how the input was made and how large the result is, and the preset ``--photo``."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..degradation.jpeg import coarsest_compression
from ..degradation.noise import AUTO, NOISE_MODELS
from ..degradation.value import Degradation
from ..files import Picture
from ..files.declaring import RESULT_TYPES
from ..files.folders.stamps import digest_of_settings
from ..operators.boundary import BOUNDARIES
from ..operators.kernels import ALIGNMENTS
from ..operators.mosaic import MOSAICS
from ..operators.sizes import MAX_SCALE
from ..priors.store import BEST_PRIOR
from ..solvers.base import PHOTO, Solver
from .options import KERNEL_HELP, kernel_from, solver_options

_WITHOUT_EFFECT = (
    *("inputs", "output", "recursive", "overwrite", "quiet", "max_pixels", "device", "backend", "tile"),
    *("uncertainty", "save_kernel", "save_degradation"),
)


def scale_from(text: str) -> float | tuple[float, float]:
    """``2.5``, or ``WIDTHxHEIGHT`` factors as the solver's (vertical, horizontal)."""
    try:
        horizontal, *others = map(float, re.split("[xX×]", text, maxsplit=1))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number such as 2.5, or two such as 2x3, got {text!r}") from None
    return (others[0], horizontal) if others else horizontal


def size_from(text: str) -> tuple[int | None, int | None]:
    """``WIDTHxHEIGHT``, of which one may be left out, as the solver's (height, width)."""
    match = re.fullmatch(r"([1-9]\d*)?[xX×]([1-9]\d*)?", text)
    if not match or not any(match.groups()):
        raise argparse.ArgumentTypeError(f"expected a size such as 1920x1080, 1920x or x1080, got {text!r}")
    width, height = (int(side) if side else None for side in match.groups())
    return height, width


def jpeg_from(text: str) -> int | str:
    """``auto``, ``off`` or a quality, whose limits the solver checks."""
    if not re.fullmatch(r"auto|off|-?\d+", text):
        raise argparse.ArgumentTypeError(f"expected auto, off or a quality from 1 to 100, got {text!r}")
    return text if text.isalpha() else int(text)


def bounds_from(text: str) -> tuple[float | None, float | None]:
    """``LOW:HIGH``, of which one may be left out."""
    try:
        low, high = (float(end) if end.strip() else None for end in re.split("[:,]", text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected bounds such as 0:, :4095 or 100:4095, got {text!r}") from None
    return low, high


def add_settings(parser: argparse.ArgumentParser) -> None:
    size = parser.add_argument_group("size of the result (give one)")
    size.add_argument(
        "-s", "--scale", type=scale_from, help="1 to 8, such as 2.5; 2x3 is twice as wide and three times as high"
    )
    size.add_argument("--size", type=size_from, metavar="WxH", help="such as 1920x1080; 1920x keeps the shape")
    model = parser.add_argument_group("how the input was made")
    preset = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in PHOTO.items())
    model.add_argument("--photo", action="store_true", help=f"for a picture of unknown origin: defaults to {preset}")
    model.add_argument(
        "--kernel",
        help=f"auto, auto:photo or auto:motion[:SIZE] to estimate it, {KERNEL_HELP} (default: bicubic, or aliased)",
    )
    model.add_argument(
        "--jpeg",
        type=jpeg_from,
        metavar="HOW",
        help="off, a quality, or auto to find it in the pixels (default: a file's own or a coarser one, else auto)",
    )
    model.add_argument("--align", choices=ALIGNMENTS, help="where in its block an input pixel lies (default: center)")
    model.add_argument("--boundary", choices=BOUNDARIES, help="how the image continues (default: symmetric)")
    model.add_argument(
        "--noise-std", type=float, metavar="LEVELS", help="in the file's levels, 0-255 for 8 bits (default: estimated)"
    )
    model.add_argument("--noise-model", choices=[*NOISE_MODELS, AUTO], help="the kind to estimate (default: auto)")
    model.add_argument("--mosaic", choices=[*MOSAICS, "none"], help="of raw values (default: a FITS file's BAYERPAT)")
    values = parser.add_argument_group("values, in the file's levels")
    values.add_argument("--bounds", type=bounds_from, metavar="LOW:HIGH", help="of the result, such as 0: or 100:4095")
    values.add_argument("--nodata", type=float, metavar="VALUE", help="marks missing pixels; write --nodata=-1e30")
    values.add_argument("--fill-missing", action="store_true", help="estimate NaN and no-data pixels, not mark them")
    values.add_argument("--mask", type=Path, metavar="FILE", help="a picture that is 0 at pixels to ignore and fill")
    values.add_argument("--dtype", choices=RESULT_TYPES, help="of the result (default: the input's)")
    model.add_argument("--degradation", type=Path, metavar="FILE", help="take all this from a saved file")
    parser.add_argument("--guide", type=Path, metavar="FILE", help="a network's checkpoint, to guide the solver")
    model.add_argument("--save-degradation", type=Path, metavar="FILE", help="write what was given or found, as JSON")
    contents = parser.add_argument_group("contents of the files")
    contents.add_argument("--hdu", metavar="NAME", help="the image of a FITS file that has several: SCI, SCI,2 or 1")
    contents.add_argument("--bands", choices=("first", "last"), help="the axis of a .npy array's bands or pages")
    exif = contents.add_mutually_exclusive_group()
    exif.add_argument("--keep-exif", action="store_true", help="also copy the place, the owner and serial numbers")
    exif.add_argument("--strip-exif", action="store_true", help="also leave out the date, camera and author")


def solver_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """For `EBSRSolver`: what the command line gives, over what ``--photo`` stands for."""
    if args.scale is None and args.size is None and not args.degradation:
        raise ValueError("give --scale, such as 2, or --size, such as 1920x")
    values = {name: getattr(args, name) for name in ("kernel", "jpeg", "align", "boundary", "noise_std", "noise_model")}
    given = {name: value for name, value in values.items() if value is not None}
    if "kernel" in given:
        given["kernel"] = kernel_from(given["kernel"])
    if args.degradation:
        given = {"degradation": Degradation.load(args.degradation).replaced(**given)}
    return (
        {"prior": BEST_PRIOR}
        | (PHOTO if args.photo else {})
        | {name: getattr(args, name) for name in ("scale", "size", "guide", "bounds")}
        | given
        | solver_options(args)
    )


def settings_digest(args: argparse.Namespace) -> str:
    """For a stamp. Every option counts unless it is known not to change the picture, so a new one does too."""
    options = {name: value for name, value in vars(args).items() if name not in _WITHOUT_EFFECT}
    return digest_of_settings(options | {"prior": args.prior or BEST_PRIOR})


def own_compression(solver: Solver, picture: Picture, args: argparse.Namespace) -> dict[str, Any]:
    """The call's ``jpeg`` for a JPEG file, whose own tables hold unless others are given or they cannot apply."""
    is_own = args.jpeg in (None, "auto") and picture.compression and args.mosaic in (None, "none")
    is_own = is_own and solver.known_degradation(picture.pixels.shape)[0].blur.channels == 1
    return {"jpeg": coarsest_compression(picture.pixels, picture.compression)} if is_own else {}


def with_chosen_exif(picture: Picture, args: argparse.Namespace) -> Picture:
    """The picture with the tags that are to be written."""
    tags = picture.metadata.private_exif if args.keep_exif else picture.metadata.exif
    return picture.described(exif=None if args.strip_exif else tags)


def output_size(solver: Solver, shape: Sequence[int]) -> tuple[int, int]:
    """The solver's, with an error that has the width first, as the command line does."""
    try:
        return solver.output_size(shape)
    except ValueError:
        height, width = (side or "" for side in solver.settings().get("size", ("", "")))
        raise ValueError(
            f"--size {width}x{height} must be 1 to {MAX_SCALE} times the input's {shape[-1]}x{shape[-2]} on each side"
        ) from None
