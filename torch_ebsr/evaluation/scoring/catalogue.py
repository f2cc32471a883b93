"""Metrics by name: the built-in ones, pyiqa's, and any callable."""

import contextlib
import inspect
import logging
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from ...utils import checks
from ...utils.process import optional
from ..metrics import aligned, psnr, quantise
from ..recipes.protocols import Protocol
from ..sets.case import Case


@dataclass(frozen=True)
class Metric:
    """A column of scores.

    Args:
        function: Gets the result, and then the original if it needs one, and returns one number. Both are whole
            images ``(1, C, H, W)`` in 0–1, and the result is clamped and rounded as a file would hold it.
        higher_is_better: Without it, a table cannot mark the best row or count wins.
        digits: The decimals that tables show.
        takes_case: The function's second argument is the `Case`, which also has the input and the protocol.
    """

    name: str
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    higher_is_better: bool | None = None
    needs_original: bool = True
    digits: int = 4
    takes_case: bool = field(default=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        checks.whole_number("a metric's digits", self.digits, 0, 20)

    def __call__(self, result: Tensor, case: Case) -> float:
        if self.function is None:
            raise ValueError(f"the metric {self.name!r} has no function")
        # A network that judges images gets them where its weights are.
        like = next(self.function.parameters(), result) if isinstance(self.function, nn.Module) else result
        image = quantise(result.double(), case.levels).to(like)
        others = [case] if self.takes_case else [case.reference.to(like, copy=True)] * self.needs_original
        try:
            with torch.no_grad():
                value = torch.as_tensor(self.function(image, *others), dtype=torch.float64)
        except (RuntimeError, AssertionError, TypeError, ValueError) as error:
            raise ValueError(f"the metric {self.name!r} failed: {error}") from error
        if value.numel() != 1:
            raise ValueError(f"the metric {self.name!r} returned shape {tuple(value.shape)}, not one number")
        return float(value)

    def describe(self) -> dict[str, Any]:
        """What a score file keeps of it."""
        return {name: getattr(self, name) for name in ("name", "higher_is_better", "needs_original", "digits")}


def lr_psnr(result: Tensor, case: Case) -> Tensor:
    """The PSNR between the input and the result, reduced by the true kernel or, where none is known, by bicubic."""
    protocol = Protocol.named("bicubic", case.protocol.scale) if case.protocol.blind else case.protocol
    again = case.operator.adjoint(case.operator(result)) if case.operator else protocol.reduce(result)
    pair = again.double().clamp(0, 1), case.small.double().clamp(0, 1)
    color, border = case.protocol.color, math.ceil(case.protocol.border / protocol.whole_scale)
    if case.protocol.shift:
        return psnr(*aligned(*pair, case.protocol.shift, color=color, border=border, levels=None))
    return psnr(*pair, color=color, border=border)


def _by_protocol(place: int, result: Tensor, case: Case) -> Tensor:
    """The protocol itself scores PSNR and SSIM, on its own channels and without its border."""
    return case.protocol.score(result, case.reference, case.levels)[place]


PSNR = Metric("psnr", partial(_by_protocol, 0), True, digits=2, takes_case=True)
SSIM = Metric("ssim", partial(_by_protocol, 1), True, takes_case=True)
LR_PSNR = Metric("lr-psnr", lr_psnr, True, needs_original=False, digits=2, takes_case=True)
METRICS = {metric.name: metric for metric in (PSNR, SSIM, LR_PSNR)}
# The other columns of a table.
_TAKEN = ("dataset", "protocol", "scale", "method", "seconds", "weights", "gain", "noise", "sigma", "jpeg", "frames")

MetricLike = str | Metric | Callable[..., Any]
Metrics = MetricLike | Sequence[MetricLike] | Mapping[str, MetricLike]


@cache
def _from_pyiqa(name: str, device: str) -> Metric:
    built_in = f"the metric {name!r} is not one of {', '.join(METRICS)}"
    pyiqa = optional("pyiqa", "metrics", f"{built_in}, so it")
    name = next((known for known in pyiqa.list_models() if known.lower() == name.lower()), "")
    if not name:
        raise ValueError(f"{built_in}, and not in pyiqa.list_models()")
    if "fid" in name or name == "inception_score":
        raise ValueError(f"{name!r} compares whole folders: save the results, and give their folder to pyiqa")
    logging.getLogger("pyiqa").disabled = True
    try:
        # pyiqa announces its downloads on standard output, where the table goes.
        with contextlib.redirect_stdout(sys.stderr):
            model = pyiqa.create_metric(name, device=device)
    except OSError as error:
        raise OSError(f"pyiqa could not fetch the weights of {name!r}: {error}") from None
    finally:
        logging.getLogger("pyiqa").disabled = False

    def on_rgb(*images: Tensor) -> Tensor:
        return model(*(image.expand(-1, 3, -1, -1) if image.shape[1] == 1 else image for image in images))

    return Metric(name, on_rgb, not model.lower_better, needs_original=model.metric_mode == "FR")


def _from_callable(name: str, function: Any) -> Metric:
    """pyiqa's and torchmetrics' objects state their direction. The arguments tell whether an original is needed."""
    lower = getattr(function, "lower_better", None)
    higher = getattr(function, "higher_is_better", None if lower is None else not lower)
    if hasattr(function, "metric_mode"):
        return Metric(name, function, higher, needs_original=function.metric_mode == "FR")
    called = getattr(function, "update", function.forward) if isinstance(function, nn.Module) else function
    try:
        inspect.signature(called).bind(None)
        alone = not any(p.kind is p.VAR_POSITIONAL for p in inspect.signature(called).parameters.values())
    except (TypeError, ValueError):
        alone = False
    return Metric(name, function, higher, needs_original=not alone)


def _metric(name: str | None, given: MetricLike, device: str) -> Metric:
    if isinstance(given, str):
        given = METRICS.get(given.lower()) or _from_pyiqa(given, device)
    if not callable(given):
        raise ValueError(f"a metric is a name, a callable or a Metric, got {given!r}")
    if not isinstance(given, Metric):
        given = _from_callable(getattr(given, "__name__", type(given).__name__).strip("<>"), given)
    metric = replace(given, name=name or given.name)
    if metric.name in _TAKEN or (metric.name in METRICS and metric.function is not METRICS[metric.name].function):
        raise ValueError(f"a column is already named {metric.name!r}: pass a dict from other names to the metrics")
    return metric


def chosen_metrics(metrics: Metrics | None, device: torch.device | str | None = None) -> list[Metric] | None:
    """Whatever `evaluate` takes as its metrics, ready to be called."""
    if metrics is None:
        return None
    several = [metrics] if isinstance(metrics, str) or callable(metrics) else metrics
    named = metrics.items() if isinstance(metrics, Mapping) else [(None, given) for given in several]
    chosen = [_metric(name, given, str(device or "cpu")) for name, given in named]
    if not chosen:
        raise ValueError("there is no metric to score with")
    if len({metric.name for metric in chosen}) < len(chosen):
        raise ValueError(f"two metrics share a name in {[metric.name for metric in chosen]}")
    return chosen


def usable_metrics(metrics: Sequence[Metric] | None, has_originals: bool) -> list[Metric]:
    """The defaults, or those of the chosen metrics that the images allow."""
    if metrics is None:
        return [PSNR, SSIM] if has_originals else [LR_PSNR]
    usable = [metric for metric in metrics if has_originals or not metric.needs_original]
    if not usable:
        names = ", ".join(metric.name for metric in metrics)
        raise ValueError(f"the pictures have no originals, so {names} cannot be scored: try lr-psnr or niqe")
    return usable
