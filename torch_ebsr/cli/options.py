"""Options and messages that the commands share."""

import argparse
import sys
from typing import Any

from tqdm import tqdm

from ..backends import BACKENDS
from ..degradation.blur import blind_search
from ..files import MAX_PIXELS, read_kernel
from ..files.kernels.storage import split_choice
from ..operators.color import COLOR_SPACES
from ..operators.kernels import KERNEL_NAMES, KernelLike, is_kernel_name
from ..priors.store import BEST_PRIOR, PRIOR_NAMES

# What bad input raises. These get a message, and anything else a traceback.
USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
KERNEL_HELP = "bicubic, box, none, gaussian:SIGMA[:SIZE], or a file (.npy, .mat, image or text), in output pixels"


def report(message: str) -> None:
    """Print to standard error, clear of any progress bar."""
    tqdm.write(f"torch-ebsr: {message}", file=sys.stderr)


def kernel_from(text: str) -> KernelLike:
    """A kernel's name as it is, or the kernel in a file."""
    if is_kernel_name(text) or blind_search(text):
        return text
    if not split_choice(text)[0].is_file():
        raise ValueError(f"--kernel must be {KERNEL_NAMES} or an existing file, got {text!r}")
    return read_kernel(text)


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    """How to solve and how to run, as against what the degradation is."""
    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--prior",
        help=f"{', '.join(PRIOR_NAMES)} or a file; foe is the paper's (upscale and fuse default to {BEST_PRIOR})",
    )
    solver.add_argument("--iterations", type=int, metavar="T", help="empirical Bayes iterations (default: the prior's)")
    solver.add_argument("--color", choices=list(COLOR_SPACES), help="solve luma only, or chroma too (default)")
    solver.add_argument("--backend", choices=BACKENDS, help="default: auto, the fastest that is installed")
    solver.add_argument("--tile", type=int, metavar="PIXELS", help="side of a tile, 0 for none (default: automatic)")
    solver.add_argument(
        "--ensemble", action="store_const", const=True, help="average eight flips and turns; eight times slower"
    )
    running = parser.add_argument_group("running")
    running.add_argument("--device", default="auto", help="cpu, cuda, cuda:N or mps (default: cuda if there is one)")
    running.add_argument(
        "--max-pixels",
        type=int,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse files with more, in all pages and bands (default: {MAX_PIXELS:,})",
    )
    running.add_argument("--overwrite", action="store_true", help="replace existing files")
    running.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the shared solver options that were given."""
    names = ("prior", "iterations", "color", "backend", "tile", "ensemble")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
