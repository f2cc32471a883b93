"""One method's scores on one data set, and how sure one can be that it beats another on images like these."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from torch import nn

from ...priors.store import PRIOR_NAMES
from ...solvers.base import Solver
from ..recipes.protocols import PROTOCOLS, Protocol
from ..recipes.ratios import Scale, ratios, scale_text
from ..recipes.sweeps import swept_values
from .catalogue import PSNR, SSIM, Metric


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


class _Scored:
    scores: dict[str, float]

    def score(self, metric: str) -> float:
        """The score in a metric, by its name. It is NaN where that was not measured."""
        figure = getattr(self, metric) if metric in ("psnr", "ssim") else self.scores.get(metric)
        return math.nan if figure is None else figure


@dataclass(frozen=True)
class ImageScore(_Scored):
    """One method on one image. ``given`` says what the method got: see `run_method`."""

    name: str
    #: Both are NaN for a picture that has no original.
    psnr: float
    ssim: float
    #: None for a result that was made elsewhere.
    seconds: float | None
    given: str = "image"
    flops: int | None = None
    #: The peak, in bytes.
    memory: int | None = None
    #: What the input was made from. Several cases may share an original.
    original: str | None = None
    #: Those of the other metrics, by name.
    scores: dict[str, float] = field(default_factory=dict)


def _mean(figures: Sequence[float | None]) -> float | None:
    known = [figure for figure in figures if figure is not None]
    return fmean(known) if known else None


def _solver_settings(solver: Solver) -> dict[str, Any]:
    """A file is recorded by its name and its SHA-256, as its path tells of the user's disk and not of its content."""
    settings, digests = solver.settings(), {}
    for role in ("prior", "guide"):
        if (given := settings.get(role, "")) not in PRIOR_NAMES and Path(given).is_file():
            settings[role], digests[role] = Path(given).name, hashlib.sha256(Path(given).read_bytes()).hexdigest()
    return {"solver": settings, "digests": digests}


