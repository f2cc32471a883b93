"""Runs one compiled kernel on several threads at once.

Numba's own parallel loops do not fit: depending on the layer, they abort in a forked worker or when two Python threads
call them, and they change torch's thread count. Where torch uses GNU OpenMP the team is torch's own, because its idle
threads spin for milliseconds after each operation and would take the cores from any others.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from llvmlite import binding
from numba import njit, types

from .simd import acquire, fetch_and_increment

# Places in a team's shared array: its size, the next free rank, and arrivals at the barrier.
SIZE, TICKET, ARRIVALS = 0, 1, 8
SPINS_BEFORE_YIELD = 4000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t)

if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("torch_ebsr_yield", ctypes.cast(_system_yield, ctypes.c_void_p).value)
_yield = types.ExternalFunction("torch_ebsr_yield", types.int32())


def compiled(function: Callable[..., Any], **options: bool) -> Any:
    """Compile code that allocates nothing, so that it needs no reference counts."""
    return njit(function, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """An inner function that is too small to be worth a call."""
    return compiled(function, no_cpython_wrapper=True, forceinline=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A function for `run`, cached on disk."""
    return compiled(function, nogil=True, cache=True)


@inlined
def join(team: Any) -> tuple[int, int]:
    """This thread's rank, and the team's size. A rank beyond the size has nothing to do."""
    return fetch_and_increment(team, TICKET), team[SIZE]


@inlined
def share(count: int, rank: int, size: int) -> range:
    """The part of ``range(count)`` that belongs to ``rank``."""
    return range(count * rank // size, count * (rank + 1) // size)


@inner
def barrier(team: Any, size: int) -> None:
    """Wait until ``size`` threads have come."""
    if size > 1:
        release = (fetch_and_increment(team, ARRIVALS) // size + 1) * size
        spins = 0
        while acquire(team, ARRIVALS) < release:
            spins += 1
            if spins > SPINS_BEFORE_YIELD:
                _yield()


@cache
def _openmp() -> tuple[Any, int]:
    """Torch's GNU OpenMP library or None, and the process that found it. Its threads do not survive a fork."""
    library = ctypes.CDLL(torch._C.__file__) if sys.platform == "linux" else None
    return library if hasattr(library, "GOMP_parallel") else None, os.getpid()


def _run_on_new_threads(member: Callable[[int], None], size: int) -> None:
    gate = threading.Barrier(size)

    def work() -> None:
        gate.wait()
        member(0)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(size)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def run(function: Any, size: int, *arguments: Any) -> None:
    """Call ``function(team, *arguments, 0)`` on ``size`` threads."""
    team = np.zeros(2 * ARRIVALS, np.int64)
    # No Python code runs between OpenMP and the kernel, so Ctrl-C cannot take a member out of a waiting team.
    member = partial(function, team, *arguments)
    if size > 1:
        member(0)  # With a size of 0 this only compiles, here, where an error can be raised.
    team[SIZE], team[TICKET] = size, 0
    openmp, process = _openmp()
    if size == 1:
        member(0)
    elif openmp and process == os.getpid() and not openmp.omp_get_dynamic() and openmp.omp_get_thread_limit() >= size:
        openmp.GOMP_parallel(_CALLBACK(member), None, size, 0)
    else:
        _run_on_new_threads(member, size)
