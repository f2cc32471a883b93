"""The chunks of a PNG that Pillow does not carry over, above all those that say which light a value stands for."""

import struct
from typing import BinaryIO

from PIL import PngImagePlugin

from ..metadata import Chunks, Metadata

# The length of a PNG's signature, and of that and the header chunk.
_SIGNATURE, _HEADER_END = 8, 33
_CODE_POINTS, _OF_HDR = b"cICP", (b"mDCV", b"cLLI")
# What gAMA and cHRM hold for sRGB, which viewers assume of any file, and how far programs round that.
_SRGB, _ROUNDING = {b"gAMA": (45455,), b"cHRM": (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)}, 100
# In the numbers of ITU-T H.273: the curves that are linear, logarithmic, PQ, of cinema or HLG, and the wide gamuts.
_UNUSUAL_CURVES, _WIDE_PRIMARIES = (8, 9, 10, 16, 17, 18), (9, 10, 11, 12)
_BT709, _UNSPECIFIED = 1, 2


def _is_srgb(name: bytes, content: bytes) -> bool:
    numbers = (number for (number,) in struct.iter_unpack(">I", content))
    return all(abs(number - usual) <= _ROUNDING for number, usual in zip(numbers, _SRGB[name], strict=False))


def transfer_chunks(file: BinaryIO) -> Chunks:
    """`Metadata.transfer` for an open PNG."""
    place, found = file.tell(), {}
    file.seek(_SIGNATURE)
    while len(start := file.read(8)) == 8 and start[4:] != b"IDAT":
        found[start[4:]] = file.read(int.from_bytes(start[:4], "big") + 4)[:-4]
    file.seek(place)
    if _CODE_POINTS in found:
        return tuple((name, found[name]) for name in (_CODE_POINTS, *_OF_HDR) if name in found)
    older = tuple((name, found[name]) for name in _SRGB if name in found)
    is_overruled = b"iCCP" in found or b"sRGB" in found
    return () if is_overruled or all(_is_srgb(*chunk) for chunk in older) else older


def transfer_of(primaries: int, curve: int) -> Chunks:
    """`Metadata.transfer` for RGB that was decoded from a video, HEIC or AVIF with these numbers of ITU-T H.273."""
    if curve not in _UNUSUAL_CURVES and primaries not in _WIDE_PRIMARIES:
        return ()
    known = (_BT709 if number == _UNSPECIFIED else number for number in (primaries, curve))
    return ((_CODE_POINTS, bytes([*known, 0, 1])),)


def described_chunks(about: Metadata) -> Chunks:
    """The chunks for the stamp and the transfer curve."""
    return (*[(b"tEXt", b"Source\0" + about.stamp.encode())] * bool(about.stamp), *about.transfer)


def write_with_chunks(file: BinaryIO, content: bytes, chunks: Chunks) -> None:
    """Write the PNG ``content``, with further chunks straight after its header."""
    file.write(content[:_HEADER_END])
    for name, chunk in chunks:
        PngImagePlugin.putchunk(file, name, chunk)
    file.write(memoryview(content)[_HEADER_END:])
