"""Which input goes to which output."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..writing import writable_format
from .listing import IMAGE_SUFFIXES, distinct_outputs, list_images, lossless_suffix

UNCERTAINTY_SUFFIX = ".std.tif"


class Job(NamedTuple):
    """One image to upscale."""

    source: Path
    output: Path
    uncertainty: Path
    #: Whether an existing output means that the job is done, as in a folder, and not that its name is taken.
    resumable: bool
    replaces_input: bool


def plan_jobs(inputs: Sequence[str], output: str, recursive: bool = False) -> list[Job]:
    """Name the outputs from the inputs' names alone, so that a second run, or another process, names them alike."""
    target = Path(output)
    names: dict[Path, Path] = {}
    for path in map(Path, inputs):
        if not path.is_dir():
            names.setdefault(path, Path(path.name))
            continue
        holds_output = path.resolve() in target.resolve().parents
        for source in list_images(path, recursive, arrays=True):
            if not (holds_output and target.resolve() in source.resolve().parents):
                names.setdefault(source, source.relative_to(path))

    is_image_name = target.suffix.lower() in IMAGE_SUFFIXES or writable_format(target) is not None
    to_file = is_image_name and not target.is_dir() and not output.endswith(("/", os.sep))
    if to_file:
        if len(names) != 1:
            raise ValueError(f"there are {len(names)} inputs, so the output must be a folder, not {output}")
        outputs, maps = [target], [target.with_suffix(UNCERTAINTY_SUFFIX)]
    elif target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{output} is a file that has no image's suffix, and not a folder")
    else:
        images = distinct_outputs(list(names.values()), [lossless_suffix(source) for source in names])
        suffixes = [image.suffix for image in images] + [UNCERTAINTY_SUFFIX] * len(images)
        both = [target / name for name in distinct_outputs(images * 2, suffixes)]
        outputs, maps = both[: len(images)], both[len(images) :]
    sources = {source.resolve() for source in names}
    return [
        Job(source, image, spread, not to_file, image.resolve() in sources)
        for source, image, spread in zip(names, outputs, maps, strict=True)
    ]
