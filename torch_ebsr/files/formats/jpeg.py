"""What a JPEG file says of its own compression."""

import numpy as np
from PIL import Image, JpegImagePlugin

from ...observations.compression import Compression
from ...operators.blocks import BLOCK
from ..picture import TURNS


def stored_compression(image: Image.Image, orientation: int = 1) -> Compression | None:
    """The compression of an open JPEG file, for its pixels once they are turned upright. None for any other image.

    CMYK files and the rare RGB ones quantise other planes than Y, Cb and Cr. Their tables serve as an approximation.
    """
    if not isinstance(image, JpegImagePlugin.JpegImageFile):
        return None
    _, *across, _ = zip(*image.layer[:3], strict=True)
    try:
        tables = np.array([image.quantization[layer[3]] for layer in image.layer[:3]]).reshape(-1, BLOCK, BLOCK)
    except KeyError:  # Lossless JPEG has no tables.
        return None
    factors = [max(max(samples) // samples[-1], 1) for samples in across[::-1]]
    (swap, reversed_axes), sides = TURNS.get(orientation, (False, [])), image.size[::-1]
    if swap:
        tables, factors, sides = tables.swapaxes(1, 2), factors[::-1], sides[::-1]
    # Blocks start at the stored image's first pixel. A reversed axis therefore starts with the partial block.
    top, left = (-sides[axis] % (BLOCK * factors[axis]) if axis + 1 in reversed_axes else 0 for axis in (0, 1))
    return Compression(tables.clip(min=1), (factors[0], factors[1]), (top, left))
