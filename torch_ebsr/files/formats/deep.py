"""PNG and JPEG 2000 with more bits than Pillow keeps, through imagecodecs."""

import struct
import zlib
from functools import partial
from importlib import import_module
from typing import Any, BinaryIO

from numpy.typing import NDArray
from PIL import Image

from ..metadata import Chunks
from ..picture import Picture
from . import peek, warn
from .exif import exif_for
from .png import described_chunks, transfer_chunks, transfer_of, write_with_chunks

PNG_COMPRESSION = 3
# The place of the bit depth in a PNG.
_PNG_DEPTH = 24
# The start of a JPEG 2000 code stream, and the place of the first channel's depth after it.
_CODE_STREAM, _CODE_STREAM_DEPTH = b"\xff\x4f\xff\x51", 42
# AVIF's codec settings, and the place and the bit that stand for more than 8 bits.
_AV1_SETTINGS, _AV1_FLAGS, _AV1_DEEP = b"av1C", 6, 0x40
# The boxes in which a JPEG 2000 file lies on a map: GeoJP2's and GMLJP2's.
_MAP_BOXES = (b"uuid\xb1\x4b\xf8\xbd", b"lbl gml.data")
_AVIF_COLOURS, _AVIF_HEADER = b"colrnclx", 2**16
_INCHES_PER_METRE = 100 / 2.54
# Ordinary PNG files are read and written without this library.
_codecs = partial(import_module, "imagecodecs")


def adobe_rgb_profile() -> bytes:
    """An ICC profile."""
    return bytes(_codecs().cms_profile("adobergb"))


def decode_deep(image: Image.Image, file: BinaryIO) -> list[NDArray[Any]] | None:
    """The frames of a file that Pillow has open but would not read exactly. None for any other."""
    if image.format not in ("PNG", "JPEG2000", "AVIF", "SGI"):
        return None
    content = peek(file)
    if image.format == "PNG":
        depth = content[_PNG_DEPTH]
        if getattr(image, "is_animated", False):
            return list(_codecs().apng_decode(content)) if depth > 8 else None
        # Pillow misses the transparent level of grey with 2 or 4 bits.
        if depth > 8 or (depth < 8 and image.mode == "L" and "transparency" in image.info):
            return [_codecs().png_decode(content)]
    elif image.format == "JPEG2000":
        start = content.index(_CODE_STREAM)
        if any(box in content[:start] for box in _MAP_BOXES):
            warn(file, "its map coordinates are left out: convert it to GeoTIFF to keep them")
        # This is the depth less 1, plus 128 for signed values, which Pillow would make unsigned.
        if content[start + _CODE_STREAM_DEPTH] >= 8:
            return [_codecs().jpeg2k_decode(content)]
    elif content[3] > 1 if image.format == "SGI" else content[content.find(_AV1_SETTINGS) + _AV1_FLAGS] & _AV1_DEEP:
        warn(file, "it has more than 8 bits per channel, and is reduced to 8 bits")
    return None


def stated_transfer(image: Image.Image, file: BinaryIO) -> Chunks:
    """`Metadata.transfer` for a file that Pillow has open."""
    if image.format != "AVIF" or image.info.get("icc_profile"):
        return transfer_chunks(file) if image.format == "PNG" else ()
    codes = peek(file, _AVIF_HEADER).partition(_AVIF_COLOURS)[2]
    return transfer_of(*struct.unpack_from(">HH", codes)) if codes else ()


def write_deep_png(file: BinaryIO, picture: Picture) -> None:
    about, chunks = picture.metadata, list(described_chunks(picture.metadata))
    if picture.profile:
        chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(picture.profile)))
    if about.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(n * _INCHES_PER_METRE) for n in about.dpi), 1)))
    if about.exif:
        height, width = picture.pixels.shape[1:]
        chunks.append((b"eXIf", exif_for(about.exif, width, height).removeprefix(b"Exif\0\0")))
    write_with_chunks(file, bytes(_codecs().png_encode(picture.to_array(), level=PNG_COMPRESSION)), tuple(chunks))
