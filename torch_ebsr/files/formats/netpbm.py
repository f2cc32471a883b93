"""PGM and PPM, whose values and ``maxval`` Pillow would rescale."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import torch

from ..picture import Picture
from . import Contents, warn


@contextmanager
def open_netpbm(file: BinaryIO) -> Iterator[Contents]:
    import netpbmfile

    header = netpbmfile.NetpbmFile(file)

    def pictures() -> Iterator[Picture]:
        pages = header.asarray().reshape(-1, header.height, header.width, header.depth)
        if len(pages) > 1:
            warn(file, "more data follows the first image, and is left out")
        if pages[0].max() > header.maxval:
            raise ValueError(f"it holds the value {pages[0].max()}, above its maxval of {header.maxval}")
        maxval = header.maxval if header.maxval < np.iinfo(pages.dtype).max else None
        yield Picture.from_array(pages[0]).described(maxval=maxval)

    yield Contents(1, header.height * header.width, pictures())


def write_netpbm(file: BinaryIO, picture: Picture) -> None:
    import netpbmfile

    maxval = picture.metadata.maxval or torch.iinfo(picture.pixels.dtype).max
    netpbmfile.imwrite(file, picture.to_array(), magicnumber="P5" if len(picture.pixels) == 1 else "P6", maxval=maxval)
