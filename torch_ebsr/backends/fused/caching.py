"""Keeps compiled kernels on disk for as long as their sources are unchanged.

Numba watches only the file of the cached function, although the machine code includes all that the function calls.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[2]
# Besides a kernel's own folder, these hold functions and constants that are compiled into it.
_SHARED = ("backends/fused/*.py", "backends/factoring.py", "operators/penalty.py", "priors/limits.py")


def _digest(folder: Path) -> str:
    """Identifies the sources of the kernels in ``folder``."""
    sources = sorted({*folder.glob("*.py"), *(path for pattern in _SHARED for path in _PACKAGE.glob(pattern))})
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


def cached(function: Callable[..., Any], compile_: Callable[..., Any]) -> Any:
    """``compile_(function, cache=True)``, or without a cache if there is nowhere to write one."""
    source = Path(inspect.getfile(function))
    stem = f"{source.stem}.{function.__name__}_"
    try:
        digest = _digest(source.parent)
        # Numba names the cache's files after the function.
        function.__qualname__ = f"{function.__name__}_{digest}"
        dispatcher = compile_(function, cache=True)
    except (OSError, RuntimeError):
        return compile_(function, cache=False)
    for path in Path(dispatcher.stats.cache_path).glob(f"{stem}{'?' * len(digest)}-*.nb[ci]"):
        if digest not in path.name:
            with suppress(OSError):
                path.unlink()
    return dispatcher
