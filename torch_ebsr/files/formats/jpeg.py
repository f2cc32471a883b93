"""What a JPEG file says of its own compression."""

import numpy as np
from PIL import Image, JpegImagePlugin

from ...observations.compression import Compression
from ...operators.blocks import BLOCK

# For each EXIF orientation: whether the stored rows and columns are reversed, before the two axes swap from 5 on.
_REVERSED = {2: (0, 1), 3: (1, 1), 4: (1, 0), 6: (1, 0), 7: (1, 1), 8: (0, 1)}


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
    # Blocks start at the stored image's first pixel. A reversed axis therefore starts with the partial block.
    reversed_axes = _REVERSED.get(orientation, (0, 0))
    offset = [
        -size % (BLOCK * n) * flip for size, n, flip in zip(image.size[::-1], factors, reversed_axes, strict=True)
    ]
    if orientation in (5, 6, 7, 8):
        tables, factors, offset = tables.swapaxes(1, 2), factors[::-1], offset[::-1]
    return Compression(tables.clip(min=1), (factors[0], factors[1]), (offset[0], offset[1]))
