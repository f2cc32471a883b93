"""The GNU OpenMP library on which torch runs its threads under Linux."""

import ctypes
import os
import sys
from functools import cache
from typing import Any

import torch

_HARD_PAUSE = 2


@cache
def gnu_openmp() -> Any:
    """The library, or None where torch uses another."""
    library = ctypes.CDLL(torch._C.__file__) if sys.platform == "linux" else None
    return library if hasattr(library, "GOMP_parallel") else None


def is_gnu() -> bool:
    """Whether that library is GNU's own. In conda-forge it is LLVM's, under the same name and with the same calls."""
    return bool(gnu_openmp()) and not hasattr(gnu_openmp(), "__kmpc_fork_call")


def survive_forks() -> None:
    """Keep a forked child from waiting for ever on OpenMP threads that exist in its parent only.

    The idle threads are ended before a fork, and either side starts new ones when it needs them. Where the library is
    too old for that, the child is set to one thread, as a `DataLoader` worker is. LLVM's library
    starts afresh in a child by itself, and only forgets the number of threads.
    """
    library, threads = gnu_openmp(), dict[str, int]()
    if library and not is_gnu():
        os.register_at_fork(
            before=lambda: threads.update(count=torch.get_num_threads()),
            after_in_child=lambda: torch.set_num_threads(threads["count"]),
        )
    elif hasattr(library, "omp_pause_resource_all"):
        os.register_at_fork(before=lambda: library.omp_pause_resource_all(_HARD_PAUSE))
    elif library:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
