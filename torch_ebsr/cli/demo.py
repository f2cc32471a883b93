"""Reduce a bundled photograph, enlarge it again, and write the results side by side."""

import argparse
from importlib.resources import files

from ..evaluation import Protocol, psnr
from ..evaluation.methods import bicubic
from ..evaluation.panels import side_by_side
from ..files import Picture, read_picture, write_picture


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo.png", help="the picture to write (default: demo.png)")
    parser.add_argument("-s", "--scale", type=int, default=3, help="2 to 8 (default: 3)")
    parser.add_argument("--overwrite", action="store_true", help="replace a different picture of that name")


def run(args: argparse.Namespace) -> int:
    protocol = Protocol.named("bicubic", args.scale)
    original = protocol.crop(read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels[None] / 255)
    small = protocol.degrade(original)
    results = {
        "Bicubic": bicubic(small, args.scale),
        "EBSR": protocol.solver()(small),
        "EBSR+": protocol.solver(prior="adaptive")(small),
    }
    panels = {"Original": original[0]}
    for name, image in results.items():
        label = (
            f"{name} x{args.scale}: {float(psnr(image, original, color='luma', border=args.scale, levels=255)):.2f} dB"
        )
        panels[label] = image[0]
        print(label)
    picture = Picture.from_pil(side_by_side(panels, zoom=2))
    try:
        write_picture(picture, args.output, args.overwrite)
    except FileExistsError:
        # Running the demo twice is no error.
        if not read_picture(args.output).pixels.equal(picture.pixels):
            raise
    print(f"wrote {args.output}")
    return 0
