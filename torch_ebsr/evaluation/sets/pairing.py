"""Telling from their names which files belong to which original."""

import glob
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ..recipes.ratios import Scale, scale_text

# The end of a file's stem that gives its role, its scale or both: _SRF_4_LR, _HR, _GT, x4, _LRBI_x4.
_MARKS = re.compile(
    r"(?:_SRF_(?P<srf>\d))?(?:[_-](?P<role>HR|GT|LR[A-Z]{0,2}))?(?:[_-]?x(?P<times>\d))?$", re.IGNORECASE
)
# A scale anywhere in a name: x4, x2.5, SRF_4 or 4x, but not a size such as 64x64.
_SCALE = re.compile(r"(?:x|SRF_)([1-8](?:\.\d+)?)(?!\d)|(?<![\d.])([1-8])x(?!\d)", re.IGNORECASE)
# What may follow an original's name in a partner's, so that img10 and img1.5 do not extend img1.
_BREAK = re.compile(r"$|[_\- (]|\.(?!\d)|x\d", re.IGNORECASE)
# How sets of real pairs end the names of an original and of its input: RealSR, PolyU and CC, and City100.
_TWINS = [("_HR", r"_LR(?P<scale>\d)"), ("_mean", "_real"), (r"(?<=\d)H", r"(?<=\d)L")]
# DRealSR names the zoom of the lens, so its input ends in x1. Only their folders tell that from a reduction's scale.
_ZOOMS = (r"_x[2-8]", "_x1")


class Marks(NamedTuple):
    """What the end of a stem says."""

    #: The stem without its marks.
    key: str
    #: "HR", "LR" or "".
    role: str
    scale: int | None


def parse(stem: str) -> Marks:
    """Split the marks from a stem."""
    marks = _MARKS.search(stem)
    assert marks is not None  # Every part of the pattern is optional.
    scale = marks["srf"] or marks["times"]
    role = (marks["role"] or "").upper().replace("GT", "HR")[:2]
    return Marks(stem[: marks.start()], role, int(scale) if scale else None)


def stated_scale(text: str) -> str | None:
    """The first scale that a name states."""
    found = _SCALE.search(text)
    return found and (found[1] or found[2])


def fill(template: str, **fields: object) -> str:
    """Replace each ``{field}``, and leave other braces alone."""
    return re.sub(r"\{(\w+)\}", lambda found: str(fields.get(found[1], found[0])), template)


def remainders(stem: str) -> list[tuple[str, str]]:
    """Each way to read a stem as a name and an addition, the longest name first."""
    return [(stem[:end], stem[end:]) for end in range(len(stem), 0, -1) if _BREAK.match(stem, end)]


def _by_name(names: Sequence[str], files: Sequence[Path], scale: Scale) -> dict[str, list[Path]]:
    owners: dict[str, list[str]] = {}
    for name in names:
        owners.setdefault(parse(name).key, []).append(name)
    owners |= {name: [name] for name in names}
    found: dict[str, list[Path]] = {}
    for path in files:
        start, rest = next((split for split in remainders(path.stem) if split[0] in owners), ("", ""))
        if start and stated_scale(rest) in (None, scale_text(scale).split("x")[0]):
            for name in owners[start]:
                found.setdefault(name, []).append(path)
    return {name: [path for path in paths if path.stem == name] or paths for name, paths in found.items()}


def _numbered(stems: Sequence[str]) -> list[tuple[int, ...]] | None:
    """The numbers in each stem, if the stems are one series that differs in its numbers alone."""
    keys = [parse(stem).key for stem in stems]
    numbers = [tuple(map(int, re.findall(r"\d+", key))) for key in keys]
    one_series = len({re.sub(r"\d+", "0", key) for key in keys}) == 1 and len(set(numbers)) == len(keys)
    return numbers if one_series and all(numbers) else None


def by_number(names: Sequence[str], files: Sequence[Path], scale: Scale) -> dict[str, list[Path]]:
    """Pair two numbered series, such as ``img_1_gt`` and ``im_1``."""
    files = [path for path in files if parse(path.stem).scale in (None, scale)]
    ours, theirs = _numbered(names), _numbered([path.stem for path in files])
    if ours is None or theirs is None:
        return {}
    paths = dict(zip(theirs, files, strict=True))
    return {name: [paths[number]] for name, number in zip(names, ours, strict=True) if number in paths}


def _by_pattern(names: Sequence[str], files: Sequence[Path], scale: Scale, pattern: str) -> dict[str, list[Path]]:
    if "{name}" not in pattern and "{number}" not in pattern:
        raise ValueError(f"a pattern needs {{name}} or {{number}}, got {pattern!r}")
    found = {}
    for name in names:
        key = parse(name).key
        number = ["", *re.findall(r"\d+", key)][-1]
        wanted = [fill(pattern, name=glob.escape(n), number=number, scale=scale_text(scale)) for n in {name, key}]
        paths = [path for path in files if any(fnmatchcase(n, w) for n in (path.name, path.stem) for w in wanted)]
        if paths:
            found[name] = paths
    return found


def partners(
    names: Sequence[str], files: Sequence[Path], scale: Scale, pattern: str | None = None
) -> dict[str, list[Path]]:
    """The files that may belong to each name, for the names that have any.

    A file belongs to the longest name that its own starts with, unless the rest states another scale. If no file does,
    two numbered series are paired by their numbers. A ``pattern`` such as ``"{name}_x{scale}_*"`` replaces both rules.
    """
    if pattern is not None:
        return _by_pattern(names, files, scale, pattern)
    return _by_name(names, files, scale) or by_number(names, files, scale)


def _ending_in(ending: str, files: Sequence[Path]) -> list[tuple[str, re.Match[str], Path]]:
    found = {path: re.search(f"(?:{ending})$", path.stem, re.IGNORECASE) for path in files}
    return [(path.stem[: mark.start()], mark, path) for path, mark in found.items() if mark]


def twins(originals: Sequence[Path], inputs: Sequence[Path] | None, scale: Scale) -> list[tuple[Path, Path]]:
    """The pairs among files that are named as a set of real photographs names them, and otherwise nothing.

    Such endings are common words, so they count only if they make a pair. Without ``inputs`` both are in one folder.
    """
    for large, small in _TWINS + [_ZOOMS] * (inputs is not None):
        owners, marked = _ending_in(large, originals), _ending_in(small, inputs or originals)
        keys = {key for key, *_ in owners}
        if not any(key in keys for key, *_ in marked):
            continue
        if strays := [str(path) for key, _, path in marked if key not in keys]:
            raise ValueError(f"no original matches {', '.join(strays)}")
        found: dict[str, list[Path]] = {}
        for key, mark, path in marked:
            # Pairs of one size are scored at scale 1, whichever zoom their names state.
            if scale == 1 or mark.groupdict().get("scale") in (None, scale_text(scale)):
                found.setdefault(key, []).append(path)
        need = f"needs one low-resolution partner at ×{scale_text(scale)}"
        return [(path, only(found.get(key, []), f"{path} {need}")) for key, _, path in owners]
    return []


def only(paths: Sequence[Path], need: str) -> Path:
    """The one partner, or an error that starts with ``need``."""
    if len(paths) != 1:
        several = f"several: {', '.join(path.name for path in paths)}" if paths else "none"
        raise ValueError(f"{need}, and has {several}. A pattern can say how the files are named")
    return paths[0]
