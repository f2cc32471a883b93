"""NumPy's ``.npy`` arrays."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from ..metadata import Series
from ..picture import Picture
from . import Contents

# A last axis up to the first length holds channels. Up to the second it does if it is shorter than the image's sides.
_COLOURS, _BANDS = 4, 16


def _page_axes(shape: tuple[int, ...], bands: str | None) -> int:
    """How many of the last axes form one picture: 3 if the very last holds channels, otherwise 2."""
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"its shape is {shape}, and an image has at least two axes, none of them empty")
    if len(shape) == 2:
        return 2
    before, rows, last = shape[-3:]
    if bands:
        return 3 if bands == "last" else 2
    if last <= _COLOURS or (last <= _BANDS and last < min(before, rows)):
        return 3
    # Pages are square, or clearly fewer than their sides are long.
    if rows == last or before <= _COLOURS or before < min(rows, last, max(_BANDS + 1, min(rows, last) / 2)):
        return 2
    raise ValueError(
        f"its shape {shape} is ambiguous: for pictures of {last}×{rows} pixels give --bands first, and for "
        f"{rows}×{before} give --bands last (bands= in Python)"
    )


@contextmanager
def open_npy(file: BinaryIO, bands: str | None) -> Iterator[Contents]:
    shape = np.load(file.name, mmap_mode="r", allow_pickle=False).shape
    leading = shape[: -_page_axes(shape, bands)]
    series = Series("Q" * len(leading), leading)

    def pictures() -> Iterator[Picture]:
        for index in np.ndindex(*leading):
            # A map of its own for each page, because a map keeps in memory all that was read through it.
            page = np.array(np.load(file.name, mmap_mode="r", allow_pickle=False)[index])
            yield Picture.from_array(page).described(series=series)

    is_rgb = shape[len(leading) + 2 :] == (3,)
    yield Contents(series.pages, math.prod(shape) // (3 if is_rgb else 1), pictures())


def write_npy(file: BinaryIO, pictures: Iterable[Picture], count: int) -> None:
    """Pages first and channels last."""
    for index, picture in enumerate(pictures):
        page, series = picture.to_array(), picture.metadata.series
        if index == 0:
            leading = series.shape if series and series.pages == count else (count,) * (count > 1)
            header = {"descr": page.dtype.str, "fortran_order": False, "shape": (*leading, *page.shape)}
            np.lib.format.write_array_header_1_0(file, header)
        file.write(page.tobytes())
