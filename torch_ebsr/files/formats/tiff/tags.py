"""The metadata of TIFF, ImageJ, OME and GeoTIFF that is carried over."""

import re
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base
from tifffile import TiffFile, TiffPage

from ...metadata import GDAL_METADATA, GEO_KEYS, INCH, NO_UNIT, PIXEL_SCALE, TIE_POINTS, TRANSFORMATION
from .. import warn
from ..exif import CREDITS, exif_fields

NODATA = 42113
# The tags in `Metadata.geo`, with their types.
GEO_TAGS = {PIXEL_SCALE: "d", TIE_POINTS: "d", TRANSFORMATION: "d", GEO_KEYS: "H", 34736: "d", 34737: "s"}
GEO_TAGS[GDAL_METADATA] = "s"
_LEFT_OUT = {50844: "camera model (RPC)", 301: "transfer function"}
# ImageJ's entries that follow from the array's shape, and those drawn on the old pixels.
_IMAGEJ_SHAPE, _IMAGEJ_DRAWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack"), ("ROI", "Overlays")
_OME_KEPT = {
    "Channel": ("Name", "Color", "Fluor", "ExcitationWavelength", "EmissionWavelength"),
    "Plane": ("DeltaT", "ExposureTime", "PositionX", "PositionY", "PositionZ"),
}


def page_metadata(page: TiffPage, file: BinaryIO) -> dict[str, Any]:
    """Fields of `Metadata`."""
    geo = {code: page.tags.valueof(code) for code in GEO_TAGS if code in page.tags}
    geo = {code: value if GEO_TAGS[code] == "s" else tuple(np.ravel(value).tolist()) for code, value in geo.items()}
    if GDAL_METADATA in geo:
        geo[GDAL_METADATA] = re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", geo[GDAL_METADATA])
    for code in _LEFT_OUT.keys() & page.tags.keys():
        warn(file, f"its {_LEFT_OUT[code]} is left out")
    nodata = page.tags.valueof(NODATA, "").strip().replace(",", ".")
    fields: dict[str, Any] = {"geo": geo, "nodata": float(nodata) if nodata else None}
    fields |= exif_fields(lambda: _exif(page), file)
    x, y = (page.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution"))
    unit = int(page.tags.valueof("ResolutionUnit", INCH))
    if isinstance(x, tuple) and isinstance(y, tuple) and all(x + y):
        resolution = (x[0] / x[1], y[0] / y[1])
        # One pixel per nothing is how programs say that they do not know. ImageJ names its unit elsewhere.
        if (resolution, unit) != ((1, 1), NO_UNIT) or "\nunit=" in page.description:
            fields |= {"resolution": resolution, "unit": unit}
    return fields


def _exif(page: TiffPage) -> Image.Exif:
    """The page's tags, without the description, in which programs keep the layout of the file."""
    tags = Image.Exif()
    if any(code in page.tags for code in (*CREDITS, IFD.Exif, IFD.GPSInfo)):
        tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
        tags.load_from_fp(page.parent.filehandle, page.offset)  # type: ignore[arg-type]
        tags.pop(Base.ImageDescription, None)
    return tags


def imagej_entries(tiff: TiffFile, file: BinaryIO) -> dict[str, Any]:
    entries = tiff.imagej_metadata or {}
    if any(name in entries for name in _IMAGEJ_DRAWN):
        warn(file, "its ImageJ selections and overlays are left out")
    kept = {name: value for name, value in entries.items() if name not in _IMAGEJ_SHAPE + _IMAGEJ_DRAWN}
    # Names in lower case are written as ASCII, in which ImageJ spells µm as \u00B5m.
    texts = {name: value for name, value in kept.items() if name.islower() and isinstance(value, str)}
    return kept | {name: re.sub(r"[^\0-\x7f]", lambda c: f"\\u{ord(c[0]):04X}", text) for name, text in texts.items()}


def ome_entries(tiff: TiffFile, index: int) -> dict[str, Any]:
    """The name, sizes and times of one image, and what all its channels or planes say."""
    image = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image")[index]
    (pixels,) = image.findall("{*}Pixels")
    entries: dict[str, Any] = {name: value for name, value in image.items() if name == "Name"}
    entries |= {name: value for name, value in pixels.items() if name.startswith(("PhysicalSize", "TimeIncrement"))}
    slowest_first = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
    for kind, names in _OME_KEPT.items():
        parts = pixels.findall(f"{{*}}{kind}")
        parts.sort(key=lambda part: [int(part.get(f"The{axis}", 0)) for axis in slowest_first])
        columns = {name + unit: [part.get(name + unit) for part in parts] for name in names for unit in ("", "Unit")}
        if complete := {name: values for name, values in columns.items() if values and None not in values}:
            entries[kind] = complete
    return entries
