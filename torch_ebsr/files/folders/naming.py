"""Giving each input an output of its own in a folder that may hold the outputs of earlier runs."""

import os
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path

from ..formats import warn
from ..suffixes import FITS_SUFFIXES, TIFF_LIKE_SUFFIXES
from .guarding import identity
from .stamps import digest_of, stamp_on


def name_key(path: Path) -> str:
    """What is equal for names that some file system takes for the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def lossless_suffix(path: Path) -> str:
    """The suffix of a format that holds whatever ``path`` holds."""
    suffix = path.suffix.lower()
    if suffix in (".tiff", ".npy", *FITS_SUFFIXES):
        return suffix
    return ".fits" if suffix == ".fz" else ".tif" if suffix in TIFF_LIKE_SUFFIXES else ".png"


def _choices(name: Path, suffix: str) -> Iterator[Path]:
    """The names that an output may have, best first: for ``a.jpg``, ``a.png``, ``a.jpg.png``, ``a-2.png`` and so on."""
    yield name.with_suffix(suffix)
    if name.suffix != suffix:
        yield name.with_name(name.name + suffix)
    yield from (name.with_name(f"{name.stem}-{number}{suffix}") for number in count(2))


def distinct_outputs(names: Sequence[Path], suffixes: Sequence[str]) -> list[Path]:
    """Give each name its new suffix, keeping all distinct. Files that keep their name choose first."""
    outputs, taken = list(names), set[str]()
    for index in sorted(range(len(names)), key=lambda index: names[index].suffix != suffixes[index]):
        outputs[index] = next(path for path in _choices(names[index], suffixes[index]) if name_key(path) not in taken)
        taken.add(name_key(outputs[index]))
    return outputs


def _made_before(source: Path, choices: Iterator[Path], taken: set[str]) -> Path | None:
    """The output that carries the stamp of ``source``. The search ends at the first number that was never given."""
    own = ""
    for place, output in enumerate(choices):
        stamp = name_key(output) not in taken and stamp_on(output)
        if stamp and stamp.source == (own := own or digest_of(source)):
            return output
        if place > 2 and not output.exists():
            break
    return None


def name_outputs(names: Mapping[Path, Path], folder: Path, overwrite: bool) -> list[Path]:
    """For each input, whose name in ``folder`` is given, the output that was made from it, or else a free name.

    ``overwrite`` makes the output of anything but these inputs a free name.
    """
    wanted = {source: folder / name for source, name in names.items()}
    first = dict(zip(names, distinct_outputs(list(wanted.values()), list(map(lossless_suffix, names))), strict=True))
    outputs, taken = {}, set[str]()
    for source in names:
        made = _made_before(source, chain([first[source]], _choices(wanted[source], first[source].suffix)), taken)
        if made or identity(first[source]) == identity(source):
            outputs[source] = made or first[source]
            taken.add(name_key(outputs[source]))
    reserved = set(map(name_key, first.values()))
    for source in (source for source in names if source not in outputs):
        for output in chain([first[source]], _choices(wanted[source], first[source].suffix)):
            # Another job on the same folder may have just made it.
            is_free = not os.path.lexists(output) or _made_before(source, iter([output]), taken)
            if output == first[source] and name_key(output) not in taken and (overwrite or is_free):
                break
            if name_key(output) not in taken and name_key(output) not in reserved and is_free:
                warn(source, f"its output is {output}, because {first[source]} is not known to be made from it")
                break
        outputs[source] = output
        taken.add(name_key(output))
    return [outputs[source] for source in names]
