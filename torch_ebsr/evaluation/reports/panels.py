"""Labelled images side by side."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...files import Picture
from ...utils.tensors import to_dtype
from ..running.methods import nearest

LABEL_HEIGHT, GAP = 28, 6
_FONT_SIZES = range(17, 7, -1)


def _font(text: str, size: int) -> Any:
    """Pillow's own font has little beyond ASCII, so other text takes one of the system's if there is any."""
    for name in () if text.isascii() else ("DejaVuSans.ttf", "Arial Unicode.ttf", "arial.ttf"):
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)


def write_label(sheet: Image.Image, place: tuple[int, int], text: str, width: int, fill: str = "black") -> None:
    """Write one line, as large as fits in ``width``."""
    text = " ".join(str(text).split())
    size = next((size for size in _FONT_SIZES if _font(text, size).getlength(text) <= width - 4), _FONT_SIZES[-1])
    ImageDraw.Draw(sheet).text(place, text, fill, _font(text, size))


def side_by_side(panels: Mapping[str, Tensor], zoom: int = 1) -> Image.Image:
    """A row of ``(C, H, W)`` images in 0–1, each under its label, with every pixel drawn ``zoom`` pixels wide."""
    images = [Picture(to_dtype(255 * nearest(panel, zoom), torch.uint8)).to_pil() for panel in panels.values()]
    size = (sum(image.width + GAP for image in images) - GAP, LABEL_HEIGHT + max(image.height for image in images))
    sheet = Image.new("RGB", size, "white")
    left = 0
    for label, image in zip(panels, images, strict=True):
        sheet.paste(image, (left, LABEL_HEIGHT))
        write_label(sheet, (left + 4, 4), label, image.width)
        left += image.width + GAP
    return sheet
