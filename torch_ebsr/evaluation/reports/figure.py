"""The figure that papers print: an image with a region marked, and that region from each method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image, ImageDraw

from ...operators.resize import resize
from ...utils import checks
from ..recipes.protocols import Protocol
from ..running.contenders import Methods, Setting, named_methods, table_rows
from ..running.methods import nearest
from ..running.networks import with_guided
from ..running.trial import attempt
from ..scoring.catalogue import Metrics, chosen_metrics, usable_metrics
from ..scoring.rows import ImageScore
from ..sets.case import Case, Images, cases_of, open_images
from ..sets.pairing import parse
from .panels import as_pil, one_below_another, side_by_side
from .tables import figure_cell, printed_title

# Without a region, the figure shows a square of this side from the middle.
DEFAULT_SIDE = 64
# A region is enlarged by a whole factor to at least this width, which leaves room for its caption.
PANEL_WIDTH = 190
# A caption has this many scores on a line.
SCORES_PER_LINE = 2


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
    drawn = cases_to_draw([Setting(images.name, images, protocol, solver_options or {}, device)], image, region)
    return stacked_figure(drawn, with_guided(named_methods(methods), guide), region, metrics)


def _label(title: str, parts: list[str]) -> tuple[str, ...]:
    return title, *(" / ".join(parts[at : at + SCORES_PER_LINE]) for at in range(0, len(parts), SCORES_PER_LINE))


def figure_row(
    setting: Setting, methods: Methods, case: Case, region: Sequence[int] | None, metrics: Metrics | None, title: str
) -> tuple[Image.Image, dict[str, ImageScore]]:
    """The `zoomed_figure` of a case, and each method's score."""
    left, top, width, height = region_of(case, region)
    shown, scores = usable_metrics(chosen_metrics(metrics, setting.device), case.has_original), {}
    whole = case.reference if case.has_original else nearest(case.small, case.protocol.scale)
    results = {_label("original" if case.has_original else "input", [printed_title(m.name) for m in shown]): whole}
    for label, row in table_rows(methods, setting.scored_by(shown)).items():
        result, scores[label] = attempt(row, case, setting.device, metrics=shown)
        results[_label(label, [figure_cell(scores[label].score(m.name), f".{m.digits}f") for m in shown])] = result
    zoom, inside = -(-PANEL_WIDTH // width), (0, slice(3), slice(top, top + height), slice(left, left + width))
    factor = zoom * height / whole.shape[2]
    overview = as_pil(resize(whole[0, :3], (zoom * height, math.ceil(factor * whole.shape[3])))).convert("RGB")
    box = [factor * edge for edge in (left, top, left + width, top + height)]
    ImageDraw.Draw(overview).rectangle(box, outline="red", width=2)
    return side_by_side({title: overview} | {label: image[inside] for label, image in results.items()}, zoom), scores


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
        raise ValueError(f"a figure must name an image, such as {settings[0].images.names[0]!r}, got {image!r}")
    return found


def stacked_figure(
    drawn: Sequence[tuple[Setting, Case]], methods: Methods, region: Sequence[int] | None, metrics: Metrics | None
) -> Image.Image:
    """The `zoomed_figure` of each of `cases_to_draw`, one below the other."""
    titles = [case.name + f", {setting.protocol.label}" * (len(drawn) > 1) for setting, case in drawn]
    rows = zip(drawn, titles, strict=True)
    return one_below_another([figure_row(one, methods, case, region, metrics, title)[0] for (one, case), title in rows])
