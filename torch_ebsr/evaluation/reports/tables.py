"""Writing a table as text, Markdown, CSV or LaTeX. Names stay text in each."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from ...utils import checks

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
}
# How papers print the usual titles. A user's own names are left as they are.
_CAPITALS = {
    **{name: name.upper() for name in ("psnr", "ssim", "lr-psnr", "lpips", "dists", "niqe", "musiq")},
    **{name: name.title() for name in ("dataset", "protocol", "scale", "method", "seconds", "weights", "gain", "wins")},
}


class Column(NamedTuple):
    title: str
    #: The heading that it shares with its neighbours.
    group: str = ""
    #: Names stand on the left and are guarded. All other columns hold figures.
    holds_names: bool = False
    higher_is_better: bool | None = None


class Cell(NamedTuple):
    text: str
    #: 1 for the best figure among those that can be compared, and 2 for the second.
    rank: int = 0


class Table(NamedTuple):
    columns: list[Column]
    #: Runs of lines that belong together.
    blocks: list[list[list[Cell]]]
    notes: Sequence[str] = ()


def figure_cell(figure: float | None, form: str) -> str:
    """A figure as text, and nothing where it is unknown."""
    return "" if figure is None or math.isnan(figure) else format(figure, form)


def printed_title(name: str) -> str:
    """A column's name as papers print it."""
    return _CAPITALS.get(name, name)


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f]", " ", text)


def _title(column: Column) -> str:
    return _one_line(f"{column.group} {column.title}" if column.group else column.title)


def _lines(table: Table, write: Callable[[Column, str, int], str]) -> list[list[str]]:
    return [
        [write(column, _one_line(cell.text), cell.rank) for column, cell in zip(table.columns, line, strict=True)]
        for block in table.blocks
        for line in block
    ]


def _padded(columns: list[Column], lines: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = [str.ljust if column.holds_names else str.rjust for column in columns]
    return [[side(cell, width) for cell, width, side in zip(line, widths, sides, strict=True)] for line in lines]


def _runs(columns: list[Column]) -> list[tuple[str, int, int]]:
    """Each group's heading, its first column and the one after its last."""
    runs = [(group, [index for index, _ in run]) for group, run in groupby(enumerate(columns), lambda c: c[1].group)]
    return [(_one_line(group), indices[0], indices[-1] + 1) for group, indices in runs]


def _text(table: Table) -> list[str]:
    titles = [_one_line(column.title) for column in table.columns]
    lines, headings = _padded(table.columns, [titles, *_lines(table, lambda _, text, __: text)]), []
    for group, start, stop in _runs(table.columns):
        width = len("  ".join(lines[0][start:stop]))
        headings.append(group.rjust(width))
        for line in lines:
            line[start] = " " * (len(group) - width) + line[start]
    lines = [headings] * any(column.group for column in table.columns) + lines
    return ["  ".join(line).rstrip() for line in lines] + [_one_line(note) for note in table.notes]


def _markdown(table: Table) -> list[str]:
    def escaped(text: str) -> str:
        return re.sub(r"([\\|_*`\[\]<>&~$])", r"\\\1", text)

    arrows, marks = {None: "", True: " &uarr;", False: " &darr;"}, ["{}", "**{}**", "<ins>{}</ins>"]
    titles = [escaped(_title(column)) + arrows[column.higher_is_better] for column in table.columns]
    lines = _lines(table, lambda _, text, rank: marks[rank].format(escaped(text)))
    header, *body = _padded(table.columns, [titles, *lines])
    rule = ["-" * (len(title) - 1) + ":-"[c.holds_names] for title, c in zip(header, table.columns, strict=True)]
    notes = [f"\n{escaped(_one_line(note))}" for note in table.notes]
    return [f"| {' | '.join(line)} |" for line in (header, rule, *body)] + notes


def _csv(table: Table) -> list[str]:
    def guarded(name: str) -> str:
        """A leading apostrophe stops a spreadsheet from running a name as a formula."""
        return re.sub(r"^(?= *[=+\-@])", "'", name)

    text = io.StringIO()
    lines = _lines(table, lambda column, cell, _: guarded(cell) if column.holds_names else cell)
    csv.writer(text, lineterminator="\n").writerows([[guarded(_title(column)) for column in table.columns], *lines])
    return text.getvalue().splitlines()


def _latex_name(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in text))


def _latex_cell(column: Column, text: str, rank: int) -> str:
    if column.holds_names:
        return _latex_name(text)
    signs = {"+/-": r"$\pm$", "-": "$-$", "+": "$+$", "<": "$<$", "inf": r"$\infty$"}
    text = re.sub("|".join(map(re.escape, signs)), lambda sign: signs[sign[0]], text)
    return ["{}", r"\textbf{{{}}}", r"\underline{{{}}}"][rank].format(text)


def _latex(table: Table) -> list[str]:
    """A name that is the same on every line belongs in the caption, so its column becomes a comment."""
    first, *others = [line for block in table.blocks for line in block] or [[]]
    same = [
        index
        for index, cell in enumerate(first)
        if table.columns[index].title in ("dataset", "protocol", "scale") and all(o[index] == cell for o in others)
    ]
    notes = [f"{table.columns[index].title}: {first[index].text}" for index in same] + list(table.notes)
    columns = [column for index, column in enumerate(table.columns) if index not in same]
    arrows = {None: "", True: r"\,$\uparrow$", False: r"\,$\downarrow$"}
    titles = [_latex_name(_one_line(printed_title(c.title))) + arrows[c.higher_is_better] for c in columns]
    lines = [[cell for index, cell in enumerate(line) if index not in same] for line in _lines(table, _latex_cell)]
    header, *body = (" & ".join(line) + r" \\" for line in _padded(columns, [titles, *lines]))

    text = [rf"\begin{{tabular}}{{{''.join('rl'[column.holds_names] for column in columns)}}}", r"\toprule"]
    if any(column.group for column in columns):
        runs = _runs(columns)
        headed = [(_latex_name(printed_title(group)), start, stop) for group, start, stop in runs]
        spans = [rf"\multicolumn{{{stop - start}}}{{c}}{{{heading}}}" for heading, start, stop in headed]
        rules = [rf"\cmidrule(lr){{{start + 1}-{stop}}}" for group, start, stop in runs if group]
        text += [" & ".join(spans) + r" \\", " ".join(rules)]
    text.append(header)
    for block in table.blocks:
        text, body = [*text, r"\midrule", *body[: len(block)]], body[len(block) :]
    return [*text, r"\bottomrule", r"\end{tabular}", *(f"% {_one_line(note)}" for note in notes)]


WRITERS: dict[str, Callable[[Table], list[str]]] = {"text": _text, "markdown": _markdown, "csv": _csv, "latex": _latex}


def write_tables(style: str, tables: Sequence[Table]) -> str:
    """The tables one below the other, each followed by its notes where the style has room for them."""
    write = WRITERS[checks.one_of("style", style, WRITERS)]
    parts = ["\n".join(write(table)) for table in tables]
    if style == "latex":
        return "\n\n\\bigskip\\noindent\n".join(parts) + "\n% Needs \\usepackage{booktabs}."
    return "\n\n".join(parts)
