"""FITS, through astropy. Rows and planes are in the order in which astropy gives them."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...utils.atomic import PathLike
from ...utils.process import optional
from ..metadata import Series
from ..picture import Picture
from ..sky import OF_COORDINATES, TIED_TO_PIXELS, Cards
from . import Contents, warn

_BLOCK, _STAMP = 2880, "EBSRFROM"
# These say how the old file stored its values.
_STORAGE = re.compile(
    rf"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|INHERIT|[PG]COUNT|BZERO|BSCALE|BLANK|DATA(MIN|MAX|SUM)|CHECKSUM|{_STAMP}|"
)


def astropy_fits(path: PathLike) -> ModuleType:
    """``astropy.io.fits``, or an error that names the extra."""
    return optional("astropy.io.fits", "fits", f"{path} is FITS, which")


def _other_sign(values: NDArray[Any]) -> NDArray[Any]:
    """Signed integers as unsigned ones or the reverse, moved by half their range. FITS has one sign for each size."""
    size = values.dtype.itemsize
    unsigned = values.astype(f"u{size}") ^ np.array(1 << (8 * size - 1), f"u{size}")
    return unsigned.astype(f"i{size}") if values.dtype.kind == "u" else unsigned


def _zero(dtype: np.dtype[Any]) -> int:
    """The BZERO with which values of this type are stored."""
    is_unsigned = dtype.kind == "u" and dtype.itemsize > 1
    return -128 if dtype == np.int8 else 1 << (8 * dtype.itemsize - 1) if is_unsigned else 0


def _picture(stored: NDArray[Any], header: Any) -> Picture:
    """With BSCALE and BZERO applied. Astropy would turn all integers that have a BLANK into floats."""
    scale, zero, is_float = header.get("BSCALE", 1), header.get("BZERO", 0), stored.dtype.kind == "f"
    blank = header.get("BLANK") if not is_float and isinstance(header.get("BLANK"), int) else None
    if scale == 1 and (zero == 0 or (not is_float and zero == _zero(_other_sign(stored[:0]).dtype))):
        picture = Picture.from_array(_other_sign(stored) if zero else stored)
        return picture.described(nodata=None if blank is None else blank + int(zero))
    values = stored.astype(np.promote_types(stored.dtype, np.float32)) * scale + zero
    if blank is not None:
        values[stored == blank] = np.nan
    return Picture.from_array(values)


def _chosen(units: Any, choice: str | None) -> Any:
    """The only image, or the one that ``choice`` names by its name, its name and version, or its unit's number."""
    arrays = ((number, unit) for number, unit in enumerate(units) if unit.is_image)
    images = {number: unit for number, unit in arrays if len(unit.shape) >= 2 and 0 not in unit.shape}
    if not images:
        raise ValueError("it holds no image, only tables or spectra")
    names = {number: (unit.name.upper(), f"{unit.name.upper()},{unit.ver}") for number, unit in images.items()}
    chosen = [number for number in images if choice is None or choice.upper() in (str(number), *names[number])]
    if len(chosen) == 1:
        return images[chosen[0]]
    problem = f"{len(chosen)} images" if chosen else f"no image called {choice}"
    listed = "; ".join(names[number][1] if images[number].name else str(number) for number in chosen or images)
    raise ValueError(
        f"it holds {problem}: choose one of {listed} with --hdu (hdu= in Python, or after a colon for a kernel or mask)"
    )


def _cards(units: Any, image: Any, file: BinaryIO) -> Cards:
    """The image's own, after those of an empty first unit, which describe the whole observation."""
    image.verify("silentfix+ignore")
    units[0].verify("silentfix+ignore")
    shared = [] if units[0] is image else units[0].header.cards
    # A place on the sky is inherited whole or not at all.
    if not image.header.get("INHERIT", True) or any(map(OF_COORDINATES.fullmatch, image.header)):
        shared = [card for card in shared if not OF_COORDINATES.fullmatch(card.keyword)]
    cards = [card for card in shared if card.keyword in ("HISTORY", "COMMENT") or card.keyword not in image.header]
    cards = [card for card in (*cards, *image.header.cards) if not _STORAGE.fullmatch(card.keyword)]
    if tied := [card.keyword for card in cards if TIED_TO_PIXELS.fullmatch(card.keyword)]:
        warn(file, f"{len(tied)} cards that are tied to its pixels, such as {tied[0]}, are left out")
    return tuple((card.keyword, card.value, card.comment) for card in cards if card.keyword not in tied)


