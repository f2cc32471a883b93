"""What a file says about its pixels, and how that changes when they are enlarged."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..operators.grid import Stretch
from .sky import Cards, enlarge_cards

#: Those of a PNG, each as its name and content.
Chunks = tuple[tuple[bytes, bytes], ...]
# TIFF's codes for the unit of a resolution.
NO_UNIT, INCH, CENTIMETRE = 1, 2, 3
PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, GEO_KEYS, GDAL_METADATA = 33550, 33922, 34264, 34735, 42112
_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2
# ImageJ's display ranges, and its calibration of the values.
_IMAGEJ_VALUES = ("min", "max", "Ranges", "cf", "c0", "c1", "c2", "c3", "c4", "vunit")


class Series(NamedTuple):
    """Consecutive pages that form one array, and the ``axes`` along which they lie, such as ``"TZC"``.

    ``kind`` is ``"imagej"``, ``"ome"`` or ``"shaped"``, and ``entries`` are that convention's, in tifffile's form.
    """

    axes: str
    shape: tuple[int, ...]
    kind: str = "shaped"
    entries: Mapping[str, Any] = {}

    @property
    def pages(self) -> int:
        return math.prod(self.shape)


class Bands(NamedTuple):
    """How a TIFF stores channels that are not simply grey or RGB."""

    photometric: str = "minisblack"
    separate_planes: bool = False
    extra_samples: tuple[int, ...] = ()


@dataclass(frozen=True)
class Metadata:
    """All that is carried from an input file to its output, besides the pixels and the colour profile."""

    #: Set if the channels are measurements of their own, even if there are three.
    bands: Bands | None = None
    #: The value that marks a missing pixel, besides NaN.
    nodata: float | None = None
    #: The value of white, if it is less than the type's largest.
    maxval: int | None = None
    #: The Bayer pattern of raw values, such as ``"RGGB"``.
    mosaic: str | None = None
    #: Pixels per ``unit``, horizontally and vertically.
    resolution: tuple[float, float] | None = None
    unit: int = INCH
    #: For how many milliseconds a frame is shown, and how often its animation is played, 0 being for ever.
    duration: float | None = None
    plays: int = 0
    #: The usual quantisation step of a video's frame, on the 0–255 scale. It is 0 where the decoder tells of none.
    quantiser: float = 0.0
    series: Series | None = None
    #: GeoTIFF's and GDAL's tags, by their number.
    geo: Mapping[int, Any] = field(default_factory=dict)
    #: The colours in which a viewer shows the measured values, as a TIFF lists them: all reds, greens, then blues.
    lookup_table: tuple[int, ...] = field(default=(), repr=False)
    #: Whether a viewer shows the measured values inverted.
    white_is_zero: bool = False
    #: The transfer curve and the primaries, if they are not sRGB's and no ICC profile states them.
    transfer: Chunks = ()
    #: The EXIF tags of the camera, the time and the author.
    exif: bytes | None = field(default=None, repr=False)
    #: Those, with the place, the owner and the serial numbers. They are written only if they are put into ``exif``.
    private_exif: bytes | None = field(default=None, repr=False)
    #: Whether EXIF marks the colours as Adobe RGB. They are then written with that profile, unless they have one.
    adobe_rgb: bool = False
    #: A FITS header, without what says how the values are stored.
    cards: Cards = field(default=(), repr=False)
    #: A line by which an output names its input and its settings. It is written, and never carried over.
    stamp: str = ""

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Pixels per inch, horizontally and vertically."""
        if self.resolution is None or self.unit not in (INCH, CENTIMETRE):
            return None
        inch = 2.54 if self.unit == CENTIMETRE else 1
        return self.resolution[0] * inch, self.resolution[1] * inch

    def enlarged(self, y: Stretch, x: Stretch) -> "Metadata":
        """For smaller pixels that cover the same ground."""
        resolution = self.resolution and (self.resolution[0] * x.factor, self.resolution[1] * y.factor)
        series = self.series and self.series._replace(entries=_enlarge_entries(self.series.entries, y, x))
        geo, cards = _enlarge_geo(self.geo, y, x), enlarge_cards(self.cards, y, x)
        return replace(self, resolution=resolution, series=series, geo=geo, cards=cards)

    def demosaiced(self) -> "Metadata":
        """For the colours that raw values stand for. ImageJ's colour pages hold only 8 bits."""
        series = self.series and Series(self.series.axes, self.series.shape)
        cards = tuple(card for card in self.cards if card[0] not in ("BAYERPAT", "XBAYROFF", "YBAYROFF"))
        return replace(self, mosaic=None, series=series, cards=cards)

    def of_grid(self) -> "Metadata":
        """For another quantity on the same pixels: without what describes the values."""
        series = self.series
        if series:
            series = series._replace(entries={k: v for k, v in series.entries.items() if k not in _IMAGEJ_VALUES})
        geo = {code: value for code, value in self.geo.items() if code != GDAL_METADATA}
        bands = self.bands and Bands(separate_planes=self.bands.separate_planes)
        return Metadata(bands, resolution=self.resolution, unit=self.unit, series=series, geo=geo, cards=self.cards)


def _enlarge_entries(entries: Mapping[str, Any], y: Stretch, x: Stretch) -> dict[str, Any]:
    result = dict(entries)
    for size, origin, axis in (("PhysicalSizeX", "xorigin", x), ("PhysicalSizeY", "yorigin", y)):
        if size in result:
            result[size] = float(result[size]) / axis.factor
        if origin in result:
            result[origin] = float(result[origin]) * axis.factor - axis.shift
    return result


def _enlarge_geo(tags: Mapping[int, Any], y: Stretch, x: Stretch) -> dict[int, Any]:
    """Keep every place on the map where it is."""
    result, keys = dict(tags), tags.get(GEO_KEYS, ())
    # Pixel coordinates start at the image's corner, or if a pixel is a point, at the first pixel's centre.
    start = 0.5 * ((_RASTER_TYPE_KEY, _PIXEL_IS_POINT) in zip(keys[::4], keys[3::4], strict=False))
    right, down = (start * (axis.factor - 1) - axis.shift for axis in (x, y))
    if PIXEL_SCALE in tags:
        width, height, *depth = tags[PIXEL_SCALE]
        result[PIXEL_SCALE] = (width / x.factor, height / y.factor, *depth)
    if TIE_POINTS in tags:
        points = list(tags[TIE_POINTS])
        for first in range(0, len(points), 6):
            column, row, level, east, north = points[first : first + 5]
            if PIXEL_SCALE in tags:  # Simple readers expect a tie point at pixel (0, 0) to stay there.
                width, height = result[PIXEL_SCALE][:2]
                moved = (column * x.factor, row * y.factor, level, east - right * width, north + down * height)
            else:
                moved = (column * x.factor + right, row * y.factor + down, level, east, north)
            points[first : first + 5] = moved
        result[TIE_POINTS] = tuple(points)
    if TRANSFORMATION in tags:
        matrix = list(tags[TRANSFORMATION])
        for first in (0, 4, 8):
            matrix[first], matrix[first + 1] = matrix[first] / x.factor, matrix[first + 1] / y.factor
            matrix[first + 3] -= matrix[first] * right + matrix[first + 1] * down
        result[TRANSFORMATION] = tuple(matrix)
    return result
