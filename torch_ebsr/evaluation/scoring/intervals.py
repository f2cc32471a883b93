"""Paired confidence intervals: how sure one can be that a method beats another on images like these."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np

# The trapezoid rule on this many points gives Student's quantiles to about seven digits.
_POINTS = 100_001


class Interval(NamedTuple):
    """A mean difference and its limits. They are NaN for a single image, and where a PSNR is infinite."""

    mean: float
    low: float
    high: float


def _student_quantile(confidence: float, freedom: int) -> float:
    """The two-sided one. With ``t = √ν tan θ``, the density of θ is proportional to ``cos(θ) ** (ν - 1)``."""
    angles = np.linspace(0, np.pi / 2, _POINTS)
    density = np.cos(angles) ** (freedom - 1)
    mass = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return math.sqrt(freedom) * math.tan(np.interp(confidence * mass[-1], mass, angles))


def mean_interval(differences: Sequence[float], confidence: float = 0.95) -> Interval:
    """Student's interval for the mean of independent differences."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
    if len(differences) < 2 or not all(map(math.isfinite, differences)):
        return Interval(sum(differences) / len(differences), math.nan, math.nan)
    mean, count = fmean(differences), len(differences)
    reach = _student_quantile(confidence, count - 1) * stdev(differences) / math.sqrt(count)
    return Interval(mean, mean - reach, mean + reach)
