"""What is to be scored: data sets under protocols, checked before the first long run."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from ..utils.atomic import PathLike
from .recipes.protocols import ONLY_AT, Protocol
from .recipes.ratios import Scale
from .recipes.sweeps import SUITES, listed, sweep
from .running.contenders import MethodLike, Setting, table_rows
from .sets.case import open_images, paired_scales
from .sets.datasets import ImageFolder
from .sets.layouts import camera_folders

# Benchmarks keep their originals in a subfolder with one of these names, which says nothing in a table.
GENERIC_NAMES = ("hr", "gt", "original", "gtmod", "image_srf_", "test", "test_x", "")


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest endings of the paths that say something and tell the folders apart."""
    paths = [folder.resolve() for folder in folders]
    if len(set(paths)) < len(paths):
        raise ValueError("a folder is given twice")
    telling = [[part.lower().rstrip("0123456789") not in GENERIC_NAMES for part in path.parts] for path in paths]
    lengths = [1 + parts[::-1].index(True) for parts in telling]
    while True:
        names = ["/".join(path.parts[-length:]) for path, length in zip(paths, lengths, strict=True)]
        if len(set(names)) == len(names):
            return names
        lengths = [length + (names.count(name) > 1) for name, length in zip(names, lengths, strict=True)]


def named_folders(folders: Sequence[Path], inputs: Sequence[PathLike] | None) -> dict[str, tuple[Path, Any]]:
    """Each data set's folder and that of its inputs, by its name in the table. Each camera of a set counts as one."""
    if inputs and len(inputs) != len(folders):
        raise ValueError(f"got {len(inputs)} --lr for {len(folders)} folders: give one for each")
    if inputs:
        return dict(zip(_names(folders), zip(folders, inputs, strict=True), strict=True))
    folders = [part for folder in folders for part in camera_folders(folder) or [folder]]
    return {name: (folder, None) for name, folder in zip(_names(folders), folders, strict=True)}


def _protocols(name: Any, scales: Sequence[Scale], default_scale: Scale | None = None, **recipe: Any) -> list[Protocol]:
    """The protocols that a name stands for, with `sweep`'s arguments."""
    given = {key: value for key, value in recipe.items() if value is not None}
    if isinstance(name, Protocol):
        if given.keys() - {"seed"} or given.get("seed") or list(scales or [name.scale]) != [name.scale]:
            raise ValueError("a Protocol has its own scale, kernel, noise, seed and jpeg: set them in Protocol.named")
        return [name]
    if name in SUITES:
        if scales or given.keys() - {"seed", "score_on"}:
            raise ValueError(f"the suite {name!r} has its own scales, kernels and noise: name a protocol instead")
        return SUITES[name](**given)
    usual = 1 if callable(name) or ONLY_AT.get(name) == [1] else default_scale
    if not scales and usual is None:
        raise ValueError(f"the protocol {name!r} needs a scale")
    return [one for scale in listed("scale", scales or [usual]) for one in sweep(name, scale, **recipe)]


def settings_for(
    data: Any,
    protocol: Any,
    scales: Sequence[Scale] | None,
    recipe: Mapping[str, Any],
    *,
    name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    known_noise: bool = False,
    device: torch.device | str | None = None,
    **reading: Any,
) -> list[Setting]:
    """One data set under each protocol. ``recipe`` is for `sweep`, and ``reading`` for `open_images`."""
    names, protocols, settings = listed("protocol", protocol), list[Protocol](), []
    for each in names:
        # Real pairs tell their own scale.
        own = scales or (paired_scales(data, **reading) if each == "real" else [])
        options = {**recipe, "frames": None} if each != "burst" and "burst" in names else recipe
        protocols += _protocols(each, own, **options)
    for one in protocols:
        images = open_images(data, one, **reading, **({"name": name} if isinstance(data, str | os.PathLike) else {}))
        if isinstance(images, ImageFolder) and images.seem_inputs and not (images.inputs or one.photographed):
            doubt = f"{images.name} is named like a folder of inputs, but its images are taken as originals"
            warnings.warn(f"{doubt}. For pictures with no original, use the protocol 'real'", stacklevel=3)
        options = {**(solver_options or {}), **(one.known_noise if known_noise else {})}
        settings.append(Setting(name or images.name, images, one, options, device))
    return settings


def check_rows(methods: Mapping[str, MethodLike], settings: Sequence[Setting], against: str | None) -> None:
    """Refuse a method that gets no row at all, and a row to compare with that does not exist."""
    rows: dict[str, None] = {}
    for name, method in methods.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            own = dict.fromkeys(label for setting in settings for label in table_rows({name: method}, setting))
        if not own:
            raise ValueError(str(caught[0].message) if caught else f"{name!r} has no row")
        rows |= own
    if against is not None and against not in rows:
        raise ValueError(f"--against must name one of the rows {', '.join(rows)}, got {against!r}")
