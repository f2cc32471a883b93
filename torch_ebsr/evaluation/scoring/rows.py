"""One method's scores on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from ...solvers.base import Solver
from ..recipes.protocols import Protocol
from ..recipes.ratios import Scale, scale_text
from .intervals import Interval, mean_interval


@dataclass(frozen=True)
class ImageScore:
    """One method on one image. ``given`` says what the method got: see `run_method`."""

    name: str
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


def _mean(figures: Sequence[float | None]) -> float | None:
    known = [figure for figure in figures if figure is not None]
    return fmean(known) if known else None


@dataclass(frozen=True)
class Row:
    """One method on one data set: means over the images, or figures quoted from ``source``."""

    dataset: str
    protocol: str
    scale: Scale
    method: str
    psnr: float
    ssim: float | None
    seconds: float | None = None
    images: list[ImageScore] = field(default_factory=list)
    #: ``"protocol"`` and, for the solver, ``"solver"``: what is needed to repeat the row.
    settings: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    weights: int | None = None

    @classmethod
    def measured(
        cls,
        dataset: str,
        protocol: Protocol,
        label: str,
        method: Any,
        images: list[ImageScore],
        failures: Sequence[str],
    ) -> "Row":
        settings: dict[str, Any] = {"protocol": protocol.describe()}
        if isinstance(method, Solver):
            settings["solver"] = method.settings()
        if failures:
            dataset = f"{dataset} (incomplete: {len(images)} of {len(images) + len(failures)})"
        psnr, ssim = fmean(image.psnr for image in images), fmean(image.ssim for image in images)
        seconds = _mean([image.seconds for image in images])
        return cls(dataset, protocol.name, settings["protocol"]["scale"], label, psnr, ssim, seconds, images, settings)

    @property
    def conditions(self) -> str:
        """The protocol's name, with whatever departs from it."""
        settings = self.settings.get("protocol", {})
        kernel = settings["kernel"] if settings.get("custom_kernel") else None
        parts = [self.protocol, kernel and (kernel if isinstance(kernel, str) else "own kernel")]
        forms = {"frames": "{} frames", "noise": "noise {:g}", "jpeg": "JPEG {}"}
        parts += [form.format(settings[name]) for name, form in forms.items() if settings.get(name)]
        return ", ".join(filter(None, parts))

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

    def gain_over(self, other: "Row", confidence: float = 0.95) -> Interval:
        """The mean gain in PSNR on the same images, with its paired interval.

        The cases of one original are not independent, so they are averaged first and count as one.
        """
        if not self.images or [image.name for image in self.images] != [image.name for image in other.images]:
            raise ValueError(f"{self.method!r} and {other.method!r} were not measured on the same images")
        gains: dict[str, list[float]] = {}
        for ours, theirs in zip(self.images, other.images, strict=True):
            gains.setdefault(ours.original or ours.name, []).append(ours.psnr - theirs.psnr)
        return mean_interval([sum(shared) / len(shared) for shared in gains.values()], confidence)
