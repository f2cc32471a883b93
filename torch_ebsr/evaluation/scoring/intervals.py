"""Paired tests: how sure one can be that a method beats another on images like these."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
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


def _standard_error(differences: Sequence[float]) -> float:
    usable = len(differences) > 1 and all(map(math.isfinite, differences))
    return stdev(differences) / math.sqrt(len(differences)) if usable else math.nan


def mean_interval(differences: Sequence[float], confidence: float = 0.95) -> Interval:
    """Student's interval for the mean of independent differences."""
    from scipy.special import stdtrit

    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    mean = sum(differences) / len(differences)
    reach = float(stdtrit(len(differences) - 1, (1 + confidence) / 2)) * _standard_error(differences)
    return Interval(mean, mean - reach, mean + reach)


def paired_test(differences: Sequence[float], higher_is_better: bool | None, confidence: float = 0.95) -> Comparison:
    """The interval, the wins and the p-value of independent differences."""
    from scipy.special import stdtr

    error, count = _standard_error(differences), len(differences)
    p = 2 * float(stdtr(count - 1, -abs(fmean(differences)) / error)) if error > 0 else math.nan
    wins = sum(difference > 0 if higher_is_better else difference < 0 for difference in differences)
    return Comparison(mean_interval(differences, confidence), None if higher_is_better is None else wins, count, p)
