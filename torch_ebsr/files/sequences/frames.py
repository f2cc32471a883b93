"""The frames of a burst, from files, folders, stacks and videos."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from ...utils.atomic import PathLike
from ..folders.guarding import identity
from ..folders.listing import list_images, other_files
from ..formats import warn
from ..picture import Picture
from ..reading import MAX_PIXELS, Stack
from ..suffixes import VIDEO_SUFFIXES
from .video import Video

# A second or so. Frames further from the reference seldom show the same, and 30 frames of 4K fit in `MAX_PIXELS`.
VIDEO_FRAMES = 30


def natural_order(path: Path) -> list[str | int]:
    """A key that puts ``2.png`` before ``10.png``."""
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _kind(picture: Picture) -> str:
    """What all frames must have in common."""
    channels, height, width = picture.pixels.shape
    colours = f"{channels} bands" if picture.bands else "grey" if channels == 1 else "RGB"
    white = f" up to {picture.metadata.maxval}" if picture.metadata.maxval else ""
    return f"{width}×{height} {colours}, {str(picture.pixels.dtype).removeprefix('torch.')}{white}"


class Frames:
    """All frames of ``inputs`` in turn, numbered from 0. A folder gives its images, apart from ``output``.

    ``choices`` are the keywords of `Stack`.
    """

    def __init__(
        self,
        inputs: Sequence[PathLike],
        max_pixels: int = MAX_PIXELS,
        output: Path | None = None,
        **choices: str | None,
    ) -> None:
        paths: list[Path] = []
        is_among_frames = False
        for path in map(Path, inputs):
            if path.is_dir():
                listed = sorted(list_images(path, arrays=True), key=natural_order)
                kept = [image for image in listed if not output or identity(image) != identity(output)]
                paths, is_among_frames = paths + kept, is_among_frames or kept != listed
                if others := other_files(path):
                    warn(path, f"skipped {others}")
            else:
                paths.append(path)
        if not paths:
            raise ValueError("there are no frames, apart from the output")
        self.paths, self.max_pixels = paths, max_pixels
        self._sources = [
            Video(path) if path.suffix.lower() in VIDEO_SUFFIXES else Stack(path, max_pixels, **choices)
            for path in paths
        ]
        self._places = [(source, page) for source in self._sources for page in range(len(source))]
        if output and is_among_frames and _kind(Stack(output, max_pixels).first) == _kind(next(self._decode([0]))):
            raise FileExistsError(f"{output} looks like one of the frames, which not even --overwrite replaces")

    def __len__(self) -> int:
        return len(self._places)

    def name(self, number: int) -> str:
        """Such as ``frame 3 (burst/03.png)``."""
        source, page = self._places[number]
        return f"frame {number} ({source.path}{f', its frame {page}' * (len(source) > 1 and page != number)})"

    def _number(self, number: int, option: str) -> int:
        if not -len(self) <= number < len(self):
            raise ValueError(f"{option} asks for frame {number}, but the frames are numbered 0 to {len(self) - 1}")
        return number % len(self)

    def _by_default(self, reference: int | None) -> range:
        for source in self._sources:
            series = source.first.metadata.series if isinstance(source, Stack) and len(source) > 1 else None
            axes = [axis for axis, size in zip(series.axes, series.shape, strict=True) if size > 1] if series else []
            if len(axes) > 1 or axes == ["C"]:
                raise ValueError(
                    f"the pages of {source.path} lie along the axes {''.join(axes)}, so they are not all of one view: "
                    "choose those to fuse with --frames, such as 0::2 for the first of two channels"
                )
        if len(self) <= VIDEO_FRAMES or not any(isinstance(source, Video) for source in self._sources):
            return range(len(self))
        middle = len(self) // 2 if reference is None else reference
        first = min(max(middle - VIDEO_FRAMES // 2, 0), len(self) - VIDEO_FRAMES)
        return range(first, first + VIDEO_FRAMES)

    def choose(self, parts: Sequence[int | slice] | None = None, reference: int | None = None) -> tuple[list[int], int]:
        """The rising numbers of the frames that ``parts`` index, and the reference's, by default their middle one.

        Without ``parts`` all are chosen, or of a video the `VIDEO_FRAMES` around the reference.
        """
        reference = None if reference is None else self._number(reference, "--reference")
        chosen = set(self._by_default(reference) if parts is None else ())
        for part in parts or ():
            chosen.update(range(len(self))[part] if isinstance(part, slice) else [self._number(part, "--frames")])
        if not chosen:
            raise ValueError(f"--frames chooses none of the frames, which are numbered 0 to {len(self) - 1}")
        if reference is not None and reference not in chosen:
            raise ValueError(f"the reference, frame {reference}, is not among those that --frames chooses")
        numbers = sorted(chosen)
        return numbers, numbers[len(numbers) // 2] if reference is None else reference

    def _check_size(self, count: int, pixels: int) -> None:
        if count * pixels > self.max_pixels:
            raise ValueError(
                f"the {count} frames have {count * pixels:,} pixels, above the limit of {self.max_pixels:,}: "
                "choose fewer with --frames, or raise it with --max-pixels"
            )

    def _decode(self, numbers: Sequence[int]) -> Iterator[Picture]:
        pages: dict[Stack | Video, list[int]] = {}
        for source, page in (self._places[number] for number in numbers):
            pages.setdefault(source, []).append(page)
        for source, wanted in pages.items():
            if isinstance(source, Video):
                self._check_size(len(numbers), source.pixels)
                yield from source.read(wanted)
            else:
                yield from (page for number, page in enumerate(islice(source, wanted[-1] + 1)) if number in wanted)

    def read(self, numbers: Sequence[int]) -> Iterator[Picture]:
        """The frames with these rising numbers, which must be alike in size and type."""
        first = None
        for number, picture in zip(numbers, self._decode(numbers), strict=True):
            first = first or _kind(picture)
            if _kind(picture) != first:
                raise ValueError(f"{self.name(number)} is {_kind(picture)}, but {self.name(numbers[0])} is {first}")
            self._check_size(len(numbers), (picture.pixels if picture.bands else picture.pixels[0]).numel())
            yield picture
