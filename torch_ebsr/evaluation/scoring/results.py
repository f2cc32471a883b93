"""Scores, and the JSON file that holds them."""

import json
import math
import platform
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from ... import __version__
from ...utils.atomic import PathLike, atomic_write
from ..reports import tables
from .intervals import Interval
from .published import published_scores
from .rows import ImageScore as ImageScore
from .rows import Row as Row

# Version 2 added fields with defaults, fractional scales and unknown times, so version 1 reads as it stands.
SCORES_VERSION = 2
# The optional columns, with their formats.
_COSTS = {"weights": ".0f", "GFLOPs": ".3f", "peak MiB": ".1f"}
_GAINS = dict.fromkeys(["gain", "95% from", "95% to"], "+.2f")
_COLUMNS = _COSTS | _GAINS


def _environment() -> dict[str, Any]:
    return {
        "torch_ebsr": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
    }


def _with_psnr(entry: dict[str, Any], convert: Any) -> dict[str, Any]:
    """JSON has no infinity, so a perfect result's PSNR is stored as null."""
    images = {"images": [_with_psnr(image, convert) for image in entry["images"]]} if "images" in entry else {}
    return {**entry, **images, "psnr": convert(entry["psnr"])}


@dataclass(frozen=True)
class Results:
    """A table of `Row`. Print it, index it by number or by method, and join tables with ``+``."""

    rows: list[Row] = field(default_factory=list)
    environment: dict[str, Any] = field(default_factory=_environment)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> Row:
        if isinstance(key, int):
            return self.rows[key]
        matches = [row for row in self.rows if row.method == key and row.source is None]
        if len(matches) != 1:
            raise KeyError(f"{len(matches)} measured rows have the method {key!r}")
        return matches[0]

    def __add__(self, other: "Results") -> "Results":
        return Results(self.rows + other.rows, self.environment)

    def __str__(self) -> str:
        return self.table()

    def with_published(self) -> "Results":
        """Follow each group of rows with the published figures for the same images and protocol, where known."""
        groups: dict[tuple[str, str, str], list[Row]] = {}
        for row in self.rows:
            if row.source is None:
                groups.setdefault(row.group, []).append(row)
        rows = []
        for group in groups.values():
            first = group[0]
            where, protocol = (first.dataset, first.protocol, first.scale), first.settings["protocol"]
            quoted = published_scores(first.dataset, protocol, [image.name for image in first.images])
            rows += group + [
                Row(*where, method, psnr, ssim, settings={"protocol": protocol}, source=source)
                for method, psnr, ssim, source in quoted
            ]
        return Results(rows, self.environment)

    def gain(self, row: Row, against: str, confidence: float = 0.95) -> Interval | None:
        """`Row.gain_over` the method ``against`` under the same conditions. None if there is nothing to pair."""
        others = [other for other in self.rows if other.method == against and other.source is None]
        if not others:
            methods = ", ".join(dict.fromkeys(repr(other.method) for other in self.rows if other.source is None))
            raise ValueError(f"there is no measured row {against!r} to compare with, only {methods}")
        other = next((other for other in others if other.group == row.group), row)
        return None if other is row or row.source else row.gain_over(other, confidence)

    def table(
        self, style: str = "text", per_image: bool = False, *, against: str | None = None, wide: bool = False
    ) -> str:
        """As ``"text"``, ``"markdown"``, ``"csv"`` or ``"latex"``. Costs that were measured get columns.

        Args:
            against: A row's name. Adds each row's gain in PSNR over it, with a 95% confidence interval.
            wide: Put the data sets side by side, as papers do.
        """
        shown = [*_COSTS] * any(row.memory for row in self.rows) + [*_GAINS] * (against is not None)
        lines = []
        for row in self.rows:
            method = row.method + " (quoted)" * (row.source is not None)
            scores: list[ImageScore | Row] = [*(row.images if per_image else []), row]
            for score in scores:
                costs = (row.weights, score.flops and score.flops / 1e9, score.memory and score.memory / 2**20)
                gain = self.gain(row, against) if against is not None and score is row else None
                figures = dict(zip(_COLUMNS, costs + (gain or (None, None, None)), strict=True))
                more = [tables.figure_cell(figures[name], _COLUMNS[name]) for name in shown]
                dataset = f"{row.dataset}/{score.name}" if isinstance(score, ImageScore) else row.dataset
                lines.append(tables.Line(dataset, *row.group[1:], method, score.psnr, score.ssim, score.seconds, more))
        sources = dict.fromkeys(row.source for row in self.rows if row.source)
        notes = [f"Quoted, not measured: {source}" for source in sources]
        return tables.render(style, lines, notes, shown, wide)

    def to_json(self) -> str:
        """Measured rows under ``"results"``, and quoted ones under ``"published"``."""
        entries = [_with_psnr(asdict(row), lambda psnr: None if math.isinf(psnr) else psnr) for row in self.rows]
        content = {
            "format_version": SCORES_VERSION,
            "environment": self.environment,
            "results": [entry for entry in entries if entry["source"] is None],
            "published": [entry for entry in entries if entry["source"] is not None],
        }
        return json.dumps(content, indent=1, allow_nan=False)

    def save(
        self, path: PathLike, style: str = "json", *, per_image: bool = False, overwrite: bool = False, **layout: Any
    ) -> None:
        """Write `to_json`, or a `table` of another style with its options."""
        text = self.to_json() if style == "json" else self.table(style, per_image, **layout)
        with atomic_write(path, overwrite) as file:
            file.write(f"{text}\n".encode(errors="replace"))

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read a JSON file that `save` wrote."""
        try:
            content = json.loads(Path(path).read_bytes())
            if content["format_version"] not in range(1, SCORES_VERSION + 1):
                raise ValueError(f"its format version is {content['format_version']!r}, not 1 to {SCORES_VERSION}")
            entries = [
                _with_psnr(entry, lambda psnr: math.inf if psnr is None else psnr)
                for entry in content["results"] + content["published"]
            ]
            rows = [Row(**{**entry, "images": [ImageScore(**image) for image in entry["images"]]}) for entry in entries]
            return cls(rows, content["environment"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a score file that this release reads: {error}") from None
