"""Restore a bundled photograph from a small copy, a JPEG, an unknown blur and a burst, and draw the results."""

import argparse
from collections.abc import Iterator
from importlib.resources import files

from PIL import Image

from ..evaluation import ImageScore, Protocol, cases
from ..evaluation.reports.figure import figure_row
from ..evaluation.reports.panels import one_below_another
from ..evaluation.running.contenders import Setting
from ..evaluation.sets.datasets import TorchDataset
from ..files import Picture, read_picture, write_picture
from ..priors.store import BEST_PRIOR

# The face, as left, top, width and height.
REGION = (60, 40, 120, 120)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo.png", help="the picture to write (default: demo.png)")
    parser.add_argument(
        "-s", "--scale", type=int, default=3, help="2 to 8, of the small copy and the burst (default: 3)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a different picture of that name")


def examples(scale: int) -> Iterator[tuple[str, Image.Image, dict[str, ImageScore]]]:
    """Each case's title, its row of the picture, and its scores."""
    photo = TorchDataset([read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels])
    for title, protocol, mode in (
        (f"Enlarging, x{scale}", Protocol.named("bicubic", scale), ""),
        ("JPEG of quality 50, x2", Protocol.named("bicubic", 2, jpeg=50), ""),
        ("Unknown blur, x2", Protocol.named("bicubic", 2, kernel="gaussian:2"), ":blind"),
        (f"Burst, x{scale}", Protocol.named("burst", scale), ":all-frames"),
    ):
        methods = {"bicubic": "bicubic", "foe": f"foe{mode}", BEST_PRIOR: f"{BEST_PRIOR}{mode}"}
        setting = Setting(title, photo, protocol, {"color": "all"}, None)
        yield title, *figure_row(setting, methods, next(cases(photo, protocol)), REGION, "psnr", title)


def run(args: argparse.Namespace) -> int:
    rows = []
    for title, row, scores in examples(args.scale):
        rows.append(row)
        for name, score in scores.items():
            print(f"{title}, {name}: {score.psnr:.2f} dB", flush=True)
    picture = Picture.from_pil(one_below_another(rows))
    try:
        write_picture(picture, args.output, args.overwrite)
    except FileExistsError:
        # Running the demo twice is no error.
        if not read_picture(args.output).pixels.equal(picture.pixels):
            raise
    print(f"wrote {args.output}")
    return 0
