"""The JSON file of scores, and the migrations from its earlier versions."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from ...utils.atomic import PathLike
from .catalogue import PSNR, SSIM, Metric
from .rows import ImageScore, Row

SCORES_VERSION = 4
#: The largest file that is read. It has room for about a million scores.
MAX_SCORE_BYTES = 256 * 2**20
DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)
Entry = dict[str, Any]


def _from_version_2(row: Entry) -> Entry:
    """Version 3 added metrics. A null PSNR had meant infinity, and now means that there is no original.

    The other versions need no migration. Version 2 added costs and the original of each case, which default to None.
    Version 4 added to the settings only: the digests of files, and the fields of the protocols with an operator.
    """

    def scored(entry: Entry) -> Entry:
        return {**entry, "psnr": "Infinity" if entry["psnr"] is None else entry["psnr"], "scores": {}}

    added = {"metrics": [PSNR.describe(), SSIM.describe()], "left_out": {}}
    return {**scored(row), **added, "images": [scored(image) for image in row["images"]]}


def _stored(figure: float | None) -> float | str | None:
    """JSON has no infinity, so it is text that Python's `float` and JavaScript's `Number` read."""
    if figure is None or math.isnan(figure):
        return None
    return figure if math.isfinite(figure) else json.dumps(figure)


def _with_figures(entry: Entry, convert: Any) -> Entry:
    scores = {name: convert(figure) for name, figure in entry["scores"].items()}
    # Most quoted rows have no SSIM.
    ssim = None if entry["ssim"] is None and entry.get("source") else convert(entry["ssim"])
    images = {"images": [_with_figures(image, convert) for image in entry["images"]]} if "images" in entry else {}
    return {**entry, "psnr": convert(entry["psnr"]), "ssim": ssim, "scores": scores, **images}


def encode_scores(rows: Sequence[Row], environment: Entry) -> str:
    """Measured rows under ``"results"``, and quoted ones under ``"published"``."""
    entries = [
        _with_figures(asdict(replace(row, metrics=[])), _stored)
        | {"metrics": [metric.describe() for metric in row.metrics], **row.swept}
        for row in rows
    ]
    content = {
        "format_version": SCORES_VERSION,
        "environment": environment,
        "results": [entry for entry in entries if entry["source"] is None],
        "published": [entry for entry in entries if entry["source"] is not None],
    }
    return json.dumps(content, indent=1, allow_nan=False)


def read_scores(path: PathLike, max_bytes: int = MAX_SCORE_BYTES) -> tuple[list[Row], Entry]:
    """The rows and the environment in a file of any version. A damaged one raises one of `DAMAGE`."""
    with open(path, "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > max_bytes:
            raise ValueError(f"it has {size:,} bytes, and max_bytes is {max_bytes:,}")
        content, rows = json.loads(file.read(size)), []
    if (version := content["format_version"]) not in range(1, SCORES_VERSION + 1):
        raise ValueError(f"its format version is {version!r}, not 1 to {SCORES_VERSION}")
    for entry in content["results"] + content["published"]:
        if version <= 2:
            entry = _from_version_2(entry)
        entry = _with_figures(entry, lambda figure: math.nan if figure is None else float(figure))
        # The swept values are copies of settings, for programs that read the file as a table.
        fields = {name: value for name, value in entry.items() if name not in ("noise", "sigma", "jpeg", "frames")}
        fields["images"] = [ImageScore(**image) for image in entry["images"]]
        fields["metrics"] = [Metric(**metric) for metric in entry["metrics"]]
        rows.append(Row(**fields))
    return rows, dict(content["environment"])
