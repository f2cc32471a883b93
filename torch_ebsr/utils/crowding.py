"""Threads that sleep while they wait, if other processes have taken the cores.

A waiting thread normally spins, which is quickest on an idle machine. On a crowded one it burns the time in which the
thread that it waits for could have run. Torch keeps its number of threads, on which its rounding depends.
"""

import ctypes
import math
import os
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch

from .openmp import gnu_openmp, is_gnu

# The load is measured over at least this many seconds, because Linux counts it in hundredths.
INTERVAL = 0.1

_left: ContextVar[int | None] = ContextVar("cores left", default=None)


def _busy_seconds(cores: Collection[int]) -> float:
    """For how long these cores have worked in all, for any process."""
    names, rows = {f"cpu{core}" for core in cores}, map(str.split, Path("/proc/stat").read_text().splitlines())
    return sum(sum(map(int, row[1:4])) for row in rows if row[0] in names) / os.sysconf("SC_CLK_TCK")


class _Load:
    """How many of this process's cores others kept busy between the last two looks. Only Linux tells."""

    def __init__(self) -> None:
        self.last: tuple[Any, float, float] = (None, -math.inf, 0.0)
        self.cores = 0.0
        self.look()

    def look(self) -> float:
        whose, then, before = self.last
        if (now := time.monotonic()) - then >= INTERVAL:
            with suppress(AttributeError, OSError, ValueError, IndexError):
                own = os.getpid(), os.sched_getaffinity(0)
                others = _busy_seconds(own[1]) - time.process_time()
                self.cores = (others - before) / (now - then) if own == whose else 0.0
                self.last = own, now, others
        return self.cores


_load = _Load()


def free_cores(wanted: int) -> int:
    """How many of the ``wanted`` cores other processes leave, among those that this one may use."""
    taken = round(_load.look())
    return wanted if taken <= 0 else min(max(len(os.sched_getaffinity(0)) - taken, 0), wanted)


@contextmanager
def _passive_openmp(threads: int) -> Iterator[None]:
    """GNU OpenMP reads its waiting policy only as it loads. But it also stops spinning while it manages more threads
    than there are cores, so a parked thread holds a team of sleepers that makes up that number.
    """
    library, started, finished = gnu_openmp(), threading.Event(), threading.Event()
    sleepers = max(len(os.sched_getaffinity(0)) - threads, 0) + 2

    def park() -> None:
        try:
            library.GOMP_parallel(ctypes.cast(library.omp_get_thread_num, ctypes.c_void_p), None, sleepers, 0)
        finally:
            started.set()
        finished.wait()

    try:
        with suppress(RuntimeError):  # The system lets no more threads start.
            threading.Thread(target=park, daemon=True).start()
            started.wait()
        yield
    finally:
        finished.set()


@contextmanager
def yielding(device: torch.device) -> Iterator[None]:
    """Inside, threads that work for ``device`` wait by sleeping if there are fewer `free_cores` than threads."""
    threads = torch.get_num_threads()
    may_yield = device.type == "cpu" and threads > 1 and cores_left() is None and is_gnu()
    if not may_yield or (free := free_cores(threads)) == threads:
        yield
        return
    token = _left.set(free)
    try:
        with _passive_openmp(threads):
            yield
    finally:
        _left.reset(token)


def cores_left() -> int | None:
    """The free cores if `yielding` has found too few, and otherwise None."""
    return _left.get()
