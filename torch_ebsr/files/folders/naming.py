"""Giving each input an output of its own in a folder that may hold the outputs of earlier runs."""

import os
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path

from ..formats import warn
from .guarding import identity
from .listing import distinct_outputs, lossless_suffix, name_key
from .stamps import digest_of, stamp_on


def _choices(name: Path, first: Path) -> Iterator[Path]:
    """All names that the output of ``name`` may have been given, where its name alone would make it ``first``."""
    yield from (first, name.with_suffix(first.suffix))
    if name.suffix != first.suffix:
        yield name.with_name(name.name + first.suffix)
    yield from (name.with_name(f"{name.stem}-{number}{first.suffix}") for number in count(2))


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
        made = _made_before(source, _choices(wanted[source], first[source]), taken)
        if made or identity(first[source]) == identity(source):
            outputs[source] = made or first[source]
            taken.add(name_key(outputs[source]))
    reserved = set(map(name_key, first.values()))
    for source in (source for source in names if source not in outputs):
        for output in _choices(wanted[source], first[source]):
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
