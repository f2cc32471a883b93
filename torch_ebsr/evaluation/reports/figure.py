"""The figure that papers print: an image with a region marked, and that region from each method."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image, ImageDraw

from ...files import Picture
from ...utils import checks
from ...utils.tensors import to_dtype
from ..recipes.protocols import Protocol
from ..running.contenders import Methods, Setting, named_methods, table_rows
from ..running.guiding import with_guided
from ..running.methods import nearest
from ..running.trial import attempt
from ..scoring.catalogue import Metrics, chosen_metrics, usable_metrics
from ..sets.case import Case, Images, cases_of, open_images
from ..sets.pairing import parse
from .panels import GAP, LABEL_HEIGHT, side_by_side, write_label
from .tables import figure_cell, printed_title

# Without a region, the figure shows a square of this side from the middle.
DEFAULT_SIDE = 64
# A region is enlarged by a whole factor to at least this width, which leaves room for its caption.
PANEL_WIDTH = 190
# A caption has this many scores on a line.
SCORES_PER_LINE = 2
# More panels than this are set in two lines.
ONE_LINE = 5
_LINE_STEP = 22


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
    metrics: Metrics | None = None,
    guide: str | Sequence[str] | None = None,
) -> Image.Image:
    """One image with a region marked, beside that region of the original and of each result, with the image's scores.

    ``region`` is left, top, width and height in the original's pixels. The other arguments are as for `evaluate`.
    A picture that has no original is shown itself, with its pixels repeated.
    """
    images = open_images(data, protocol)
    if (case := find_case(images, protocol, image)) is None:
        raise ValueError(f"{images.name} has no image named {image!r}: its first is {images.names[0]!r}")
    setting = Setting(images.name, images, protocol, solver_options or {}, device)
    return _sheet(setting, with_guided(named_methods(methods), guide), case, region, metrics, case.name)


def _caption(parts: list[str]) -> list[str]:
    return [" / ".join(parts[start : start + SCORES_PER_LINE]) for start in range(0, len(parts), SCORES_PER_LINE)]


def _sheet(
    setting: Setting, methods: Methods, case: Case, region: Sequence[int] | None, metrics: Metrics | None, title: str
) -> Image.Image:
    left, top, width, height = region_of(case, region)
    shown = usable_metrics(chosen_metrics(metrics, setting.device), case.has_original)
    first = ("original", case.reference) if case.has_original else ("input", nearest(case.small, case.protocol.scale))
    panels = [(*first, _caption([printed_title(metric.name) for metric in shown]))]
    for label, row in table_rows(methods, setting.scored_by(shown)).items():
        result, score = attempt(row, case, setting.device, metrics=shown)
        panels.append((label, result, _caption([figure_cell(score.score(m.name), f".{m.digits}f") for m in shown])))
    zoom = -(-PANEL_WIDTH // width)
    tiles = [
        side_by_side({label: result[0, :3, top : top + height, left : left + width]}, zoom)
        for label, result, _ in panels
    ]
    lines, below = 1 if len(tiles) <= ONE_LINE else 2, LABEL_HEIGHT * len(panels[0][2])
    columns, step = -(-len(tiles) // lines), (tiles[0].width + GAP, tiles[0].height + below)

    whole = Picture(to_dtype(255 * first[1][0, :3], torch.uint8)).to_pil().convert("RGB")
    factor = (lines * step[1] - LABEL_HEIGHT - below) / whole.height
    whole = whole.resize((max(1, round(factor * whole.width)), round(factor * whole.height)), Image.Resampling.LANCZOS)
    box = [factor * edge for edge in (left, top, left + width, top + height)]
    ImageDraw.Draw(whole).rectangle(box, outline="red", width=2)

    sheet = Image.new("RGB", (whole.width + columns * step[0], lines * step[1]), "white")
    sheet.paste(whole, (0, LABEL_HEIGHT))
    write_label(sheet, (4, 4), title, whole.width)
    for number, (tile, (*_, caption)) in enumerate(zip(tiles, panels, strict=True)):
        x, y = whole.width + GAP + number % columns * step[0], number // columns * step[1]
        sheet.paste(tile, (x, y))
        for line, text in enumerate(caption):
            write_label(sheet, (x + 4, y + tile.height + 2 + line * _LINE_STEP), text, tile.width, "dimgray")
    return sheet


def cases_to_draw(settings: Sequence[Setting], image: str, region: Sequence[int] | None) -> list[tuple[Setting, Case]]:
    """The image's case under each degradation, in the first data set that has it."""
    found: list[tuple[Setting, Case]] = []
    for setting in settings:
        if found and setting.dataset != found[0][0].dataset:
            continue
        if (case := find_case(setting.images, setting.protocol, image)) is not None:
            region_of(case, region)
            found.append((setting, case))
    if not found:
        raise ValueError(f"--figure must name an image, such as {settings[0].images.names[0]!r}, got {image!r}")
    return found


def stacked_figure(
    drawn: Sequence[tuple[Setting, Case]], methods: Methods, region: Sequence[int] | None, metrics: Metrics | None
) -> Image.Image:
    """The `zoomed_figure` of each of `cases_to_draw`, one below the other."""
    sheets = [
        _sheet(setting, methods, case, region, metrics, case.name + f", {setting.protocol.label}" * (len(drawn) > 1))
        for setting, case in drawn
    ]
    stack = Image.new("RGB", (max(sheet.width for sheet in sheets), sum(sheet.height for sheet in sheets)), "white")
    for number, sheet in enumerate(sheets):
        stack.paste(sheet, (0, sum(above.height for above in sheets[:number])))
    return stack
