"""Threads that sleep while they wait, if other processes have taken the cores.

A waiting thread normally spins, which is quickest on an idle machine. On a crowded one it burns the time in which the
thread that it waits for could have run. Torch keeps its number of threads, on which its rounding depends.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import torch

from .openmp import gnu_openmp

# The cores must be taken at each of this many looks, half a millisecond apart.
LOOKS = 3

_left: ContextVar[int | None] = ContextVar("cores left", default=None)


def _running() -> int:
    """How many threads run or wait for a core, on the whole machine."""
    return int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])


def _running_here() -> int:
    """How many of them belong to this process."""
    states = (path.read_bytes().rpartition(b")")[2].split()[0] for path in Path("/proc/self/task").glob("*/stat"))
    return sum(state == b"R" for state in states)


def free_cores(wanted: int) -> int:
    """How many of the ``wanted`` cores other processes leave. Only Linux tells."""
    cores, most = os.cpu_count() or 1, 0
    with suppress(OSError, ValueError, IndexError):
        for look in range(LOOKS):
            if look:
                time.sleep(5e-4)
            if cores - _running() + 1 >= wanted or (most := max(most, cores - _running() + _running_here())) >= wanted:
                return wanted
        return most
    return wanted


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
    may_yield = device.type == "cpu" and threads > 1 and cores_left() is None and gnu_openmp()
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
