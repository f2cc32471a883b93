"""What each output format can hold."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image

from ..utils.atomic import PathLike
from ..utils.tensors import to_dtype
from .formats.deep import adobe_rgb_profile
from .formats.exif import CREDITS, exif_tags
from .formats.fits import astropy_fits
from .picture import Picture
from .suffixes import FITS_SUFFIXES

_EIGHT_BITS, _SIXTEEN_BITS = (torch.uint8,), (torch.uint8, torch.uint16)
_INTEGERS = (*_SIXTEEN_BITS, torch.uint32, torch.uint64, torch.int8, torch.int16, torch.int32, torch.int64)


class _Capacity(NamedTuple):
    #: Of the features that `_obstacle` and `_descriptions` name.
    features: Collection[str] = ()
    #: None stands for all.
    dtypes: Sequence[torch.dtype] | None = _EIGHT_BITS
    longest_side: float = math.inf
    #: What the format does to the pixels themselves.
    caveat: str = ""
    #: By default 31 bits of pixels per metre.
    highest_dpi: float = 0.0254 * 2**31


_ALPHA, _BANDS, _PAGES = "transparency", "bands other than grey or RGB", "several pages"
_PROFILE, _DPI, _TIMES, _MAXVAL = "the colour profile", "the DPI", "the frames' durations", "the maxval"
_NODATA, _MAP, _AXES = "the no-data tag", "the map coordinates", "the axes and pixel sizes"
_TABLE, _TRANSFER, _HEADER = "the look-up table", "the transfer curve and primaries", "the FITS header"
_CREDITS, _EXIF = "the EXIF tags of date, camera and author", "the EXIF tags of exposure, place or title"
_TAGS = (_CREDITS, _EXIF)
_FORMATS = {
    "TIFF": _Capacity(
        (_ALPHA, _BANDS, _PAGES, _PROFILE, _DPI, _NODATA, _MAP, _AXES, _TABLE, _CREDITS), None, highest_dpi=math.inf
    ),
    "FITS": _Capacity((_BANDS, _PAGES, _NODATA, _HEADER), (*_INTEGERS, torch.float32, torch.float64)),
    "NPY": _Capacity((_ALPHA, _BANDS, _PAGES), None),
    "PNG": _Capacity((_ALPHA, _PAGES, _PROFILE, _DPI, _TIMES, _TRANSFER, *_TAGS), _SIXTEEN_BITS),
    "WEBP": _Capacity((_ALPHA, _PAGES, _PROFILE, _TIMES, *_TAGS), longest_side=16383),
    "GIF": _Capacity(
        (_ALPHA, _PAGES, _TIMES), longest_side=65535, caveat="has 256 colours and no partial transparency"
    ),
    "AVIF": _Capacity(
        (_ALPHA, _PAGES, _PROFILE, _TIMES, *_TAGS), longest_side=32768, caveat="is lossy, even at quality 100"
    ),
    "JPEG": _Capacity((_PROFILE, _DPI, *_TAGS), longest_side=65500, highest_dpi=65535),
    "PPM": _Capacity((_MAXVAL,), _SIXTEEN_BITS),
    "BMP": _Capacity((_DPI,)),
    "DIB": _Capacity(),
    "PCX": _Capacity(longest_side=65535),
    "TGA": _Capacity((_ALPHA,), longest_side=65535),
    "SGI": _Capacity((_ALPHA,), longest_side=65535),
    "DDS": _Capacity((_ALPHA,)),
    "QOI": _Capacity((_ALPHA,)),
    "JPEG2000": _Capacity((_ALPHA,)),
    "ICO": _Capacity((_ALPHA,), longest_side=256),
}
_FORMATS |= dict.fromkeys(
    ("EPS", "ICNS", "IM", "MPO", "PDF"), _Capacity(caveat="may not keep the picture's size, colours or quality")
)
# Pillow counts these as PPM, but they stand for single bits and for floats.
_NOT_WRITTEN = (".pbm", ".pfm")
# What fits in a JPEG's marker, less room for the size and the orientation.
_JPEG_EXIF_BYTES = 65400


def writable_format(path: PathLike) -> str | None:
    """The name, as Pillow has it, of the format that the suffix of ``path`` stands for, if it can be written."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npy" or suffix in FITS_SUFFIXES:
        return "NPY" if suffix == ".npy" else "FITS"
    name = Image.registered_extensions().get(suffix)
    return name if name in _FORMATS and name in Image.SAVE and suffix not in _NOT_WRITTEN else None


