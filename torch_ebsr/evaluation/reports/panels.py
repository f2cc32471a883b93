"""Labelled images side by side."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...files import Picture
from ...utils.tensors import to_dtype
from ..running.methods import nearest

LINE_HEIGHT, GAP = 22, 6
_FONT_SIZES = range(17, 7, -1)


def _font(text: str, size: int) -> Any:
    """Pillow's own font has little beyond ASCII, so other text takes one of the system's if there is any."""
    for name in () if text.isascii() else ("DejaVuSans.ttf", "Arial Unicode.ttf", "arial.ttf"):
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)


def _write_line(sheet: Image.Image, place: tuple[int, int], text: str, width: int, fill: str) -> None:
    """Write one line, as large as fits in ``width``."""
    text = " ".join(str(text).split())
    size = next((size for size in _FONT_SIZES if _font(text, size).getlength(text) <= width - 4), _FONT_SIZES[-1])
    ImageDraw.Draw(sheet).text(place, text, fill, _font(text, size))


def as_pil(image: Tensor) -> Image.Image:
    """``(C, H, W)`` in 0–1, in 8 bits."""
    return Picture(to_dtype(255 * image, torch.uint8)).to_pil()


def side_by_side(panels: Mapping[Any, Tensor | Image.Image], zoom: int = 1) -> Image.Image:
    """A row of ``(C, H, W)`` images in 0–1, each under its label, with every pixel drawn ``zoom`` pixels wide.

    A label is a title, or a tuple of a title and the lines of a caption. A PIL image is drawn as it is.
    """
    images = [as_pil(nearest(panel, zoom)) if isinstance(panel, Tensor) else panel for panel in panels.values()]
    labels = [label if isinstance(label, tuple) else (label,) for label in panels]
    left, top = 0, GAP + LINE_HEIGHT * max(map(len, labels))
    size = (sum(image.width + GAP for image in images) - GAP, top + max(image.height for image in images))
    sheet = Image.new("RGB", size, "white")
    for label, image in zip(labels, images, strict=True):
        sheet.paste(image, (left, top))
        for line, text in enumerate(label):
            _write_line(sheet, (left + 4, 4 + line * LINE_HEIGHT), text, image.width, "dimgray" if line else "black")
        left += image.width + GAP
    return sheet


def one_below_another(sheets: Sequence[Image.Image]) -> Image.Image:
    """Rows as one picture."""
    stack = Image.new("RGB", (max(sheet.width for sheet in sheets), sum(sheet.height for sheet in sheets)), "white")
    for number, sheet in enumerate(sheets):
        stack.paste(sheet, (0, sum(above.height for above in sheets[:number])))
    return stack
