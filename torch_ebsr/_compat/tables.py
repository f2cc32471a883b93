"""The writer of tables from before they had a column for each metric."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..evaluation.reports.arranging import side_by_side_table
from ..evaluation.reports.tables import WRITERS, Cell, Column, Table, figure_cell, write_tables

HEADER = ["dataset", "protocol", "scale", "method", "psnr", "ssim", "seconds"]
Cells = list[list[str]]


class Line(NamedTuple):
    """One line of a table."""

    dataset: str
    protocol: str
    scale: int | str
    method: str
    psnr: float
    ssim: float | None
    seconds: float | None
    more: Sequence[str] = ()

    def cells(self) -> list[str]:
        names = [re.sub(r"\s", " ", str(name)) for name in self[:4]]
        figures = zip((self.psnr, self.ssim, self.seconds), (2, 4, 3), strict=True)
        return [*names, *(figure_cell(figure, f".{digits}f") for figure, digits in figures), *self.more]


def _table(rows: Cells, notes: list[str]) -> Table:
    columns = [Column(title, holds_names=title in ("dataset", "protocol", "method")) for title in rows[0]]
    return Table(columns, [[list(map(Cell, row)) for row in rows[1:]]], notes)


def _styled(style: str, rows: Cells, notes: list[str]) -> list[str]:
    return WRITERS[style](_table(rows, notes))


STYLES: dict[str, Callable[[Cells, list[str]], list[str]]] = {style: partial(_styled, style) for style in WRITERS}


def render(style: str, lines: list[Line], notes: list[str], more: Sequence[str] = (), wide: bool = False) -> str:
    """The table, followed by the notes where the style has room for them. ``more`` names any further columns."""
    rows = [[*HEADER, *more], *(line.cells() for line in lines)]
    kept = [index for index, name in enumerate(rows[0]) if name != "seconds" or "GFLOPs" in more or not wide]
    table = _table([[row[index] for index in kept] for row in rows], notes)
    return write_tables(style, [side_by_side_table(table, 0) if wide else table])
