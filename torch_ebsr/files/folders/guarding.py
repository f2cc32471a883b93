"""Keeping outputs off the files that a run reads."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ..kernels.storage import split_choice


def identity(path: Path) -> Hashable:
    """What is equal for all names of one file, through links and on file systems that ignore case."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def files_named(options: Mapping[str, Any], besides: Collection[str]) -> list[Path]:
    """The existing files that the values of ``options`` name, ``besides`` those of the options with these names.

    Every option counts, so that one that is added later is guarded too.
    """
    values = (value if isinstance(value, list) else [value] for name, value in options.items() if name not in besides)
    # NAME=FILE is parsed as a pair.
    items = (item[-1] if isinstance(item, tuple) else item for listed in values for item in listed)
    paths = (split_choice(item)[0] for item in items if isinstance(item, str | Path))
    return [path for path in paths if path.is_file()]


def guard_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an output is one of the ``inputs``, or if two outputs are one file."""
    read, written = set(map(identity, inputs)), set()
    for output in outputs:
        if (file := identity(output)) in read:
            raise FileExistsError(f"{output} already exists as an input, which not even --overwrite replaces")
        if file in written:
            raise ValueError(f"{output} is named for two outputs, and each needs a file of its own")
        written.add(file)