def _mosaic(header: dict[str, Any], shape: tuple[int, ...]) -> str | None:
    """The Bayer pattern at the first stored pixel. Three planes are colours already, whatever the header says."""
    pattern = str(header.get("BAYERPAT") or "").strip().upper()
    if pattern in ("", "NONE", "INVALID") or shape[:-2] == (3,):
        return None
    # The pattern is named for the top of the picture, which may be stored last.
    down = int(header.get("YBAYROFF", 0)) + (shape[-2] - 1) * (header.get("ROWORDER") == "BOTTOM-UP")
    shifts = down, int(header.get("XBAYROFF", 0))
    return "".join(np.roll(np.reshape([*pattern], (2, 2)), shifts, (0, 1)).flat) if len(pattern) == 4 else pattern


@contextmanager
def open_fits(file: BinaryIO, hdu: str | None) -> Iterator[Contents]:
    # Astropy closes the file that it is given.
    with (
        open(file.name, "rb") as own,
        astropy_fits(file.name).open(own, "readonly", False, do_not_scale_image_data=True) as units,
    ):
        image = _chosen(units, hdu)
        series = Series("Q" * len(image.shape[:-2]), image.shape[:-2])

        def pictures() -> Iterator[Picture]:
            # Some programs do not pad the last block. Of a compressed image, only the number of blocks is known.
            place = image.fileinfo()
            length = place["datSpan"] - _BLOCK if hasattr(image, "tile_shape") else image.size
            if place["datLoc"] + length > file.seek(0, 2):
                raise ValueError("it is cut short")
            if others := [unit.name or "one without a name" for unit in units if unit is not image and unit.size]:
                warn(file, f"only one image is used, which leaves out {', '.join(others)}")
            cards = _cards(units, image, file)
            mosaic = _mosaic({name: value for name, value, _ in cards}, image.shape)
            for index in np.ndindex(*series.shape):
                stored = np.asarray(image.section[(*index, slice(None), slice(None))])
                yield _picture(stored, image.header).described(series=series, cards=cards, mosaic=mosaic)

        yield Contents(series.pages, math.prod(image.shape), pictures())


def _header(fits: ModuleType, picture: Picture, count: int) -> Any:
    about, (channels, *sides), dtype = picture.metadata, picture.pixels.shape, picture.pixels[:0].cpu().numpy().dtype
    pages = about.series.shape if about.series and about.series.pages == count else (count,) * (count > 1)
    shape = (*pages, *[channels] * (channels > 1), *sides)
    cards: list[tuple[Any, ...]] = [("SIMPLE", True), ("BITPIX", 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1))]
    cards += [("NAXIS", len(shape)), *((f"NAXIS{axis}", size) for axis, size in enumerate(shape[::-1], 1))]
    cards += [("BSCALE", 1), ("BZERO", _zero(dtype))] * bool(_zero(dtype))
    if about.nodata is not None and dtype.kind != "f" and np.iinfo(dtype).min <= about.nodata <= np.iinfo(dtype).max:
        cards.append(("BLANK", int(about.nodata) - _zero(dtype)))
    cards += [(_STAMP, about.stamp)] * bool(about.stamp)
    named = (
        (name if re.fullmatch(r"[A-Z\d_-]{1,8}", name) else f"HIERARCH {name}", *rest) for name, *rest in about.cards
    )
    return fits.Header([fits.Card(*card) for card in (*cards, *named)])


def write_fits(file: BinaryIO, pictures: Iterable[Picture], count: int) -> None:
    """One image, with the pages first and then the channels. Missing floats are NaN, as the standard has it."""
    for index, picture in enumerate(pictures):
        if index == 0:
            file.write(_header(astropy_fits(file.name), picture, count).tostring().encode("ascii"))
        values = picture.pixels.cpu().numpy()
        if values.dtype.kind == "f" and picture.metadata.nodata is not None and (valid := picture.valid) is not None:
            values = np.where(valid.numpy(), values, values.dtype.type("nan"))
        values = _other_sign(values) if _zero(values.dtype) else values
        file.write(values.astype(values.dtype.newbyteorder(">")).tobytes())
    file.write(bytes(-file.tell() % _BLOCK))
