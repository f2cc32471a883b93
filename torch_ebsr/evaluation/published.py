"""Figures quoted from the literature."""

import json
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from statistics import fmean
from typing import Any

SET_SIZES = {"Set5": 5, "Set14": 14}


@cache
def published() -> dict[str, Any]:
    """The paper's tables and the usual baselines, each with its source."""
    return dict(json.loads((files("torch_ebsr") / "data" / "published.json").read_text()))


def _paper_scores(noise: float, images: Sequence[str]) -> list[tuple[str, float, float | None, str]]:
    paper = published()["paper"]
    table = paper["x3_noisy"].get(f"{noise:g}", {}) if noise else paper["x3"]
    if not all(image.lower() in table for image in images):
        return []
    cells = [table[image.lower()] for image in images]
    source = paper["source"].split(";")[0]
    return [
        (method, fmean(cell[method][0] for cell in cells), fmean(cell[method][1] for cell in cells), source)
        for method in cells[0]
    ]


def published_scores(
    dataset: str, protocol: dict[str, Any], images: Sequence[str]
) -> list[tuple[str, float, float | None, str]]:
    """Method, PSNR, SSIM and source of each figure that was published for just these conditions."""
    name, scale = protocol["name"], protocol["scale"]
    if protocol["custom_kernel"]:
        return []
    if (name, scale) == ("paper", 3):
        return _paper_scores(protocol["noise"], images)
    known = [
        key
        for key, size in SET_SIZES.items()
        if re.search(rf"{key}(?!\d)", dataset, re.IGNORECASE) and len(images) == size
    ]
    if (
        not known
        or protocol["noise"]
        or (name, scale) not in (("bicubic", 2), ("bicubic", 3), ("bicubic", 4), ("bd", 3))
    ):
        return []
    table = published()[name]
    return [
        (method, figure if name == "bd" else figure[scale - 2], None, table["source"].split(";")[0])
        for method, figure in table[known[0]].items()
    ]
