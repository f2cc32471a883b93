"""What a method costs. Every method is measured by the same means."""

import os
import tracemalloc
from collections.abc import Callable
from itertools import accumulate

from torch.autograd.profiler import profile
from torch.utils.flop_counter import FlopCounterMode


def count_flops(call: Callable[[], object]) -> int:
    """The operations that torch's `FlopCounterMode` sees, two for each multiply-add."""
    with FlopCounterMode(display=False) as counter:
        call()
    return counter.get_total_flops()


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
