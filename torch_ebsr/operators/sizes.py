"""Scales and output sizes."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from ..utils import checks

MAX_SCALE = 8

ScaleLike = float | Sequence[float]
SizeLike = Sequence[int | None]
#: An int where the scale is whole, and (vertical, horizontal) where the axes differ.
Scale = Any
Size = tuple[int | None, int | None]


def checked_scale(scale: Any) -> Scale:
    """``scale`` as a `Scale`."""
    given = list(scale) if isinstance(scale, list | tuple) else [scale, scale]
    numbers = [float(part) for part in given if isinstance(part, Real) and not isinstance(part, bool)]
    if len(given) != 2 or len(numbers) != 2 or not all(1 <= number <= MAX_SCALE for number in numbers):
        raise ValueError(f"scale must be a number from 1 to {MAX_SCALE}, or one for each axis, got {scale!r}")
    vertical, horizontal = (number if number % 1 else int(number) for number in numbers)
    return vertical if vertical == horizontal else (vertical, horizontal)


def factors(scale: Scale) -> tuple[float, float]:
    """The scale of each axis."""
    return scale if isinstance(scale, tuple) else (scale, scale)


def checked_size(size: Any) -> Size:
    """``size`` as (height, width), of which one may be None."""
    sides = checks.pair("size", size)
    if sides == (None, None):
        raise ValueError(f"size must give a height or a width, got {size!r}")
    height, width = (None if side is None else checks.whole_number("each side of size", side, 1) for side in sides)
    return height, width


def _completed(size: Size, shape: Sequence[int]) -> tuple[int, int]:
    """``size``, with a missing side chosen to keep the proportions of ``shape``."""
    factor = next(side / length for side, length in zip(size, shape, strict=True) if side)
    return size[0] or max(round(factor * shape[0]), 1), size[1] or max(round(factor * shape[1]), 1)


def check_enlargement(small: Sequence[int], large: Sequence[int]) -> None:
    if not all(side <= wanted <= MAX_SCALE * side for side, wanted in zip(small, large, strict=True)):
        problem = "smaller than" if large[0] < small[0] or large[1] < small[1] else f"over {MAX_SCALE} times"
        raise ValueError(f"size {tuple(large)} is {problem} the input's {tuple(small)}, both as (height, width)")


def enlarged(shape: Sequence[int], scale: Scale, size: Size | None = None) -> tuple[int, int]:
    """The result's size for an input of ``shape``, which may be symbolic. A ``size`` replaces the scale."""
    vertical, horizontal = factors(scale)
    return _completed(size, shape) if size else (round(vertical * shape[0]), round(horizontal * shape[1]))


def input_size(shape: Sequence[int], scale: Scale, size: SizeLike | None) -> tuple[int, int]:
    """The size to which the scale, or else ``size``, reduces an image of ``shape``."""
    if size is not None:
        result = _completed(checked_size(size), shape)
    elif any(isinstance(factor, int) and side % factor for side, factor in zip(shape, factors(scale), strict=True)):
        raise ValueError(f"a {shape[0]}×{shape[1]} image is not a multiple of scale {scale}: crop it first")
    else:
        result = max(round(shape[0] / factors(scale)[0]), 1), max(round(shape[1] / factors(scale)[1]), 1)
    check_enlargement(result, shape)
    return result
