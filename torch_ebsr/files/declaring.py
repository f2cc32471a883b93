"""What a user says of a file beyond what it says itself: its no-data value, a mask, a mosaic, the result's type."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import cycle, repeat

import numpy as np
import torch
from torch import Tensor

from ..utils.atomic import PathLike
from .kernels.storage import split_choice
from .picture import Picture
from .reading import Stack

RESULT_TYPES = ("float32", "float64", "uint16", "int16", "int32")


def retyped(picture: Picture, dtype: str | None) -> Picture:
    """The same values in another type. Opaque is 1 in floats, and the largest value in integers."""
    values = picture.pixels.cpu().numpy()
    if values.dtype == (target := np.dtype(dtype or values.dtype)):
        return picture
    if target.kind != "f" and not np.can_cast(values.dtype, target):
        raise ValueError(f"its {values.dtype} values may not fit into {dtype}: choose float32 or float64")
    alpha = picture.alpha
    if alpha is not None:
        opaque = 1 if values.dtype.kind == "f" else picture.metadata.maxval or np.iinfo(values.dtype).max
        shares = alpha.cpu().numpy() / opaque
        levels = shares if target.kind == "f" else (shares * np.iinfo(target).max).round()
        alpha = torch.from_numpy(levels.astype(target))
    if values.dtype.kind == "f":
        values = np.where(np.isinf(values), values, values.clip(*[sign * np.finfo(target).max for sign in (-1, 1)]))
    return replace(picture, pixels=torch.from_numpy(values.astype(target)), alpha=alpha).described(maxval=None)


def _masks(mask: PathLike, count: int) -> Iterator[Tensor]:
    path, hdu = split_choice(mask)
    if len(stack := Stack(path, hdu=hdu or None)) not in (1, count):
        raise ValueError(f"the mask {mask} has {len(stack)} pages, and must have 1 or {count}")
    masks = (torch.from_numpy(np.nan_to_num(page.pixels.numpy()) != 0) for page in stack)
    return cycle(masks) if len(stack) == 1 else masks


def declared(
    pictures: Iterable[Picture], count: int, nodata: float | None, mask: PathLike | None, mosaic: str | None
) -> Iterator[Picture]:
    """The ``count`` pictures, with all that is declared.

    ``mask`` is a picture that is 0 at the pixels to ignore, with one page for all pages or one for each. ``mosaic`` is
    a Bayer pattern, or ``"none"`` to overrule the file's.
    """
    for picture, valid in zip(pictures, repeat(None) if mask is None else _masks(mask, count), strict=False):
        if valid is not None:
            valid = valid[:1] if (valid == valid[:1]).all() else valid
            if valid.shape[1:] != picture.pixels.shape[1:] or len(valid) not in (1, len(picture.pixels)):
                shapes = ("×".join(map(str, part.shape[::-1])) for part in (valid, picture.pixels))
                raise ValueError("the mask {} is {}, but the picture is {}".format(mask, *shapes))
            picture = replace(picture, mask=valid.expand(picture.pixels.shape))
        if mosaic:
            picture = picture.described(mosaic=None if mosaic == "none" else mosaic)
        yield picture if nodata is None else _with_nodata(picture, nodata)


def _with_nodata(picture: Picture, nodata: float) -> Picture:
    pixels = picture.pixels
    if not pixels.is_floating_point():
        limits = np.iinfo(pixels[:0].numpy().dtype)
        if nodata % 1 or not limits.min <= nodata <= limits.max:
            raise ValueError(f"the no-data value {nodata:g} is not among its {limits.dtype} values")
    return picture.described(nodata=nodata)
