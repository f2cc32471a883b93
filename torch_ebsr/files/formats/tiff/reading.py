"""Reading TIFF through tifffile, one page at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from operator import mul
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffPageSeries

from ...metadata import Series
from ...picture import Picture
from .. import Contents, warn
from ..pillow import open_pillow
from ..refusals import RAW
from .pixels import JPEG_COMPRESSIONS, band_count, to_picture
from .tags import imagej_entries, ome_entries, page_metadata

_DNG_VERSION = 50706


class _Run(NamedTuple):
    """Pages that share the description ``page``. ``arrays`` decodes them."""

    page: TiffPage
    pages: int
    arrays: Iterator[NDArray[Any]]
    series: Series | None


def _decoded(pages: Any) -> Iterator[NDArray[Any]]:
    for page in pages:
        if page is None:
            raise ValueError("some of its pages are missing: it is cut short, or one of a set of files")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > page.parent.filehandle.size:
            raise ValueError("it is cut short")
        yield page.asarray(maxworkers=1)


def _series_arrays(tiff: TiffFile, series: TiffPageSeries) -> Iterator[NDArray[Any]]:
    if not series.is_truncated:
        yield from _decoded(series)
        return
    # Only the first page is listed, as in ImageJ's files above 4 GB, and the others follow it.
    page = series.keyframe
    for index in range(series.size // page.size):
        tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
        yield tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, page.size)


def _series_run(tiff: TiffFile, index: int, file: BinaryIO) -> _Run:
    series = tiff.series[index]
    page = series.keyframe
    count = series.size // page.size * page.imagedepth
    leading = [1, *accumulate(series.shape, mul)].index(count)
    axes = series.axes[:leading]
    if "X" in axes or "Y" in axes:
        raise ValueError(f"its axes are {series.axes}, but its pages are not images: save it with Y and X last")
    if "S" not in series.axes and page.axes.startswith("S") and page.compression not in JPEG_COMPRESSIONS:
        # Tifffile stores any three or four planes as RGB or RGBA, even if it is told that they are slices or channels.
        page.photometric, page.extrasamples = PHOTOMETRIC.MINISBLACK, (0,) * (page.samplesperpixel - 1)
    kind = series.kind if series.kind in ("imagej", "ome") else "shaped"
    entries = imagej_entries(tiff, file) if kind == "imagej" else ome_entries(tiff, index) if kind == "ome" else {}
    return _Run(page, count, _series_arrays(tiff, series), Series(axes, series.shape[:leading], kind, entries))


def _runs(tiff: TiffFile, file: BinaryIO) -> list[_Run]:
    if tiff.series[0].kind not in ("generic", "uniform"):
        full_size = [index for index, series in enumerate(tiff.series) if not series.keyframe.is_reduced]
        return [_series_run(tiff, index, file) for index in full_size or [0]]
    if tiff.is_ome:
        warn(file, "its OME metadata is left out, because it is damaged or describes a set of files")
    # Without a convention that says otherwise, the pages are in the file's order, and each has its own tags.
    tiff.pages.useframes = False
    pages = [page.aspage() for page in tiff.pages]
    if any(page.is_mask for page in pages):
        warn(file, "its separate transparency mask is left out")
    full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages[:1]
    return [_Run(page, page.imagedepth, _decoded([page]), None) for page in full]


def _check_complete(tiff: TiffFile, pages: int) -> None:
    """Tifffile only logs that a list of pages is broken, and goes on with what it found."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)) or pages < promised:
        raise ValueError(f"it is cut short or damaged after page {pages}")


def _check_developed(page: TiffPage) -> None:
    """A raw file often starts with a preview, and lists the sensor's data under it."""
    below = [other.aspage() for other in page.pages or ()]
    has_raw = any(other.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) for other in (page, *below))
    if has_raw or (_DNG_VERSION in page.tags and page.is_reduced):
        raise ValueError(RAW)
    if any(other.imagewidth > page.imagewidth for other in below):
        raise ValueError("its first page is only a preview of a larger image: export that image as a plain TIFF")


def _pictures(runs: list[_Run], file: BinaryIO) -> Iterator[Picture]:
    for page, _, arrays, series in runs:
        metadata = page_metadata(page, file)
        nodata = metadata.pop("nodata")
        # Microscopes and their programs store what they measured, and a table to show it through.
        measured = any(getattr(page.parent, f"is_{kind}") for kind in ("imagej", "ome", "lsm", "stk"))
        if nodata is not None and np.dtype(page.dtype).kind == "f":
            # Tiles that GDAL left out are filled with this. Tifffile takes 0 for marks near the type's limit.
            page.nodata = nodata
        # Map coordinates refer to the pixels as they are stored.
        orientation = 1 if metadata["geo"] else page.tags.valueof("Orientation", 1)
        for array in arrays:
            # The stored axes are: separate samples, depth, rows, columns, interleaved samples.
            for samples in np.moveaxis(array.reshape(page.shaped), 0, -1):
                picture = to_picture(page, samples.reshape(*samples.shape[:2], -1), nodata, measured)
                if measured and page.photometric == PHOTOMETRIC.PALETTE and not picture.metadata.lookup_table:
                    warn(file, "its look-up table is no gradual scale, so the colours are enlarged and not the values")
                yield picture.described(series=series, **metadata).upright(orientation)


def _needs_libtiff(page: TiffPage) -> bool:
    """Tifffile enlarges subsampled chroma only in JPEG, and its versions for Python 3.10 lack the fax codecs."""
    if page.bitspersample == 1 and page.compression not in TIFF.DECOMPRESSORS:
        return True
    return page.photometric == PHOTOMETRIC.YCBCR and page.compression not in (COMPRESSION.NONE, *JPEG_COMPRESSIONS)


@contextmanager
def open_tiff(file: BinaryIO) -> Iterator[Contents]:
    # The files of an OME set are each read for themselves. Tifffile's short cut through ScanImage's can miss a page.
    with TiffFile(file, _multifile=False, is_scanimage=False) as tiff:
        if not tiff.pages:
            raise ValueError("it is cut short or damaged before its first page")
        _check_developed(tiff.pages.first)
        if _needs_libtiff(tiff.pages.first):
            with open_pillow(file) as contents:
                yield contents
            return
        runs = _runs(tiff, file)
        pages = sum(run.pages for run in runs)
        _check_complete(tiff, pages)
        sizes = ((run.pages, run.page.imagelength, run.page.imagewidth, band_count(run.page)) for run in runs)
        yield Contents(pages, sum(map(math.prod, sizes)), _pictures(runs, file))
