"""Saying what a file is, where it is nothing that can be read."""

from pathlib import Path

from PIL import Image

from ..suffixes import OTHER_FORMATS, RAW_SUFFIXES, VIDEO_SUFFIXES

RAW = "it is a camera's raw file: develop it first, with darktable or RawTherapee for example, and save it as TIFF"
_VIDEO = "it is a video: `torch-ebsr fuse` makes one larger picture from its frames"
# The first bytes of the raw formats that are no plain TIFF: Fujifilm, Olympus, Panasonic, Sigma, Minolta and Canon.
_RAW_MARKS = (b"FUJIFILMCCD-RAW", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FOVb", b"\0MRM", b"II\x1a\0\0\0HEAP")
_CANON_MARKS = (b"CR\x02\0", b"crx ")
_ARCHIVE_MARKS = (b"\x1f\x8b", b"BZh", b"PK\x03\x04", b"\xfd7zXZ")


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
