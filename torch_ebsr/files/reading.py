"""Reading image files, whole or a page at a time."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from PIL import Image, UnidentifiedImageError

from ..utils.atomic import PathLike
from ..utils.checks import one_of
from .formats import Contents, peek, warn
from .formats.fits import open_fits
from .formats.heif import is_heif, open_heif
from .formats.netpbm import open_netpbm
from .formats.npy import open_npy
from .formats.pillow import open_pillow
from .formats.refusals import RAW, diagnosis, is_raw
from .picture import Picture

# Above the 200 megapixels of the largest camera sensors.
MAX_PIXELS = 250_000_000
_NETPBM = (b"P2", b"P3", b"P5", b"P6")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_START_BYTES, _ICON = 64, b"\0\0\1\0"
_pillow_limit = threading.Lock()


def _open(file: BinaryIO, start: bytes, hdu: str | None, bands: str | None) -> AbstractContextManager[Contents]:
    if is_raw(Path(file.name), start):
        raise ValueError(RAW)
    if start.startswith(_TIFF):
        from .formats.tiff.reading import open_tiff  # It needs tifffile, which other formats do without.

        return open_tiff(file)
    if is_heif(start):
        return open_heif(file)
    if start.startswith(b"SIMPLE  ="):
        return open_fits(file, hdu)
    if start.startswith(b"\x93NUMPY"):
        return open_npy(file, bands)
    return open_netpbm(file) if start.startswith(_NETPBM) else open_pillow(file)


def _world_files(path: Path) -> list[Path]:
    """The files beside an image that put it on a map, as ``a.tfw`` does for ``a.tif``."""
    suffix = path.suffix.lower()
    ends = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    return [file for end in ends for case in (end, end.upper()) if (file := path.parent / (path.stem + case)).is_file()]


class Stack:
    """The pages or frames of a file as upright `Picture` objects, decoded one at a time on every pass over them.

    It warns of anything that is left out, and raises a `ValueError` that names a bad file. ``max_pixels`` limits the
    pixels of all pages and bands together, and is checked before any is decoded. ``hdu`` names the image of a FITS file
    that has several, and ``bands`` says whether those of a ``.npy`` array come ``"first"`` or ``"last"``.
    """

    def __init__(
        self, path: PathLike, max_pixels: int = MAX_PIXELS, *, hdu: str | None = None, bands: str | None = None
    ) -> None:
        self.path, self.max_pixels = path, max_pixels
        self._choices = hdu, bands and one_of("bands", bands, ("first", "last"))
        with self._contents() as contents:
            self._pages, self.pixels = contents.pages, contents.pixels
        if beside := _world_files(Path(path)):
            warn(path, f"its world file, {beside[0].name}, is left out: convert both to a GeoTIFF to keep its place")

    def __len__(self) -> int:
        return self._pages

    def __iter__(self) -> Iterator[Picture]:
        return iter([self.first]) if len(self) == 1 else self._decode()

    @cached_property
    def first(self) -> Picture:
        """The first page, which is decoded once and then kept."""
        return next(self._decode())

    def _decode(self) -> Iterator[Picture]:
        with self._contents() as contents:
            for _ in range(contents.pages):
                # A GIF's frame can be larger than its header says.
                with self._decoding(self.max_pixels):
                    picture = next(contents.pictures)
                yield picture

    @contextmanager
    def _contents(self) -> Iterator[Contents]:
        with open(self.path, "rb") as file, ExitStack() as closing:
            self._start = peek(file, _START_BYTES)
            # Pillow decodes an icon as it opens it.
            with self._decoding(self.max_pixels if self._start.startswith(_ICON) else None):
                contents = closing.enter_context(_open(file, self._start, *self._choices))
            if contents.pixels > self.max_pixels:
                raise ValueError(
                    f"{self.path} has {contents.pixels:,} pixels in all its pages and bands, above the limit of "
                    f"{self.max_pixels:,}: raise it with --max-pixels (max_pixels in Python)"
                )
            yield contents

    @contextmanager
    def _decoding(self, limit: int | None) -> Iterator[None]:
        """Name the file in errors, and replace Pillow's size limit, which is a global setting."""
        with _pillow_limit:
            previous, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, limit
            try:
                yield
            except (ImportError, MemoryError):
                raise
            except UnidentifiedImageError:
                if cause := diagnosis(Path(self.path), self._start):
                    raise ValueError(f"{self.path} cannot be read: {cause}") from None
                raise ValueError(f"{self.path} is not an image in a format that can be read") from None
            except Exception as error:  # Decoders raise many types on damaged files.
                raise ValueError(f"{self.path} cannot be read: {str(error) or 'it is damaged'}") from error
            finally:
                Image.MAX_IMAGE_PIXELS = previous


def read_picture(
    path: PathLike, max_pixels: int = MAX_PIXELS, *, hdu: str | None = None, bands: str | None = None
) -> Picture:
    """The first picture of a `Stack` with these arguments, and a warning if there are more."""
    stack = Stack(path, max_pixels, hdu=hdu, bands=bands)
    if len(stack) > 1:
        warn(path, f"it has {len(stack)} frames: only the first is used")
        return stack.first.described(series=None)
    return stack.first
