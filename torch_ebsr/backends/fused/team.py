"""Runs one compiled kernel on several threads at once.

Numba's own parallel loops do not fit: depending on the layer, they abort in a forked worker or when two Python threads
call them, and they change torch's thread count. Where torch uses GNU OpenMP the team is torch's own, because its idle
threads spin for milliseconds after each operation and would take the cores from any others.
"""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import binding
from numba import njit, types

from ...utils.crowding import cores_left
from ...utils.openmp import gnu_openmp
from .caching import cached
from .simd import acquire, fetch_and_increment

# Places in a team's shared array: its size, the next free rank, the spins before a member sleeps, arrivals at barriers,
# barriers passed, and the locks. Those that change at a barrier each have a cache line.
SIZE, TICKET, SPINS, ARRIVALS, PASSED, LOCKS = 0, 1, 2, 8, 16, 24
# The size of a team that OpenMP starts, which may be smaller than was asked for.
ASK_OPENMP = -1
# About 1 ms. A member that is later than that has probably lost its core. With less, waking up takes longer than
# the others wait at the next barrier, and the members then send each other to sleep in turn.
SPINS_BEFORE_SLEEP = 2_500_000
# On a crowded machine, a spinning member keeps the core from the one that it waits for.
CROWDED_SPINS = 25_000
# With less work than this for each, threads spend more time at the barriers than they save.
MIN_PIXELS_PER_THREAD = 8192
# The shared array of a team of one.
_ALONE = np.eye(LOCKS, dtype=np.int64)[SIZE]
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t)


def _external(name: str, function: Any, signature: Any) -> Any:
    """Let compiled code call a C function."""
    binding.add_symbol(f"torch_ebsr_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction(f"torch_ebsr_{name}", signature)


# Python's plain locks work without the interpreter, on every system, and one thread may open what another closed.
_new_lock = ctypes.PYFUNCTYPE(ctypes.c_ssize_t)(("PyThread_allocate_lock", ctypes.pythonapi))
_free_lock = ctypes.PYFUNCTYPE(None, ctypes.c_ssize_t)(("PyThread_free_lock", ctypes.pythonapi))
_close_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_wait_for_lock = _external("wait_for_lock", _close_lock, types.int32(types.intp, types.int32))
_open_lock = _external("open_lock", ctypes.pythonapi.PyThread_release_lock, types.void(types.intp))
_ONE = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 1)
_openmp_size = _external("openmp_size", getattr(gnu_openmp(), "omp_get_num_threads", _ONE), types.int32())


def compiled(function: Callable[..., Any], **options: bool) -> Any:
    """Compile code that allocates nothing, so that it needs no reference counts."""
    return njit(function, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)


#: For a function that only compiled code calls, and for one of those that is too small to be worth a call.
inner = partial(compiled, no_cpython_wrapper=True)
inlined = partial(inner, forceinline=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A function for `run`, cached on disk."""
    return cached(function, partial(compiled, nogil=True))


@inlined
def join(team: Any) -> tuple[int, int]:
    """This thread's rank, and the team's size. A rank beyond the size has nothing to do."""
    return fetch_and_increment(team, TICKET), _openmp_size() if team[SIZE] == ASK_OPENMP else team[SIZE]


@inlined
def share(count: int, rank: int, size: int) -> range:
    """The part of ``range(count)`` that belongs to ``rank``."""
    return range(count * rank // size, count * (rank + 1) // size)


@inner
def barrier(team: Any, size: int) -> None:
    """Wait until ``size`` threads have come: spin briefly, then sleep on a lock that the last to come opens."""
    if size > 1:
        arrival = fetch_and_increment(team, ARRIVALS)
        passed, place = arrival // size, arrival % size
        # Two sets of locks take turns, so that a member at the next barrier cannot take a slower one's.
        locks = LOCKS + passed % 2 * size
        if place == size - 1:
            for other in range(place):
                _open_lock(team[locks + other])
            fetch_and_increment(team, PASSED)
        else:
            for _ in range(team[SPINS]):
                if acquire(team, PASSED) > passed:
                    break
            _wait_for_lock(team[locks + place], 1)


class _Team:
    """The shared array of up to ``size`` threads, whose locks start closed and last as long as this object."""

    def __init__(self, size: int) -> None:
        self.array = np.zeros(LOCKS + 2 * size, np.int64)
        for place in range(LOCKS, len(self.array)):
            lock = _new_lock()
            if not lock:
                raise MemoryError("no lock could be made for the fused backend's threads")
            self.array[place] = lock
            _close_lock(lock, 0)

    def __del__(self) -> None:
        for lock in filter(None, self.array[LOCKS:].tolist()):
            _free_lock(lock)


def _run_on_new_threads(member: Callable[[int], None], team: _Team, size: int) -> None:
    """The team is those threads that the system lets start."""
    gate = threading.Event()

    def work(_: _Team) -> None:  # Holding the team keeps its locks alive, should Ctrl-C end the caller.
        gate.wait()
        member(0)

    threads = []
    try:
        with suppress(RuntimeError):
            for _ in range(size):
                thread = threading.Thread(target=work, args=(team,), daemon=True)
                thread.start()
                threads.append(thread)
        team.array[SIZE] = max(len(threads), 1)
    finally:
        gate.set()
    if not threads:
        member(0)
    for thread in threads:
        thread.join()


def size_for(pixels: int) -> int:
    """The threads that work on so many pixels."""
    return max(1, min(torch.get_num_threads(), pixels // MIN_PIXELS_PER_THREAD))


def run(function: Any, size: int, *arguments: Any) -> None:
    """Call ``function(team, *arguments, 0)`` on at most ``size`` threads, or as few as half if cores are taken."""
    if (left := cores_left()) is not None:
        size = min(size, max(left, size // 2, 1))
    if size == 1:
        function(_ALONE.copy(), *arguments, 0)
        return
    team = _Team(size)
    team.array[SPINS] = SPINS_BEFORE_SLEEP if left is None else CROWDED_SPINS
    # No Python code runs between OpenMP and the kernel, so Ctrl-C cannot take a member out of a waiting team.
    member = partial(function, team.array, *arguments)
    member(0)  # With a size of 0 this only compiles, here, where an error can be raised.
    team.array[TICKET] = 0
    if openmp := gnu_openmp():
        team.array[SIZE] = ASK_OPENMP
        openmp.GOMP_parallel(_CALLBACK(member), None, size, 0)
    else:
        _run_on_new_threads(member, team, size)
