"""The EXIF tags that stay true of an enlarged picture."""

from collections.abc import Callable
from typing import BinaryIO

from PIL import Image
from PIL.ExifTags import IFD, Base

from . import warn

#: The tags of text that a TIFF holds in its own list of tags.
CREDITS = (Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
_MAIN = (*CREDITS, Base.ImageDescription, Base.Rating, *range(Base.XPTitle, Base.XPSubject + 1))
# These describe the old pixels or their compression, or point to places in the old file.
_OUTDATED = (
    *(Base.SubjectLocation, 0x9214, Base.FocalPlaneXResolution, Base.FocalPlaneYResolution),
    *(Base.FocalPlaneResolutionUnit, Base.CompressedBitsPerPixel, Base.ComponentsConfiguration),
    *(Base.MakerNote, IFD.Interop),
)
_SIZE = (Base.ExifImageWidth, Base.ExifImageHeight)


def exif_tags(content: bytes) -> Image.Exif:
    """`Metadata.exif` as Pillow's mapping."""
    tags = Image.Exif()
    tags.load(content)
    return tags


def lasting_exif(read: Callable[[], Image.Exif], file: BinaryIO) -> bytes | None:
    """Of the tags that ``read`` gives, those of the camera, the time, the place and the author, if there are any."""
    try:
        tags, kept = read(), Image.Exif()
        kept.update({tag: tags[tag] for tag in _MAIN if tag in tags})
        for group, dropped in ((IFD.Exif, _OUTDATED + _SIZE), (IFD.GPSInfo, ())):
            if entries := {tag: value for tag, value in tags.get_ifd(group).items() if tag not in dropped}:
                kept[group] = entries
        return kept.tobytes() if kept else None
    except Exception:  # Damaged EXIF raises many types, and is no reason to refuse the pixels.
        warn(file, "its EXIF tags are damaged, and are left out")
        return None


def exif_for(content: bytes, width: int, height: int) -> bytes:
    """`Metadata.exif` as it is written for an upright picture of this size."""
    tags = exif_tags(content)
    tags[Base.Orientation] = 1
    tags[IFD.Exif] = tags.get_ifd(IFD.Exif) | dict(zip(_SIZE, (width, height), strict=True))
    return tags.tobytes()
