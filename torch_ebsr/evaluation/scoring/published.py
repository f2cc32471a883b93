"""Figures quoted from the literature."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from statistics import fmean
from typing import Any

from ..recipes.protocols import Protocol

SET_SIZES = {"Set5": 5, "Set14": 14, "B100": 100, "Urban100": 100, "Classic5": 5, "Levin": 32, "BSD68": 68}
SET_SIZES |= {"Set12": 12, "CBSD68": 68, "Kodak": 24, "McMaster": 18}
_SPELLINGS = {"B100": "B(SDS?)?100", "BSD68": "(?<!C)BSD68", "Kodak": "Kodak(24)?", "McMaster": "McM(aster)?"}
# Their scores are the same on luma and on all channels.
_GREY_SETS = "Classic5|Levin|Set12"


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
    recipe = replace(Protocol(**protocol), tag="")
    label, is_grey = recipe.label, re.search(_GREY_SETS, dataset, re.IGNORECASE)
    quoted_on_rgb = recipe.name in ("denoise", "mosaic")
    if recipe.name == "usrnet":
        # Its table is for its own twelve kernels, on a cropped copy of BSD68 that can be told by its names.
        kernel = re.fullmatch(r"usrnet_?(\d+)", recipe.kernel_name)
        is_theirs = recipe.truncate and all(re.fullmatch(r"test_\d\d", image) for image in images)
        if not kernel or recipe.color != "rgb" or not is_theirs:
            return []
        label += f"_kernel{int(kernel[1])}"
    elif recipe.custom_kernel or ((recipe.color == "rgb") != quoted_on_rgb and not is_grey):
        return []
    if recipe.photons:
        return []
    if label == "paper_x3":
        return _paper_scores(recipe.noise, images)
    label += f"_noise{recipe.noise:g}" * bool(recipe.noise)
    known = [
        key
        for key, size in SET_SIZES.items()
        if re.search(rf"{_SPELLINGS.get(key, key)}(?!\d)", dataset, re.IGNORECASE)
        and len(images) == size * len(recipe.variants(""))
    ]
    quoted: dict[str, tuple[str, float, float | None, str]] = {}
    for table in published()["tables"] if known else []:
        for method, psnr in table.get(label, {}).get(known[0], {}).items():
            quoted.setdefault(method, (method, psnr, None, table["source"].split(";")[0]))
    return list(quoted.values())
