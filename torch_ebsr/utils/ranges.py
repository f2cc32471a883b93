"""Black and white in images whose range is not stated."""

import math
from collections.abc import Sequence

from torch import Tensor

from .checks import DataRange, value_range
from .devices import constant, may_read
from .tensors import working_dtype

Range = tuple[float, float]
# Floats with a mean above this are not on the 0–1 scale. Noise may take their peak to this multiple of white.
MOST_MEAN, OVERSHOOT = 2.0, 2.0


def found_ranges(images: Tensor, data_range: DataRange | None, valid: Tensor | None = None) -> list[Range]:
    """Black and white for each of ``(N, ...)``. Unless stated, white is 1, or the top value of 8 or more bits."""
    black, white = nominal = value_range(images, data_range)
    is_float = images.is_floating_point()
    if data_range is not None or (white <= 255 and not is_float) or not (images.numel() and may_read(images)):
        return [nominal] * len(images)
    values = images.detach().to(working_dtype(images.dtype))
    values = (values if valid is None else values.where(valid, 0)).flatten(1)
    ranges = []
    for mean, peak in zip(values.mean(1).tolist(), values.amax(1).tolist(), strict=True):
        bits = math.ceil(math.log2(max(peak / OVERSHOOT if is_float else peak, 255) + 1))
        ranges.append(nominal if is_float and mean <= MOST_MEAN else (black, 2.0**bits - 1))
    return ranges


def levels(images: Tensor, ranges: Sequence[Range]) -> Tensor:
    """``(N, C, h, w)`` as floats on the 0–255 scale, without gradients, and with each plane in one piece."""
    dtype, lines = working_dtype(images.dtype), [(black, 255 / (white - black)) for black, white in ranges]
    black, factor = constant(lines, dtype, images.device).view(-1, 2, 1, 1, 1).unbind(1)
    return (images.detach().contiguous().to(dtype) - black).mul_(factor)
