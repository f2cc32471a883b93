"""The cases of the demo: one photograph, spoiled in four ways and restored."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...files import read_picture
from ...priors.store import BEST_PRIOR
from ...solvers.multiframe import MultiFrameSolver
from ..recipes.protocols import Protocol
from ..running.methods import bicubic
from .panels import GAP, LABEL_HEIGHT, side_by_side

JPEG_QUALITY = 50
UNKNOWN_KERNEL = "gaussian:2"
ZOOM = 2


class Example(NamedTuple):
    """One case, with images ``(1, 3, H, W)`` in 0–1."""

    title: str
    protocol: Protocol
    original: Tensor
    #: By method: bicubic first, and the best prior last.
    results: dict[str, Tensor]

    def score(self, method: str) -> float:
        """Luma PSNR in dB."""
        return float(self.protocol.score(self.results[method], self.original)[0])


def examples(scale: int = 3) -> Iterator[Example]:
    """Enlarging, a JPEG, an unknown blur and a burst. The first and the last are at ``scale``, and the others at ×2."""
    photo = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels[None] / 255

    def start(title: str, protocol: Protocol) -> tuple[Example, Tensor]:
        original = protocol.crop(photo)
        small = protocol.degrade(original)
        results = {"Bicubic": bicubic(small, protocol.whole_scale)}
        return Example(f"{title}, x{protocol.scale}", protocol, original, results), small

    example, small = start("Enlarging", Protocol.named("bicubic", scale))
    example.results["foe"] = example.protocol.solver()(small)
    example.results[BEST_PRIOR] = example.protocol.solver(prior=BEST_PRIOR)(small)
    yield example

    example, small = start(f"JPEG of quality {JPEG_QUALITY}", Protocol.named("bicubic", 2, jpeg=JPEG_QUALITY))
    example.results[BEST_PRIOR] = example.protocol.solver(prior=BEST_PRIOR, color="all")(small)
    yield example

    example, small = start("Unknown blur", Protocol.named("bicubic", 2, kernel=UNKNOWN_KERNEL))
    example.results[BEST_PRIOR] = example.protocol.solver(prior=BEST_PRIOR, color="all")(small, "auto")
    yield example

    burst = Protocol.named("burst", scale)
    example, _ = start(f"Burst of {burst.frames} frames", burst)
    frames, _ = burst.burst(example.original)
    example.results[BEST_PRIOR] = burst.build(MultiFrameSolver, prior=BEST_PRIOR, color="all")(frames)
    yield example


def sheet(shown: Sequence[Example]) -> Image.Image:
    """A column for each case, with bicubic's result above the best prior's."""
    step = ZOOM * max(example.original.shape[-1] for example in shown) + GAP
    height = LABEL_HEIGHT + ZOOM * max(example.original.shape[-2] for example in shown)
    whole = Image.new("RGB", (len(shown) * step - GAP, LABEL_HEIGHT + 2 * height), "white")
    for column, example in enumerate(shown):
        ImageDraw.Draw(whole).text((column * step + 4, 2), example.title, "black", ImageFont.load_default(20))
        for row, name in enumerate(("Bicubic", BEST_PRIOR)):
            panel = {f"{name}: {example.score(name):.2f} dB": example.results[name][0]}
            whole.paste(side_by_side(panel, ZOOM), (column * step, LABEL_HEIGHT + row * height))
    return whole
