"""What is known of the result's values: that they lie between two bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..operators.kernels import as_tensor
from ..utils import checks

#: (lowest, highest). Each is None, a number, or one number for each image.
BoundsLike = Sequence[Any] | None


def _filled(bounds: Sequence[Any]) -> list[Any]:
    ends = zip(bounds, (-math.inf, math.inf), strict=True)
    return [np.array(end if bound is None else bound, float).ravel() for bound, end in ends]


def checked_bounds(bounds: Any) -> tuple[Any, Any] | None:
    """`BoundsLike` as plain values, and None if it bounds nothing."""
    if bounds is None:
        return None
    try:
        low, high = _filled(checks.pair("bounds", bounds))
        is_ordered = bool(low.size and high.size and (low < high).all())
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (lowest, highest), each a number or None, got {bounds!r}") from None
    if not is_ordered:
        raise ValueError(f"bounds must be (lowest, highest) with the lowest below the highest, got {bounds!r}")
    ends = [None if np.isinf(end).all() else end.squeeze().tolist() for end in (low, high)]
    return None if ends == [None, None] else (ends[0], ends[1])


def bounds_for(bounds: BoundsLike, count: int, like: Tensor) -> Tensor | None:
    """``(2, count)``, with infinity where there is no bound."""
    if (bounds := checked_bounds(bounds)) is None:
        return None
    ends = _filled(bounds)
    for end in ends:
        checks.one_or_each("bounds", len(end), count)
    return as_tensor(np.stack([np.broadcast_to(end, count) for end in ends]), like)


def converted_bounds(bounds: BoundsLike, lines: Sequence[tuple[float, float]]) -> BoundsLike:
    """The bounds of ``factor · image + shift``, for each image's factor and shift."""
    factors, shifts = np.array(lines).T
    return bounds and checked_bounds([end * factors + shifts for end in _filled(bounds)])
