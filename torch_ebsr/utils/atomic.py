"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Raise if writing ``path`` would replace something without leave."""
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, where a file is to be written")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists: use --overwrite (overwrite=True in Python) to replace it")


def _cause(error: OSError, partial: Path) -> OSError:
    """NumPy and Pillow say only that a write fell short. Writing on makes the system say why."""
    if error.errno is None and partial.exists():
        try:
            with partial.open("ab") as file:
                file.write(bytes(2**20))
        except OSError as cause:
            return cause
    return error


@contextmanager
def atomic_write(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Open a hidden file beside ``path``, and give it that name once the block has ended without error."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb+") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        partial.replace(path)
    except OSError as error:
        cause = _cause(error, partial)
        if cause.errno is None or cause.filename not in (None, str(partial)):
            raise
        named = type(cause)(f"{path} cannot be written: {cause.strerror}")
        named.errno = cause.errno
        raise named from error
    finally:
        if os.path.lexists(partial):  # On a read-only disk, removing even a missing file fails.
            partial.unlink()
