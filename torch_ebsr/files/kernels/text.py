"""Kernels as text, as MATLAB, NumPy and spreadsheets save it."""

import csv
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...operators.kernels import Array

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CORNER = re.compile(r"|[^\W\d].*")
_NOT_FINITE = re.compile(r"#.*|[-+]*(nan|inf|n/?a)", re.IGNORECASE)
# A spreadsheet's error value, such as #DIV/0!, is no comment.
_COMMENT_OR_BRACKET = re.compile(r"^\s*%.*|#(?![A-Z/0]+[!?]|N/A).*|[][]")
_ADVICE = "save it with decimal points, four or more decimals and no thousands separators"


def _data_lines(text: str) -> dict[int, str]:
    """The lines by their number, without comments, empty rows, and titles above the first row of numbers."""
    lines: dict[int, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        line = re.sub(_COMMENT_OR_BRACKET, "", line).strip(" ")
        words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
        numeric = [bool(_NUMBER.fullmatch(word) or _NOT_FINITE.fullmatch(word)) for word in words]
        if words and (lines or numeric[0] or sum(numeric) > len(words) / 2):
            lines[number] = line
        elif words and not lines and not re.match(r"sep=|\s*$", line):
            warnings.warn(f"line {number} of the kernel file is taken as a title: {line[:40]!r}", stacklevel=2)
    return lines


def _split(lines: dict[int, str]) -> dict[int, list[str]]:
    """Cells by the first separator found. A comma separates unless there are others and it stands between digits."""
    # MATLAB ends each row with a semicolon.
    lines = {number: line.rstrip("; ") for number, line in lines.items()}
    text = "\n".join(lines.values())
    separator = next((mark for mark in ";\t|" if mark in text), None)
    if separator is None:
        spaced = re.search(r"[\d\"] +[-+\d\".]", text)
        separator = "," if "," in text and not spaced else " "
    if separator == "," and all(re.fullmatch(r"[-+]?\d+,\d+", line) for line in lines.values()):
        raise ValueError(
            f"{text.split()[0]!r} is ambiguous: the comma may be decimal or separate two columns; {_ADVICE}"
        )
    reader = csv.reader(lines.values(), delimiter=separator, skipinitialspace=True)
    rows = [[cell.strip().strip("'") for cell in row] for row in reader]
    if separator == "\t":
        rows = [[word for cell in row for word in cell.split() or [""]] for row in rows]
    return dict(zip(lines, rows, strict=False))


def _count_up(cells: Sequence[Any] | Array) -> bool:
    """Whether these are consecutive whole numbers, as those of rows and columns are."""
    try:
        numbers = np.array(cells, float)
    except ValueError:
        return False
    return len(numbers) > 1 and numbers[0].is_integer() and bool((np.diff(numbers) == 1).all())


def _without_labels(table: Array) -> Array:
    """Without a first row that numbers the columns, and a first column that numbers the rows, as pandas writes."""
    left = int(_count_up(table[1:, 0]) and (_count_up(table[:, 0]) or _count_up(table[0, 1:])))
    top = int(_count_up(table[0, left:]) and len(table) > 1)
    rest = table[top:, left:]
    if not (top or left) or not rest.size or max(rest.shape) < 3:
        return table
    if (top != left and len(rest) == len(rest.T)) or (rest % 1).any():
        return rest
    raise ValueError(
        f"its first {'row' if top else 'column'} is ambiguous: it counts up, and may hold labels or weights; "
        "save it without labels, or divided by its sum"
    )


def parse_kernel(text: str) -> Array:
    """A table of numbers with any usual separator, and decimal points or commas."""
    if "\0" in text:
        raise ValueError("it is not text in UTF-8, an image, a .npy file or a MAT file")
    rows = _split(_data_lines(text.replace("\N{MINUS SIGN}", "-")))
    if not rows:
        raise ValueError("it holds no numbers")
    used = [index for row in rows.values() for index, cell in enumerate(row) if cell]
    first, last = min(used), max(used) + 1
    # A table with numbered rows and columns has a name or nothing in its corner.
    top, *below = rows.values()
    has_corner = bool(below) and len(top) >= last > first + 1 and _CORNER.fullmatch(top[first]) is not None
    if has_corner and _count_up(top[first + 1 : last]) and _count_up([row[first] for row in below if len(row) > first]):
        rows, first = dict(list(rows.items())[1:]), first + 1
    cells: list[str] = []
    for number, row in rows.items():
        row = row[first:last]
        if len(row) < last - first or "" in row:
            raise ValueError(f"line {number} has {sum(map(bool, row))} values in a table of {last - first} columns")
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise ValueError(f"line {number}: {cell!r} is not a number")
            if re.fullmatch(r"0\d+", cell):
                raise ValueError(
                    f"line {number}: {cell!r} is ambiguous: commas seem both decimal and separators; {_ADVICE}"
                )
        cells += row
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    both_marks = "," in "".join(marked) and "." in "".join(marked)
    # If every value has the mark, both readings give the same kernel.
    some_plain = any(float(cell) for cell in cells if not re.search("[.,]", cell))
    if both_marks or (marked and some_plain and all(map(_THOUSANDS.fullmatch, marked))):
        raise ValueError(f"{marked[0]!r} is ambiguous: its mark may be decimal or separate thousands; {_ADVICE}")
    return _without_labels(np.array([cell.replace(",", ".") for cell in cells], float).reshape(len(rows), -1))
