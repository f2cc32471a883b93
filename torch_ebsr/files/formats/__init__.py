"""One module for each family of file formats, with a function that opens a file and one that writes it."""

import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ..picture import Picture


class Contents(NamedTuple):
    """An open file. Nothing is decoded until ``pictures`` is advanced."""

    pages: int
    #: In all pages and bands together. A pixel of a colour picture counts once.
    pixels: int
    pictures: Iterator[Picture]


def peek(file: BinaryIO, count: int = -1) -> bytes:
    """The first bytes of a file, or all. Its position is left as it was, because a decoder may have it open."""
    place = file.tell()
    file.seek(0)
    content = file.read(count)
    file.seek(place)
    return content


def warn(file: object, message: str) -> None:
    """Tell of something in a file, given as a path or open, that is left out or changed."""
    name = file.name if hasattr(file, "read") and hasattr(file, "name") else file
    warnings.warn(f"{name}: {message}", stacklevel=2)
