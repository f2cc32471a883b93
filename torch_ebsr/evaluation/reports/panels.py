"""Labelled images side by side."""

from collections.abc import Mapping

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ...files import Picture
from ...utils.tensors import to_dtype
from ..running.methods import nearest

LABEL_HEIGHT, GAP = 28, 6


def side_by_side(panels: Mapping[str, Tensor], zoom: int = 1) -> Image.Image:
    """A row of ``(C, H, W)`` images in 0–1, each under its label, with every pixel drawn ``zoom`` pixels wide."""
    images = [Picture(to_dtype(255 * nearest(panel, zoom), torch.uint8)).to_pil() for panel in panels.values()]
    size = (sum(image.width + GAP for image in images) - GAP, LABEL_HEIGHT + max(image.height for image in images))
    sheet = Image.new("RGB", size, "white")
    left = 0
    for label, image in zip(panels, images, strict=True):
        sheet.paste(image, (left, LABEL_HEIGHT))
        ImageDraw.Draw(sheet).text((left + 4, 4), label, "black", ImageFont.load_default(17))
        left += image.width + GAP
    return sheet
