"""The figure that papers print: an image with a region marked, and that region from each method."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont

from ...files import Picture
from ...utils import checks
from ...utils.tensors import to_dtype
from ..recipes.protocols import Protocol
from ..running.contenders import Methods, Setting, table_rows
from ..running.trial import attempt
from ..sets.case import Case, Images, cases_of, open_images
from ..sets.pairing import parse
from .panels import GAP, LABEL_HEIGHT, side_by_side

# Without a region, the figure shows a square of this side from the middle.
DEFAULT_SIDE = 64
# A region is enlarged by a whole factor to at least this width, which leaves room for its caption.
PANEL_WIDTH = 190


def find_case(images: Images, protocol: Protocol, name: str) -> Case | None:
    """The case of that name, or the first case of the image of that name, with or without marks such as ``_GT``."""
    for loosely in (False, True):
        for index, image in enumerate(images.names):
            for number, case in enumerate(protocol.variants(image)):
                if name in ((parse(image).key, images.scenes[index]) if loosely else (image, case)):
                    return list(cases_of(images, index, protocol))[number]
    return None


def region_of(case: Case, region: Sequence[int] | None) -> tuple[int, int, int, int]:
    """Left, top, width and height, if they lie in the case's original."""
    height, width = case.reference.shape[-2:]
    side = min(DEFAULT_SIDE, height, width)
    if region is None:
        return (width - side) // 2, (height - side) // 2, side, side
    if len(region) != 4:
        raise ValueError(f"a region is left, top, width and height, got {region!r}")
    left, top, across, down = (checks.whole_number("each number of a region", number, 0) for number in region)
    if not (0 < across <= width - left and 0 < down <= height - top):
        raise ValueError(f"the region {tuple(region)} does not lie in {case.name}, which is {width}×{height}")
    return left, top, across, down


def zoomed_figure(
    data: Any,
    methods: Methods,
    protocol: Protocol,
    image: str,
    region: Sequence[int] | None = None,
    *,
    solver_options: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
) -> Image.Image:
    """One image with a region marked, beside that region of the original and of each result, with the image's scores.

    ``region`` is left, top, width and height in the original's pixels. The other arguments are as for `evaluate`.
    """
    images = open_images(data, protocol)
    if (case := find_case(images, protocol, image)) is None:
        raise ValueError(f"{images.name} has no image named {image!r}: its first is {images.names[0]!r}")
    left, top, width, height = region_of(case, region)
    panels = {("original", "PSNR / SSIM"): case.reference}
    for label, row in table_rows(methods, Setting(images.name, images, protocol, solver_options or {}, device)).items():
        result, score = attempt(row, case, device)
        panels[label, f"{score.psnr:.2f} / {score.ssim:.4f}"] = result
    zoom = -(-PANEL_WIDTH // width)
    tiles = [
        side_by_side({label: result[0, :3, top : top + height, left : left + width]}, zoom)
        for (label, _), result in panels.items()
    ]
    lines = 1 if len(tiles) < 4 else 2
    columns, step = -(-len(tiles) // lines), (tiles[0].width + GAP, tiles[0].height + LABEL_HEIGHT)

    whole = Picture(to_dtype(255 * case.reference[0, :3], torch.uint8)).to_pil().convert("RGB")
    factor = (lines * step[1] - 2 * LABEL_HEIGHT) / whole.height
    whole = whole.resize((max(1, round(factor * whole.width)), round(factor * whole.height)), Image.Resampling.LANCZOS)
    box = [factor * edge for edge in (left, top, left + width, top + height)]
    ImageDraw.Draw(whole).rectangle(box, outline="red", width=2)

    sheet = Image.new("RGB", (whole.width + columns * step[0], lines * step[1]), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(17)
    sheet.paste(whole, (0, LABEL_HEIGHT))
    draw.text((4, 4), case.name, "black", font)
    for number, (tile, (_, scores)) in enumerate(zip(tiles, panels, strict=True)):
        x, y = whole.width + GAP + number % columns * step[0], number // columns * step[1]
        sheet.paste(tile, (x, y))
        draw.text((x + 4, y + tile.height + 2), scores, "dimgray", font)
    return sheet
