"""Tables as text, Markdown, CSV and LaTeX. Names stay text in each."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...utils import checks

HEADER = ["dataset", "protocol", "scale", "method", "psnr", "ssim", "seconds"]
# Columns of names, which stand on the left and are guarded. All others hold figures.
_NAMES = ("dataset", "protocol", "method")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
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
    #: The cells of any further columns.
    more: Sequence[str] = ()

    def cells(self) -> list[str]:
        names = [re.sub(r"\s", " ", str(name)) for name in self[:4]]
        figures = zip((self.psnr, self.ssim, self.seconds), (2, 4, 3), strict=True)
        return [*names, *(figure_cell(figure, f".{digits}f") for figure, digits in figures), *self.more]


def figure_cell(figure: float | None, form: str) -> str:
    """A figure as text, and nothing where it is unknown."""
    return "" if figure is None or math.isnan(figure) else format(figure, form)


def _alignment(header: list[str]) -> str:
    return "".join("l" if name.strip() in _NAMES else "r" for name in header)


def _by_dataset(rows: Cells) -> Cells:
    """The layout of papers: a line for each scale and method, and each data set's figures side by side."""
    header, *body = rows
    datasets = list(dict.fromkeys(row[0] for row in body))
    groups: dict[tuple[str, str], dict[str, dict[str, list[str]]]] = {}
    for dataset, protocol, scale, method, *figures in body:
        by_dataset = groups.setdefault((protocol, scale), {}).setdefault(method, {})
        if by_dataset.setdefault(dataset, figures) != figures:
            raise ValueError(f"{method!r} has two rows for {dataset} at ×{scale}, and a wide table has room for one")
    blank = [""] * len(header[4:])
    return [header[1:4] + [f"{dataset} {name}" for dataset in datasets for name in header[4:]]] + [
        [*group, method, *(figure for dataset in datasets for figure in found.get(dataset, blank))]
        for group, methods in groups.items()
        for method, found in methods.items()
    ]


def _padded(rows: Cells) -> Cells:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [
            cell.ljust(width) if side == "l" else cell.rjust(width)
            for cell, width, side in zip(row, widths, _alignment(rows[0]), strict=True)
        ]
        for row in rows
    ]


def _text(rows: Cells, notes: list[str]) -> list[str]:
    return ["  ".join(row).rstrip() for row in _padded(rows)] + notes


def _markdown(rows: Cells, notes: list[str]) -> list[str]:
    header, *body = _padded([[re.sub(r"([\\|_*`\[\]<>&~$])", r"\\\1", cell) for cell in row] for row in rows])
    rule = [
        "-" * (len(cell) - 1) + ("-" if side == "l" else ":")
        for cell, side in zip(header, _alignment(header), strict=True)
    ]
    return [f"| {' | '.join(row)} |" for row in (header, rule, *body)] + [f"\n{note}" for note in notes]


def _csv(rows: Cells, notes: list[str]) -> list[str]:
    text = io.StringIO()
    # A leading apostrophe stops a spreadsheet from running a name as a formula.
    sides = ["l" * len(rows[0])] + [_alignment(rows[0])] * (len(rows) - 1)
    guarded = [
        [re.sub(r"^(?= *[=+\-@])", "'", name) if side == "l" else name for name, side in zip(*pair, strict=True)]
        for pair in zip(rows, sides, strict=True)
    ]
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue().splitlines()


def _latex(rows: Cells, notes: list[str]) -> list[str]:
    escaped = _padded(
        [["".join(_LATEX.get(character, character) for character in cell) for cell in row] for row in rows]
    )
    header, *body = (" & ".join(row) + r" \\" for row in escaped)
    table = [
        rf"\begin{{tabular}}{{{_alignment(rows[0])}}}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return table + [f"% {note}" for note in notes]


STYLES: dict[str, Callable[[Cells, list[str]], list[str]]] = {
    "text": _text,
    "markdown": _markdown,
    "csv": _csv,
    "latex": _latex,
}


def render(style: str, lines: list[Line], notes: list[str], more: Sequence[str] = (), wide: bool = False) -> str:
    """The table, followed by the notes where the style has room for them. ``more`` names any further columns."""
    rows = [[*HEADER, *more], *(line.cells() for line in lines)]
    if wide:
        # Times are kept only among the other costs.
        kept = [index for index, name in enumerate(rows[0]) if name != "seconds" or "GFLOPs" in more]
        rows = _by_dataset([[row[index] for index in kept] for row in rows])
    return "\n".join(STYLES[checks.one_of("style", style, STYLES)](rows, notes))
