"""Files that are not read, or would come out with wrong values, and saying what they are."""

import struct
from pathlib import Path
from typing import BinaryIO

from PIL import Image

from ..suffixes import OTHER_FORMATS, RAW_SUFFIXES, VIDEO_SUFFIXES
from . import peek

RAW = "it is a camera's raw file: develop it first, with darktable or RawTherapee for example, and save it as TIFF"
_VIDEO = "it is a video: `torch-ebsr fuse` makes one larger picture from its frames"
# The first bytes of the raw formats that are no plain TIFF: Fujifilm, Olympus, Panasonic, Sigma, Minolta and Canon.
_RAW_MARKS = (b"FUJIFILMCCD-RAW", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FOVb", b"\0MRM", b"II\x1a\0\0\0HEAP")
_CANON_MARKS = (b"CR\x02\0", b"crx ")
_ARCHIVE_MARKS = (b"\x1f\x8b", b"BZh", b"PK\x03\x04", b"\xfd7zXZ")
#: Pillow's names of the formats that are read through it. It shears Sun rasters of odd width, and inverts XBM.
PILLOW_FORMATS = frozenset(
    {"AVIF", "BMP", "DDS", "DIB", "GIF", "ICO", "JPEG", "JPEG2000", "MPO", "PCX", "PNG", "PPM", "PSD", "QOI", "SGI"}
    | {"TGA", "TIFF", "WEBP"}
)
_HEADER_BYTES = 148
_DDS_HAS_MASKS, _DDS_CUBE_OR_VOLUME, _DX10_CUBE = 0x40, 0x200 | 0x200000, 0x4
# Photoshop's colour modes of grey, RGB and CMYK, each with its number of channels.
_PSD_LAYOUTS, _PSD_VERSION_INFO = ((1, 1), (3, 3), (4, 4)), 1057


def unread(name: str) -> str:
    """The reason for refusing the format ``name``."""
    return _VIDEO if name == "MPEG" else f"{name} is not among the formats that are read: convert it to PNG or TIFF"


def is_raw(path: Path, start: bytes) -> bool:
    """Whether the name or the first bytes are those of a raw file, many of which pass for a TIFF of their preview."""
    return path.suffix.lower() in RAW_SUFFIXES or start.startswith(_RAW_MARKS) or start[8:12] in _CANON_MARKS


def diagnosis(path: Path, start: bytes) -> str | None:
    """Why no reader took a file that starts with these bytes, if they or its name give a clue."""
    suffix = path.suffix.lower()
    if start.startswith(_ARCHIVE_MARKS):
        return "it is a compressed archive: unpack it first"
    if suffix in VIDEO_SUFFIXES:
        return _VIDEO
    if suffix in OTHER_FORMATS:
        return unread(OTHER_FORMATS[suffix])
    if start[8:12] in (b"avif", b"avis") and "AVIF" not in Image.OPEN:
        return "AVIF needs Pillow 11.3 or later"
    name = Image.registered_extensions().get(suffix, "")
    accepts = Image.OPEN[name][1] if name in Image.OPEN else None
    if accepts and len(start) >= 16 and accepts(start):
        return f"it is damaged, or a kind of {name} that is not read, such as one of more than 8 bits"
    return None


def _dds_obstacle(image: Image.Image, header: bytes) -> str | None:
    flags, code, _, *masks, _, shape = struct.unpack_from("<I4s7I", header, 80)
    kind, layers = struct.unpack_from("<2I", header, 136) if code == b"DX10" else (0, 1)
    if shape & _DDS_CUBE_OR_VOLUME or kind & _DX10_CUBE or layers > 1:
        return "a cube map, volume or array"
    if getattr(image, "pixel_format", None) in ("BC5S", "BC6H", "BC6HS"):
        return "signed or floating-point values"
    return "more than 8 bits" if flags & _DDS_HAS_MASKS and max(mask.bit_count() for mask in masks) > 8 else None


def _psd_obstacle(image: Image.Image, header: bytes) -> str | None:
    channels, mode = struct.unpack_from(">H10xH", header, 12)
    if (mode, channels) not in _PSD_LAYOUTS:
        return "transparency, further channels, or colours other than grey, RGB or CMYK"
    resources = {number: content for number, _, content in getattr(image, "resources", ())}
    return "layers but no merged picture" if resources.get(_PSD_VERSION_INFO, b"")[4:5] == b"\0" else None


def check_variant(image: Image.Image, file: BinaryIO) -> None:
    """Raise unless Pillow is known to give the values of this open file. The tests hold each to another codec."""
    if image.format not in PILLOW_FORMATS:
        raise ValueError(unread(image.format or "its format"))
    find = {"DDS": _dds_obstacle, "PSD": _psd_obstacle}.get(image.format)
    if find and (obstacle := find(image, peek(file, _HEADER_BYTES))):
        raise ValueError(unread(f"{image.format} with {obstacle}"))
