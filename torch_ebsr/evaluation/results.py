"""The scores of an evaluation, and all that can be made of them."""

import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch

from .. import __version__
from ..utils.atomic import PathLike, atomic_write
from .reports.arranging import tables_of
from .reports.plots import save_plot, sweep_plot
from .reports.tables import write_tables
from .scoring.published import published_scores
from .scoring.rows import Comparison, Row, rival_of
from .scoring.score_file import DAMAGE, MAX_SCORE_BYTES, encode_scores, read_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _environment() -> dict[str, Any]:
    return {
        "torch_ebsr": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
    }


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
            where, protocol = (first.dataset, first.protocol, first.scale), first.settings.get("protocol")
            names = [image.name for image in first.images]
            quoted = published_scores(first.dataset, protocol, names) if protocol else []
            rows += group + [
                Row(*where, method, psnr, ssim, settings={"protocol": protocol}, source=source)
                for method, psnr, ssim, source in quoted
            ]
        return Results(rows, self.environment)

    def compare(self, row: Row, against: str, metric: str = "psnr", confidence: float = 0.95) -> Comparison | None:
        """`Row.compare` with the method ``against`` under the same conditions. None if there is nothing to pair."""
        rival = rival_of(row, self.rows, against)
        return None if rival is None else row.compare(rival, metric, confidence)

    def table(
        self, style: str = "text", per_image: bool = False, *, against: str | None = None, wide: bool | str = False
    ) -> str:
        """As ``"text"``, ``"markdown"``, ``"csv"`` or ``"latex"``. Costs that were measured get columns.

        Args:
            against: A row's name. Adds each row's gain over it in each metric, with its wins and a paired test.
            wide: Put the ``"datasets"`` (or True), the ``"degradations"`` or the ``"methods"`` side by side.
        """
        return write_tables(style, tables_of(self.rows, per_image, against, wide, for_programs=style == "csv"))

    def plot(self, path: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """Each metric against the value that was swept, with a line for each method. It needs matplotlib."""
        figure = sweep_plot(self.rows)
        if path is not None:
            save_plot(figure, path, overwrite)
        return figure

    def to_json(self) -> str:
        """Measured rows under ``"results"``, and quoted ones under ``"published"``."""
        return encode_scores(self.rows, self.environment)

    def save(
        self, path: PathLike, style: str = "json", *, per_image: bool = False, overwrite: bool = False, **layout: Any
    ) -> None:
        """Write `to_json`, or a `table` of another style with its options."""
        text = self.to_json() if style == "json" else self.table(style, per_image, **layout)
        with atomic_write(path, overwrite) as file:
            file.write(f"{text}\n".encode(errors="replace"))

    @classmethod
    def load(cls, path: PathLike, *, max_bytes: int = MAX_SCORE_BYTES) -> "Results":
        """The results in a JSON file that `save` wrote, in any release. A file of over ``max_bytes`` is refused."""
        try:
            results = cls(*read_scores(path, max_bytes))
            # A value of the wrong kind is found now, and not when it is used.
            for row in results:
                Results([row]).with_published()
                Results([row]).table("csv", per_image=True)
            results.to_json()
        except DAMAGE as error:
            raise ValueError(f"{path} is not a score file that this release reads: {error}") from None
        return results
