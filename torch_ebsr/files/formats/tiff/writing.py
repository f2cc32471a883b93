"""Writing TIFF through tifffile, one page at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, TiffWriter

from ...metadata import Bands, Series
from ...picture import Picture
from ..exif import CREDITS, exif_tags
from .tags import GEO_TAGS, NODATA

# Offsets of 32 bits reach 4 GiB. Pages may differ in size, so leave room.
_BIG_TIFF_BYTES = 2**31
_DOCUMENT_NAME, _COLOUR_MAP = 269, 320


def _samples(picture: Picture) -> NDArray[Any]:
    array = picture.to_array()
    return np.moveaxis(array, -1, 0).copy() if picture.bands and picture.bands.separate_planes else array


def _page_options(picture: Picture) -> dict[str, Any]:
    metadata, channels = picture.metadata, len(picture.pixels)
    bands = picture.bands or Bands("rgb" if channels == 3 else "minisblack")
    extra = channels - (3 if bands.photometric == "rgb" else 1)
    kinds = bands.extra_samples if len(bands.extra_samples) == extra else (EXTRASAMPLE.UNSPECIFIED,) * extra
    kinds += (EXTRASAMPLE.UNASSALPHA,) * (picture.alpha is not None)
    tags = [
        (code, "s", 0, value.encode(), False) if GEO_TAGS[code] == "s" else (code, GEO_TAGS[code], len(value), value)
        for code, value in metadata.geo.items()
    ]
    if metadata.nodata is not None:
        tags.append((NODATA, "s", 0, repr(float(metadata.nodata)).removesuffix(".0"), False))
    # Pillow reads the bytes of a text as Latin-1, whatever they are.
    texts = {code: text for code, text in exif_tags(metadata.exif or b"").items() if code in CREDITS}
    texts[_DOCUMENT_NAME] = metadata.stamp
    tags += [(code, "s", 0, str(text).encode("latin-1", "replace"), True) for code, text in texts.items() if text]
    options: dict[str, Any] = {"photometric": bands.photometric, "iccprofile": picture.profile, "extratags": tags}
    if channels == 1 and not kinds:
        table, dtype = metadata.lookup_table, picture.pixels.dtype
        if metadata.white_is_zero:
            options["photometric"] = "miniswhite"
        if not dtype.is_signed and len(table) == 3 * 256**dtype.itemsize and not metadata.white_is_zero:
            options |= {"photometric": "palette", "colormap": np.array(table, np.uint16).reshape(3, -1)}
        elif table:  # ImageJ spreads 256 colours over the range of deeper values.
            tags.append((_COLOUR_MAP, "H", len(table), table, False))
    if channels > 1 or kinds:
        options |= {"planarconfig": "separate" if bands.separate_planes else "contig", "extrasamples": kinds or None}
    if metadata.resolution:
        options |= {"resolution": metadata.resolution, "resolutionunit": metadata.unit}
    return options


def _series(picture: Picture, remaining: int) -> Series | None:
    """The series that starts with this picture, unless the pictures are only a part of it."""
    series = picture.metadata.series
    return series if series and series.pages <= remaining else None


def _write_series(tiff: TiffWriter, series: Series, first: Picture, others: Iterator[Picture]) -> None:
    page, options = _samples(first), _page_options(first)
    page_axes = {"separate": "SYX", "contig": "YXS", None: "YX"}[options.get("planarconfig")]
    # ImageJ takes pages that lie along no named axis as slices.
    axes = series.axes.replace("I", "Z") if series.kind == "imagej" else series.axes
    pages = chain([page], map(_samples, islice(others, series.pages - 1)))
    metadata = {**series.entries, "axes": axes + page_axes}
    tiff.write(pages, shape=(*series.shape, *page.shape), dtype=page.dtype, metadata=metadata, **options)


def write_tiff(file: BinaryIO, pictures: Iterable[Picture], count: int) -> None:
    pictures = iter(pictures)
    first = next(pictures)
    series = _series(first, count)
    kind = series.kind if series else None
    # ImageJ reads no BigTIFF, and has its own way past 4 GiB.
    big = kind != "imagej" and count * first.to_array().nbytes > _BIG_TIFF_BYTES
    with TiffWriter(file, bigtiff=big, imagej=kind == "imagej", ome=kind == "ome") as tiff:
        for picture in chain([first], pictures):
            if series := _series(picture, count):
                _write_series(tiff, series, picture, pictures)
            else:
                tiff.write(_samples(picture), metadata=None, **_page_options(picture))
            count -= series.pages if series else 1
