"""Paired tests: how sure one can be that a method beats another on images like these."""

import math
from collections.abc import Sequence
from statistics import stdev
from typing import NamedTuple


class Interval(NamedTuple):
    """A mean difference and its limits. They are NaN for a single image, and where a PSNR is infinite."""

    mean: float
    low: float
    high: float


class Comparison(NamedTuple):
    """One method against another, in one metric."""

    #: The first method's score less the second's.
    gain: Interval
    #: The originals on which the first is better. None if the metric has no direction.
    wins: int | None
    originals: int
    #: Of Student's paired test, two-sided.
    p: float


def paired_test(differences: Sequence[float], higher_is_better: bool | None, confidence: float = 0.95) -> Comparison:
    """Student's interval, the wins and the p-value of independent differences."""
    from scipy.special import stdtr, stdtrit

    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    count, mean = len(differences), sum(differences) / len(differences)
    error = stdev(differences) / math.sqrt(count) if count > 1 and math.isfinite(mean) else math.nan
    reach = float(stdtrit(count - 1, (1 + confidence) / 2)) * error
    p = 2 * float(stdtr(count - 1, -abs(mean) / error)) if error > 0 else math.nan
    wins = sum(difference > 0 if higher_is_better else difference < 0 for difference in differences)
    return Comparison(Interval(mean, mean - reach, mean + reach), None if higher_is_better is None else wins, count, p)
