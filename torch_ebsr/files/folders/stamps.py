"""Knowing from which input and with which settings an output was made.

An output carries a stamp, which is a digest of its input's bytes and one of the settings. As it lies in the file, it
appears with the file, needs no agreement between processes, and survives a copy. A ``.npy`` file has no room for one,
so it gets a hidden file beside it. A stamp of version 1 ends after the input.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...utils.atomic import atomic_write, refuse_existing
from ..kernels.storage import split_choice
from ..picture import Picture
from ..writing import write_into

# With both digests it fills one card of a FITS header.
_PREFIX, _DIGITS, _SETTINGS_DIGITS = "torch-ebsr input sha256:", 32, 11
# Each writer puts the stamp before anything long.
_SEARCHED_BYTES, _PIECE_BYTES = 4096, 2**20


class Stamp(NamedTuple):
    """Two digests."""

    source: str
    settings: str = ""


def digest_of(*paths: Path) -> str:
    """The digest of these files' bytes, or nothing if one cannot be opened."""
    digest = hashlib.sha256()
    try:
        for path in paths:
            with path.open("rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    digest.update(piece)
    except OSError:
        return ""
    return digest.hexdigest()[:_DIGITS]


def digest_of_settings(options: Mapping[str, Any]) -> str:
    """The digest of the options that are given. A file among them counts by its content, and not by its name."""
    given = {name: value for name, value in sorted(options.items()) if value is not None and value is not False}
    for name, value in given.items():
        if isinstance(value, str | Path) and (parts := split_choice(value))[0].is_file():
            given[name] = digest_of(parts[0]), parts[1]
    return hashlib.sha256(repr(given).encode()).hexdigest()[:_SETTINGS_DIGITS]


def _beside(output: Path) -> Path | None:
    return output.with_name(f".{output.name}.from") if output.suffix.lower() == ".npy" else None


def stamp_on(output: Path) -> Stamp | None:
    """The stamp that a file carries, if it exists and has one."""
    try:
        with (_beside(output) or output).open("rb") as file:
            start = file.read(_SEARCHED_BYTES).decode("latin-1")
    except OSError:
        return None
    stamps = re.findall(rf"{_PREFIX}([\da-f]{{{_DIGITS}}})(?:/([\da-f]{{{_SETTINGS_DIGITS}}}))?", start)
    # A hidden file also holds the digest of its array, which may have been replaced since.
    is_current = not _beside(output) or stamps[1:] == [(digest_of(output), "")]
    return Stamp(*stamps[0]) if stamps and is_current else None


def write_stamped(pictures: Iterable[Picture], count: int, output: Path, overwrite: bool, stamp: Stamp) -> None:
    """As `write_stack`, with a stamp. A hidden file for it is there before the output is."""
    line = f"{_PREFIX}{stamp.source}/{stamp.settings}"
    with atomic_write(output, overwrite) as file:
        write_into(file, (picture.described(stamp=line) for picture in pictures), count, output)
        if beside := _beside(output):
            file.flush()
            content = f"{line}\n{_PREFIX}{digest_of(Path(file.name))}\n"
            refuse_existing(output, overwrite)
            with atomic_write(beside, overwrite=True) as hidden:
                hidden.write(content.encode())
