"""Which of the files that Pillow opens come out with the right values. The tests hold each to another codec."""

import struct
from typing import BinaryIO

from PIL import Image

from .refusals import unread

#: Pillow's names of the formats that are read through it. It shears Sun rasters of odd width, and inverts XBM.
PILLOW_FORMATS = frozenset(
    {"AVIF", "BMP", "DDS", "DIB", "GIF", "ICO", "JPEG", "JPEG2000", "MPO", "PCX", "PNG", "PPM", "PSD", "QOI", "SGI"}
    | {"TGA", "TIFF", "WEBP"}
)
_HEADER_BYTES = 148
_DDS_HAS_MASKS, _DDS_CUBE_OR_VOLUME, _DX10_CUBE = 0x40, 0x200 | 0x200000, 0x4
# Photoshop's colour modes of grey, RGB and CMYK, each with its number of channels.
_PSD_LAYOUTS, _PSD_VERSION_INFO = ((1, 1), (3, 3), (4, 4)), 1057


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
    """Raise unless Pillow is known to give the values of this open file."""
    if image.format not in PILLOW_FORMATS:
        raise ValueError(unread(image.format or "its format"))
    if find := {"DDS": _dds_obstacle, "PSD": _psd_obstacle}.get(image.format):
        place = file.tell()
        file.seek(0)
        header = file.read(_HEADER_BYTES)
        file.seek(place)
        if obstacle := find(image, header):
            raise ValueError(unread(f"{image.format} with {obstacle}"))
