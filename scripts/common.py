"""What the scripts share."""

import argparse
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from torch import Tensor

from torch_ebsr.files import list_images, read_picture

Section = Callable[[argparse.Namespace], str]
PRIORS = ("foe", "adaptive", "adaptive2", "adaptive3")


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A table, with floats to two decimals."""
    lines = [[f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def load_folder(folder: Path) -> dict[str, Tensor]:
    """8-bit images by name, as ``(1, C, H, W)`` in 0–1."""
    return {path.stem: read_picture(path).pixels[None] / 255 for path in list_images(folder)}


def run_sections(description: str | None, sections: Mapping[str, Section]) -> None:
    """Run the sections named on the command line, or all, and print each one's Markdown."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)} (default: all)")
    data = os.environ.get("TORCH_EBSR_DATA")
    parser.add_argument("--data", type=Path, default=data, required=not data, help="default: $TORCH_EBSR_DATA")
    parser.add_argument(
        "--prior", action="append", help=f"for the sections that compare priors (default: {', '.join(PRIORS)})"
    )
    args = parser.parse_args()
    args.prior = args.prior or list(PRIORS)
    if unknown := set(args.sections) - set(sections):
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    for name in args.sections or sections:
        try:
            text = sections[name](args)
        except OSError as error:
            parser.exit(1, f"{name}: {error}. docs/results.md says where to get the data.\n")
        print(f"## {name}\n\n{text}\n", flush=True)