@dataclass(frozen=True)
class Row(_Scored):
    """One method on one data set: means over the images, or figures quoted from ``source``."""

    dataset: str
    protocol: str
    scale: Scale
    method: str
    psnr: float
    ssim: float | None
    seconds: float | None = None
    images: list[ImageScore] = field(default_factory=list)
    #: What is needed to repeat the row: the ``"protocol"``, and the ``"solver"`` with the ``"digests"`` of its files.
    settings: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    weights: int | None = None
    #: The metrics that tables show, and the means of those besides PSNR and SSIM.
    metrics: list[Metric] = field(default_factory=lambda: [PSNR, SSIM])
    scores: dict[str, float] = field(default_factory=dict)
    #: By metric, the cases that its mean is taken without: see `unusable_cases`.
    left_out: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def measured(
        cls,
        dataset: str,
        protocol: Protocol,
        label: str,
        method: Any,
        images: list[ImageScore],
        metrics: Sequence[Metric] = (PSNR, SSIM),
        left_out: Mapping[str, list[str]] | None = None,
    ) -> "Row":
        settings: dict[str, Any] = {"protocol": protocol.describe()}
        if isinstance(method, Solver):
            settings |= _solver_settings(method)
        left_out, means = dict(left_out or {}), {}
        for name in ("psnr", "ssim", *(metric.name for metric in metrics)):
            kept = [image.score(name) for image in images if image.name not in left_out.get(name, ())]
            means[name] = fmean(kept) if all(map(math.isfinite, kept)) else sum(kept)
        place = dataset, protocol.name, settings["protocol"]["scale"], label
        seconds, shown = _mean([image.seconds for image in images]), [replace(m, function=None) for m in metrics]
        psnr, ssim = means.pop("psnr"), means.pop("ssim")
        # Weights are among the costs. Those of a plain function are unknown.
        counted = isinstance(method, nn.Module) and any(image.memory for image in images)
        weights = sum(weight.numel() for weight in method.parameters()) if counted else None
        return cls(*place, psnr, ssim, seconds, images, settings, None, weights, shown, means, left_out)

    @property
    def title(self) -> str:
        """The method's name, marked if its figures are quoted."""
        return f"{self.method}" + " (quoted)" * (self.source is not None)

    @property
    def conditions(self) -> str:
        """The protocol's name, with whatever departs from it."""
        return self.conditions_without(None)

    def conditions_without(self, swept: str | None) -> str:
        """`conditions`, apart from one of the protocol's settings."""
        settings = {name: value for name, value in self.settings.get("protocol", {}).items() if name != swept}
        parts, kernel = [self.protocol], settings.get("kernel")
        if settings.get("custom_kernel"):
            parts.append(settings.get("kernel_name") or (kernel if isinstance(kernel, str) else "own kernel"))
        forms = {"frames": "{} frames", "noise": "noise {:g}", "photons": "{:g} photons", "jpeg": "JPEG {}"}
        forms["missing"] = "{:.0%} missing"
        parts += [form.format(settings[name]) for name, form in forms.items() if settings.get(name)]
        if self.protocol in PROTOCOLS and (color := settings.get("color")):
            usual = PROTOCOLS[self.protocol](math.ceil(max(ratios(self.scale)))).color
            parts += [f"on {color.replace('rgb', 'RGB')}"] * (color != usual)
        return ", ".join(parts)

    @property
    def swept(self) -> dict[str, float | None]:
        """The protocol's ``noise``, ``sigma``, ``jpeg`` and ``frames``, as numbers."""
        return swept_values(self.settings.get("protocol", {}))

    @property
    def group(self) -> tuple[str, str, str]:
        """What rows that can be compared have in common: the data set, the conditions and the scale."""
        return self.dataset, self.conditions, scale_text(self.scale)

    @property
    def flops(self) -> float | None:
        """The mean over the images, if it was measured."""
        return _mean([image.flops for image in self.images])

    @property
    def memory(self) -> int | None:
        """The highest peak among the images in bytes, if it was measured."""
        return max((image.memory for image in self.images if image.memory is not None), default=None)

    def compare(self, other: "Row", metric: str = "psnr", confidence: float = 0.95) -> Comparison:
        """The mean difference on the same images, with its paired interval and test, and the wins.

        The cases of one original are not independent, so they are averaged first and count as one.
        """
        if not self.images or [image.name for image in self.images] != [image.name for image in other.images]:
            raise ValueError(f"{self.method!r} and {other.method!r} were not measured on the same images")
        directions = {own.name: own.higher_is_better for own in (PSNR, SSIM, *self.metrics)}
        if metric not in directions:
            raise ValueError(f"{self.method!r} has no scores in {metric!r}, only in {', '.join(directions)}")
        gains: dict[str, list[float]] = {}
        for ours, theirs in zip(self.images, other.images, strict=True):
            if ours.name not in self.left_out.get(metric, []) + other.left_out.get(metric, []):
                gains.setdefault(ours.original or ours.name, []).append(ours.score(metric) - theirs.score(metric))
        differences = [sum(shared) / len(shared) for shared in gains.values()]
        return paired_test(differences or [math.nan], directions[metric], confidence)


def unusable_cases(rows: Sequence[Sequence[ImageScore]], metrics: Sequence[Metric]) -> dict[str, list[str]]:
    """By metric, the cases on which some row's score is not finite, as the PSNR of a blank image is not.

    One such score would swamp a mean. All rows leave the same cases out, so that they can still be compared. A row
    with no finite score at all has no say, and keeps its infinite mean.
    """
    found = {}
    for name in dict.fromkeys(["psnr", *(metric.name for metric in metrics)]):
        faults = [{image.name for image in row if not math.isfinite(image.score(name))} for row in rows]
        names = [i.name for i in rows[0] if any(i.name in cases for cases in faults if len(cases) < len(rows[0]))]
        if 0 < len(names) < len(rows[0]):
            found[name] = names
    return found


def metrics_of(rows: Sequence[Row]) -> list[Metric]:
    """The metrics of the measured rows, each once. Quoted rows add no column."""
    measured = [row for row in rows if row.source is None] or rows
    return list({metric.name: metric for row in measured for metric in row.metrics}.values()) or [PSNR, SSIM]


def rival_of(row: Row, rows: Sequence[Row], against: str) -> Row | None:
    """The row of the method ``against`` that a measured row can be paired with."""
    others = [other for other in rows if other.method == against and other.source is None]
    if not others:
        methods = ", ".join(dict.fromkeys(repr(other.method) for other in rows if other.source is None))
        raise ValueError(f"there is no measured row {against!r} to compare with, only {methods}")
    other = next((other for other in others if other.group == row.group), row)
    return None if other is row or row.source else other
