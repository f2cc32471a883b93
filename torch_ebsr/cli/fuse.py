"""Fuse the frames of a burst, a stack or a video into one larger image.

examples:
  torch-ebsr fuse burst/ -o still.png --scale 3
  torch-ebsr fuse a.png b.png c.png -o still.png --size 1920x --reference 0 --kernel auto
  torch-ebsr fuse cells.tif -o cells_x2.tif --scale 2 --motion translation
  torch-ebsr fuse clip.mp4 -o still.png --scale 2 --frames 120:127 --motion flow

Frames are numbered from 0, through all inputs in turn. In a folder, 2.png comes before 10.png.
The result shows the scene as the reference frame does. Frames that were given no weight are named.
"""

import argparse
import re
from functools import partial
from pathlib import Path

from tqdm import tqdm

from ..degradation.words import in_words
from ..estimation.registration.register import MOTION_MODELS
from ..files.capacity import check_format
from ..files.declaring import declared, retyped
from ..files.folders.guarding import files_named, guard_inputs
from ..files.folders.stamps import Stamp, digest_of, write_stamped
from ..files.fusing import fuse_pictures
from ..files.sequences.frames import VIDEO_FRAMES, Frames
from ..solvers.multiframe import MultiFrameSolver
from ..utils import distributed
from ..utils.atomic import refuse_existing
from ..utils.process import explained
from .options import add_shared_options
from .settings import add_settings, output_size, own_compression, settings_digest, solver_arguments, with_chosen_exif

# A frame with less, as a share of what it could have, changes nothing that can be seen.
LEAST_WEIGHT = 0.02


def frames_from(text: str) -> list[int | slice]:
    """Numbers and Python's slices, with commas between them."""
    parts: list[int | slice] = []
    for part in text.replace(" ", "").split(","):
        if not re.fullmatch(r"-?\d+|(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", part):
            raise argparse.ArgumentTypeError(f"expected frames such as 10:20, 0:30:2 or 3,5,8:12, got {text!r}")
        parts.append(slice(*(int(end) if end else None for end in part.split(":"))) if ":" in part else int(part))
    return parts


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="image files, a folder, a stack or animation, or a video")
    add("-o", "--output", type=Path, required=True, help="an image file")
    add(
        "--frames",
        type=frames_from,
        metavar="WHICH",
        help=f"such as 10:20 (10 to 19), 0:30:2 or 3,5,8:12 (default: all; of a video, {VIDEO_FRAMES} at most)",
    )
    add("--reference", type=int, metavar="N", help="the frame that the result shows (default: the middle one)")
    add(
        "--motion",
        choices=MOTION_MODELS,
        default="affine",
        help="what moves between frames; with flow, each pixel may move in its own way (default: affine)",
    )
    add_settings(parser)
    add_shared_options(parser)


def run(args: argparse.Namespace) -> int:
    solver = MultiFrameSolver(motion=args.motion, **solver_arguments(args))
    device = distributed.choose_device(args.device)
    for path in (outputs := [args.output, *filter(None, [args.save_degradation])]):
        refuse_existing(path, args.overwrite)
    frames = Frames(args.inputs, args.max_pixels, args.output, hdu=args.hdu, bands=args.bands)
    guard_inputs(outputs, frames.paths + files_named(vars(args), besides=("command", "output", "save_degradation")))
    numbers, reference = frames.choose(args.frames, args.reference)
    progress = partial(tqdm, leave=False, disable=args.quiet)
    pictures = list(progress(frames.read(numbers), "reading", len(numbers), unit="frame"))
    place = numbers.index(reference)
    pictures = list(declared(pictures, len(pictures), args.nodata, args.mask, args.mosaic))
    size = output_size(solver, pictures[place].pixels.shape)
    check_format(retyped(pictures[place], args.dtype), args.output, size=size)
    options = own_compression(solver, pictures[place], args)
    options.update(fill_missing=args.fill_missing, progress=progress)
    try:
        picture, weights, found = fuse_pictures(solver, pictures, place, device, dtype=args.dtype, **options)
    except (MemoryError, RuntimeError) as error:  # Torch reports a lack of memory as a RuntimeError.
        raise ValueError(f"the {len(numbers)} frames could not be fused: {explained(error)}") from error
    stamp = Stamp(digest_of(*frames.paths), settings_digest(args))
    write_stamped([with_chosen_exif(picture, args)], 1, args.output, args.overwrite, stamp)
    if args.save_degradation:
        found.save(args.save_degradation, overwrite=args.overwrite)

    if solver.known_degradation(pictures[place].pixels.shape)[0].blur.search:
        print(f"{frames.name(reference)}: {in_words(found)}")
    if args.frames is None and len(numbers) < len(frames):
        print(f"took frames {numbers[0]} to {numbers[-1]} of {len(frames)}: see --frames and --reference")
    unused = [number for number, weight in zip(numbers, weights, strict=True) if weight < LEAST_WEIGHT]
    unused = [number for number in unused if number != reference]
    for number in unused:
        print(f"no weight for {frames.name(number)}: it does not match the reference, is softer, or repeats a frame")
    used = len(numbers) - len(unused)
    print(f"{used} of {len(numbers)} frames fused onto {frames.name(reference)}, written to {args.output}")
    return 0
