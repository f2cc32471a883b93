"""Which input goes to which output, and what is left to do."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from ...utils.atomic import refuse_existing
from ..capacity import writable_format
from ..formats import warn
from ..picture import Picture
from ..suffixes import IMAGE_SUFFIXES, OTHER_FORMATS, RAW_SUFFIXES, VIDEO_SUFFIXES
from .guarding import guard_inputs, identity
from .listing import list_images, other_files
from .naming import distinct_outputs, name_outputs
from .stamps import Stamp, digest_of, stamp_on, write_stamped

UNCERTAINTY_SUFFIX = ".std.tif"


class Job(NamedTuple):
    """One image to upscale."""

    source: Path
    output: Path
    uncertainty: Path
    #: Whether an existing output means that the job is done, as in a folder, and not that its name is taken.
    resumable: bool
    replaces_input: bool

    def has_made(self, path: Path, settings: str) -> bool:
        """Whether ``path`` was made from this job's input with these settings, or with some that it does not name."""
        stamp = stamp_on(path)
        return stamp is not None and stamp.settings in ("", settings) and stamp.source == digest_of(self.source)

    def pending(self, uncertainty: bool, extras: Sequence[Path], overwrite: bool, settings: str) -> list[Path]:
        """Those of its files that are still wanted, in the order to write them. ``extras`` are such as a kernel."""
        others = [*[self.uncertainty] * uncertainty, *extras]
        # The output may replace the input, so it comes after all else that reads the input.
        paths = [*others, self.output] if self.replaces_input else [self.output, *others]
        if not overwrite:
            done = [path for path in paths if path not in extras and self.has_made(path, settings)]
            # An extra that exists while the image is still to be made is from another run.
            done += [path for path in extras if path.is_file() and self.output in done]
            missing = [path for path in paths if path not in done]
            paths = missing if missing or self.resumable else paths
        for path in paths:
            refuse_existing(path, overwrite)
        return paths

    def write(self, pictures: Iterable[Picture], count: int, path: Path, overwrite: bool, settings: str) -> bool:
        """Write one of its files with a stamp. False if another job on the same folder has done so meanwhile."""
        try:
            write_stamped(pictures, count, path, overwrite, Stamp(digest_of(self.source), settings))
        except FileExistsError:
            if self.resumable and self.has_made(path, settings):
                return False
            raise
        return True


def _is_file_name(output: str, inputs: Sequence[str]) -> bool:
    """For a single input, whatever looks like a suffix is one, apart from such as ``.x2`` and ``.v3``."""
    suffix = Path(output).suffix.lower()
    if not suffix or Path(output).is_dir() or output.endswith(("/", os.sep)):
        return False
    if len(inputs) == 1 and not Path(inputs[0]).is_dir() and re.fullmatch(r"\.(?![vx]\d)[a-z][a-z\d]{1,4}", suffix):
        return True
    known = IMAGE_SUFFIXES | VIDEO_SUFFIXES | RAW_SUFFIXES | {".npy", *OTHER_FORMATS, *Image.registered_extensions()}
    return suffix in known


def _names(inputs: Sequence[str], target: Path, recursive: bool) -> dict[Path, Path]:
    """Each input file, with the name that it would have in an output folder."""
    names: dict[Path, Path] = {}
    for path in map(Path, inputs):
        if not path.is_dir():
            names.setdefault(path, Path(path.name))
            continue
        holds_output = path.resolve() in target.resolve().parents
        for source in list_images(path, recursive, arrays=True):
            if not (holds_output and target.resolve() in source.resolve().parents):
                names.setdefault(source, source.relative_to(path))
        if others := other_files(path, recursive):
            warn(path, f"skipped {others}")
    return names


def _folder_jobs(names: dict[Path, Path], target: Path, overwrite: bool) -> list[Job]:
    results = {path for path, name in names.items() if identity(target / name) == identity(path) and stamp_on(path)}
    if results:
        warn(target, f"skipped {len(results)} of its files as inputs, because an earlier run wrote them")
    names = {source: name for source, name in names.items() if source not in results}
    images = name_outputs(names, target, overwrite)
    maps = distinct_outputs(images * 2, [image.suffix for image in images] + [UNCERTAINTY_SUFFIX] * len(images))
    return [
        Job(source, image, spread, True, identity(image) == identity(source))
        for source, image, spread in zip(names, images, maps[len(images) :], strict=True)
    ]


def plan_jobs(inputs: Sequence[str], output: str, recursive: bool = False, overwrite: bool = False) -> list[Job]:
    """Name the outputs. In a folder, an input that was done before gets the output that was made from it."""
    target = Path(output)
    names = _names(inputs, target, recursive)
    if not _is_file_name(output, inputs):
        if target.exists() and not target.is_dir():
            raise NotADirectoryError(f"{output} is a file that has no image's suffix, and not a folder")
        return _folder_jobs(names, target, overwrite)
    if not writable_format(target):
        raise ValueError(
            f"{output}: the suffix names no image format that can be written; use .png or .tif, or end a folder with /"
        )
    if len(names) != 1:
        raise ValueError(f"there are {len(names)} inputs, so the output must be a folder, not {output}")
    (source,) = names
    return [Job(source, target, target.with_suffix(UNCERTAINTY_SUFFIX), False, identity(source) == identity(target))]


def check_jobs(
    jobs: Sequence[Job], uncertainty: bool, extras: Sequence[Path], overwrite: bool, read: Sequence[Path]
) -> None:
    """Raise unless every file that the jobs write is a file of its own, and none is a source or otherwise ``read``.

    The one exception is that with ``overwrite`` an image may be replaced by its own enlargement.
    """
    if not overwrite and (job := next((job for job in jobs if job.replaces_input), None)):
        raise FileExistsError(f"the output {job.output} is an input: choose another, or use --overwrite")
    guard_inputs((job.output for job in jobs), read)
    outputs = [job.output for job in jobs if not job.replaces_input] + [job.uncertainty for job in jobs if uncertainty]
    guard_inputs([*outputs, *extras], [*read, *(job.source for job in jobs)])
