"""Running one method on one case. Every method's costs are measured by the same means."""

import math
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor, nn
from torch.autograd.profiler import profile
from torch.utils.flop_counter import FlopCounterMode

from ...guides.network import evaluating
from ...solvers.base import Solver
from ..scoring.catalogue import PSNR, SSIM, Metric
from ..scoring.rows import ImageScore
from ..sets.case import Case
from .contenders import PerCase
from .methods import Method, run_method

# The solver only has code to load and compile, which a small corner does. A network may tune itself to the shape.
WARM_UP_SIDE = 16


def peak_memory(call: Callable[[], object]) -> int:
    """The most bytes that a call holds in new tensors, plus the most in Python objects and NumPy arrays."""
    # Without this, the profiler prints a line whenever it starts or stops.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    tracing = tracemalloc.is_tracing()
    with profile(profile_memory=True) as profiler:
        tracemalloc.start()
        try:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            call()
            in_python = tracemalloc.get_traced_memory()[1] - before
        finally:
            if not tracing:
                tracemalloc.stop()
    changes = [event for event in profiler.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return in_python + max(accumulate((event.nbytes() for event in changes), initial=0))


def _place(small: Tensor, method: Method, device: torch.device | str | None) -> Tensor:
    """A module with weights gets its input where they are. The solver follows its input."""
    weight = next(method.parameters(), None) if isinstance(method, nn.Module) else None
    if weight is None or (isinstance(method, Solver) and device is not None):
        return small.to(device)
    return small.to(weight)


def attempt(
    row: PerCase,
    case: Case,
    device: torch.device | str | None,
    warm_up: bool = False,
    cost: bool = False,
    metrics: Sequence[Metric] = (),
) -> tuple[Tensor, ImageScore]:
    """A method's result and its score. With ``cost`` it is always warmed up, and run twice more to be measured."""
    method, scale = row.build(case), case.protocol.scale
    small = _place(case.frames if row.burst and case.frames is not None else case.small, method, device)
    call, cost = partial(run_method, method, small, scale), cost and row.runs
    with torch.no_grad(), evaluating(method) if isinstance(method, nn.Module) else nullcontext():
        if row.runs and (warm_up or cost):
            side = WARM_UP_SIDE if isinstance(row.module, Solver) and not cost and not case.operator else None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run_method(method, small[..., :side, :side], scale)[0].cpu()
        started = time.perf_counter()
        result, given = call()
        result = result.cpu()
        seconds = time.perf_counter() - started if row.runs else None
        flops = memory = None
        if cost:
            with FlopCounterMode(display=False) as counter:  # It counts two for each multiply-add.
                call()
            flops, memory = counter.get_total_flops(), peak_memory(call)
    psnr, ssim = case.protocol.score(result, case.reference, case.levels) if case.has_original else (math.nan,) * 2
    scores = {metric.name: metric(result, case) for metric in metrics if metric not in (PSNR, SSIM)}
    return result, ImageScore(case.name, float(psnr), float(ssim), seconds, given, flops, memory, scores=scores)
