"""Restore a bundled photograph from a small copy, a JPEG, an unknown blur and a burst, and draw the results."""

import argparse

from ..evaluation.reports.showcase import examples, sheet
from ..files import Picture, read_picture, write_picture


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo.png", help="the picture to write (default: demo.png)")
    parser.add_argument(
        "-s", "--scale", type=int, default=3, help="2 to 8, of the small copy and the burst (default: 3)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a different picture of that name")


def run(args: argparse.Namespace) -> int:
    shown = []
    for example in examples(args.scale):
        shown.append(example)
        for name in example.results:
            print(f"{example.title}, {name}: {example.score(name):.2f} dB", flush=True)
    picture = Picture.from_pil(sheet(shown))
    try:
        write_picture(picture, args.output, args.overwrite)
    except FileExistsError:
        # Running the demo twice is no error.
        if not read_picture(args.output).pixels.equal(picture.pixels):
            raise
    print(f"wrote {args.output}")
    return 0