def _descriptions(picture: Picture) -> list[str]:
    about = picture.metadata
    has_axes = about.series and about.series.kind != "shaped"
    present = {_PROFILE: picture.profile, _DPI: about.dpi, _TIMES: about.duration, _MAXVAL: about.maxval}
    present |= {_NODATA: about.nodata is not None, _MAP: bool(about.geo), _AXES: bool(has_axes)}
    present |= {_TABLE: bool(about.lookup_table or about.white_is_zero), _TRANSFER: bool(about.transfer)}
    tags = set(exif_tags(about.exif or b""))
    present |= {_HEADER: bool(about.cards), _CREDITS: bool(tags & {*CREDITS}), _EXIF: bool(tags - {*CREDITS})}
    return [feature for feature, value in present.items() if value]


def _obstacle(name: str, picture: Picture, pages: int, size: Sequence[int]) -> str | None:
    """The first thing that rules the format out."""
    capacity, dtype = _FORMATS[name], picture.pixels.dtype
    if capacity.dtypes and dtype not in capacity.dtypes:
        return f"{dtype} pixels"
    if max(size) > capacity.longest_side:
        return f"{size[1]}×{size[0]} pixels, only {capacity.longest_side} on a side"
    if name == "PNG" and pages > 1 and dtype != torch.uint8:
        return f"{_PAGES} of 16 bits"
    # These would take pixels with them if they were dropped.
    essentials = {_BANDS: picture.bands is not None, _PAGES: pages > 1, _ALPHA: picture.alpha is not None}
    return next((part for part, needed in essentials.items() if needed and part not in capacity.features), None)


def check_format(picture: Picture, path: PathLike, pages: int = 1, size: Sequence[int] | None = None) -> str:
    """The format of ``path``, if it holds the depth, bands and alpha of ``pages`` such pictures, at ``size``."""
    name, size = writable_format(path), size or picture.pixels.shape[1:]
    if name is None:
        raise ValueError(f"{path}: the suffix names no image format that can be written; use .png or .tif")
    if obstacle := _obstacle(name, picture, pages, size):
        others = [other for other in ("PNG", "TIFF", "WEBP") if not _obstacle(other, picture, pages, size)]
        raise ValueError(f"{path}: {name} cannot hold {obstacle}; use {' or '.join(others)}")
    if name == "FITS":
        astropy_fits(path)
    return name


def adapted(picture: Picture, name: str) -> tuple[Picture, list[str]]:
    """The picture as the format ``name`` is to get it, and a sentence on each thing that is left out or changed."""
    capacity, about = _FORMATS[name], picture.metadata
    if about.adobe_rgb and not (picture.profile or about.transfer or picture.bands) and len(picture.pixels) == 3:
        picture = replace(picture, profile=adobe_rgb_profile())
    lost = [feature for feature in _descriptions(picture) if feature not in capacity.features]
    if about.dpi and _DPI not in lost and max(about.dpi) > capacity.highest_dpi:
        picture, lost = picture.described(resolution=None), [*lost, _DPI]
    if name == "JPEG" and len(about.exif or b"") > _JPEG_EXIF_BYTES:
        picture, lost = picture.described(exif=None), [*lost, "the EXIF tags, which are too long"]
    if about.maxval and picture.pixels.dtype == torch.uint8 and name not in ("PPM", "NPY", "FITS"):
        picture = replace(picture, pixels=to_dtype(picture.pixels * (255 / about.maxval), torch.uint8))
    is_exact = name == "GIF" and len(picture.pixels) == 1 and picture.alpha is None
    sentences = [f"{name} {capacity.caveat}"] if capacity.caveat and not is_exact else []
    return picture, sentences + [f"{name} is written without {', '.join(lost)}"] * bool(lost)
