"""A protocol's scale: a number, or one for each axis, as a ratio that lets both images have whole sizes."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from ...operators import sizes

Scale = float | tuple[float, float]
# Two decimals. A finer ratio would crop away much of the original.
MAX_DENOMINATOR = 100


def ratios(scale: Scale) -> list[Fraction]:
    """The vertical and the horizontal scale."""
    axes = scale if isinstance(scale, tuple | list) else (scale, scale)
    return [Fraction(float(axis)).limit_denominator(MAX_DENOMINATOR) for axis in axes]


def checked_scale(scale: Any) -> Scale:
    """The scale in its simplest form: an int where it is whole, and one number where the axes agree."""
    checked = sizes.checked_scale(scale)
    if any(abs(ratio - axis) > 1e-9 for ratio, axis in zip(ratios(checked), sizes.factors(checked), strict=True)):
        raise ValueError(f"a benchmark's scale may have at most two decimals, got {scale!r}")
    return checked


def scale_text(scale: Scale) -> str:
    """Such as ``4``, ``2.5`` or ``1.5x4``, with the vertical scale first."""
    return "x".join(f"{axis:g}" for axis in (scale if isinstance(scale, tuple | list) else [scale]))


def reduced(size: Sequence[int], scale: Scale) -> tuple[int, int]:
    """The largest input whose result has whole sides and fits in ``size``."""
    height, width = (side // r.numerator * r.denominator for side, r in zip(size[-2:], ratios(scale), strict=True))
    return height, width
