"""The EXIF tags that stay true of an enlarged picture."""

from collections.abc import Callable
from typing import Any, BinaryIO

from PIL import Image
from PIL.ExifTags import IFD, Base, Interop

from . import warn

#: The tags of text that a TIFF holds in its own list of tags.
CREDITS = (Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
_COLOURS = (Base.WhitePoint, Base.PrimaryChromaticities)
_MAIN = (*CREDITS, *_COLOURS, Base.ImageDescription, Base.Rating, *range(Base.XPTitle, Base.XPSubject + 1))
# These describe the old pixels or their compression, or point to places in the old file.
_OUTDATED = (
    *(Base.SubjectLocation, 0x9214, Base.FocalPlaneXResolution, Base.FocalPlaneYResolution),
    *(Base.FocalPlaneResolutionUnit, Base.CompressedBitsPerPixel, Base.ComponentsConfiguration),
    *(Base.MakerNote, IFD.Interop),
)
_SIZE = (Base.ExifImageWidth, Base.ExifImageHeight)
# These tell whose camera it was. Programs put the like into comments, and into tags past the standard's last.
_PRIVATE = (Base.CameraOwnerName, Base.BodySerialNumber, Base.LensSerialNumber, Base.ImageUniqueID, Base.UserComment)
_LAST_STANDARD = Base.Gamma
_SRGB, _ADOBE_PRIMARIES = 1, (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)


def exif_tags(content: bytes) -> Image.Exif:
    """`Metadata.exif` as Pillow's mapping."""
    tags = Image.Exif()
    tags.load(content)
    return tags


def _is_adobe_rgb(tags: Image.Exif) -> bool:
    """Cameras embed no profile for it, but mark it as the DCF standard says."""
    details = tags.get_ifd(IFD.Exif)
    index = tags.get_ifd(IFD.Interop).get(Interop.InteropIndex) if IFD.Interop in details else None
    primaries = tuple(round(float(number), 2) for number in tags.get(Base.PrimaryChromaticities, ()))
    return details.get(Base.ColorSpace) != _SRGB and (index == "R03" or primaries == _ADOBE_PRIMARIES)


def _lasting(tags: Image.Exif, is_private: bool) -> bytes | None:
    kept = Image.Exif()
    kept.update({tag: tags[tag] for tag in _MAIN if tag in tags})
    details = {tag: value for tag, value in tags.get_ifd(IFD.Exif).items() if tag not in _OUTDATED + _SIZE}
    if not is_private:
        details = {tag: value for tag, value in details.items() if tag not in _PRIVATE and tag <= _LAST_STANDARD}
    if _is_adobe_rgb(tags):
        details[IFD.Interop] = {Interop.InteropIndex: "R03"}
    groups = {IFD.Exif: details, IFD.GPSInfo: tags.get_ifd(IFD.GPSInfo) if is_private else {}}
    kept.update({group: entries for group, entries in groups.items() if entries})
    return kept.tobytes() if kept else None


def exif_fields(read: Callable[[], Image.Exif], file: BinaryIO) -> dict[str, Any]:
    """The fields of `Metadata` that follow from the tags that ``read`` gives."""
    try:
        tags = read()
        return {"exif": _lasting(tags, False), "private_exif": _lasting(tags, True), "adobe_rgb": _is_adobe_rgb(tags)}
    except Exception:  # Damaged EXIF raises many types, and is no reason to refuse the pixels.
        warn(file, "its EXIF tags are damaged, and are left out")
        return {}


def exif_for(content: bytes, width: int, height: int) -> bytes:
    """`Metadata.exif` as it is written for an upright picture of this size."""
    tags = exif_tags(content)
    tags[Base.Orientation] = 1
    details = tags.get_ifd(IFD.Exif) | dict(zip(_SIZE, (width, height), strict=True))
    tags[IFD.Exif] = details | ({IFD.Interop: tags.get_ifd(IFD.Interop)} if IFD.Interop in details else {})
    return tags.tobytes()
