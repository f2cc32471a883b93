"""Knowing which input an output was made from.

An output in a folder carries a stamp, which is a digest of its input's bytes. As it lies in the file, it appears with
the file, needs no agreement between processes, and survives a copy. A ``.npy`` file has no room for one, so it gets a
hidden file beside it.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from ...utils.atomic import atomic_write
from ..picture import Picture
from ..writing import write_stack

_PREFIX, _DIGITS = "torch-ebsr input sha256:", 32
# Each writer puts the stamp before anything long.
_SEARCHED_BYTES, _PIECE_BYTES = 4096, 2**20


def stamp_for(source: Path) -> str:
    """The stamp that the outputs of ``source`` get, or nothing if it cannot be opened."""
    digest = hashlib.sha256()
    try:
        with source.open("rb") as file:
            while piece := file.read(_PIECE_BYTES):
                digest.update(piece)
    except OSError:
        return ""
    return _PREFIX + digest.hexdigest()[:_DIGITS]


def _beside(output: Path) -> Path | None:
    return output.with_name(f".{output.name}.from") if output.suffix.lower() == ".npy" else None


def stamp_on(output: Path) -> str | None:
    """The stamp that a file carries, if it exists and has one."""
    try:
        with (_beside(output) or output).open("rb") as file:
            start = file.read(_SEARCHED_BYTES).decode("latin-1")
    except OSError:
        return None
    stamps = re.findall(rf"{_PREFIX}[\da-f]{{{_DIGITS}}}", start)
    # A hidden file also holds the digest of its array, which may have been replaced since.
    is_current = not _beside(output) or stamps[1:] == [stamp_for(output)]
    return stamps[0] if stamps and is_current else None


def write_stamped(pictures: Iterable[Picture], count: int, output: Path, overwrite: bool, source: Path) -> None:
    """As `write_stack`, with the stamp of ``source``."""
    stamp = stamp_for(source)
    write_stack((picture.described(stamp=stamp) for picture in pictures), count, output, overwrite)
    if beside := _beside(output):
        with atomic_write(beside, overwrite=True) as file:
            file.write(f"{stamp}\n{stamp_for(output)}\n".encode())
