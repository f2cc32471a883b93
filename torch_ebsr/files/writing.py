"""Writing image files."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import BinaryIO

import torch

from ..utils.atomic import PathLike, atomic_write
from .capacity import adapted, check_format, writable_format
from .formats import warn
from .formats.deep import write_deep_png
from .formats.fits import write_fits
from .formats.netpbm import write_netpbm
from .formats.npy import write_npy
from .formats.pillow import write_pillow
from .picture import Picture

_PAGE_BY_PAGE = {"NPY": write_npy, "FITS": write_fits}


def _checked(pictures: Iterable[Picture], count: int, path: PathLike) -> Iterator[Picture]:
    """The pictures as the format is to get them, with an error or a warning for all that it cannot hold."""
    layouts, told, number = set(), set[str](), 0
    for number, picture in enumerate(pictures, 1):
        name = check_format(picture, path, count)
        layouts.add((picture.pixels.shape, picture.pixels.dtype, picture.alpha is None))
        if len(layouts) > 1 and name != "TIFF":
            raise ValueError(f"{path}: page {number} differs in size or type, which only TIFF can hold")
        picture, losses = adapted(picture, name)
        for loss in sorted(set(losses) - told):
            warn(path, loss)
        told.update(losses)
        yield picture
    if number != count or not count:
        raise ValueError(f"{path}: got {number} pictures to write, where {count or 'some'} were expected")


def write_into(file: BinaryIO, pictures: Iterable[Picture], count: int, path: PathLike) -> None:
    """`write_stack` into an open file that is to become ``path``."""
    pictures = _checked(pictures, count, path)
    first, name = next(pictures), writable_format(path) or ""
    pictures = chain([first], pictures)
    if name == "TIFF":
        from .formats.tiff.writing import write_tiff  # It needs tifffile, which other formats do without.

        write_tiff(file, pictures, count)
    elif name in _PAGE_BY_PAGE:
        _PAGE_BY_PAGE[name](file, pictures, count)
    elif name == "PPM" or first.pixels.dtype == torch.uint16:
        (write_netpbm if name == "PPM" else write_deep_png)(file, *pictures)
    elif (frames := write_pillow(file, pictures, name)) < count:
        warn(path, f"{name} joins equal frames and adds their durations, which leaves {frames} of {count}")


def write_stack(pictures: Iterable[Picture], count: int, path: PathLike, overwrite: bool = False) -> None:
    """Write ``count`` pages or frames as `write_picture` writes one. TIFF, FITS and ``.npy`` do not collect them."""
    with atomic_write(path, overwrite) as file:
        write_into(file, pictures, count, path)


def write_picture(picture: Picture, path: PathLike, overwrite: bool = False) -> None:
    """Write atomically, in the format that the suffix names.

    A format that cannot hold the pixels is refused, and one that cannot hold their description gives a warning.
    """
    write_stack([picture], 1, path, overwrite)
