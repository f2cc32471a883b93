"""What is needed of the process: streams that take any text, a tidy end, and plain words for what it lacks."""

import io
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import torch

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _stop(number: int, _: object) -> None:
    raise KeyboardInterrupt(128 + number)  # The exit status that shells give for the signal.


@contextmanager
def as_command() -> Iterator[None]:
    """Escape the signs that the encoding of the output lacks, and end on a signal as on Ctrl-C, with cleaning up."""
    with ExitStack() as undoing:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                undoing.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        for number in _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:  # Under nohup, SIGHUP stays ignored.
                undoing.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def lacks_memory(error: BaseException) -> bool:
    """Whether this is how Python, NumPy or torch says so."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def explained(error: BaseException, subject: object = "") -> str:
    """An error's message, which names the ``subject`` that was being worked on."""
    text = str(error)
    if lacks_memory(error):
        device = "GPU " if isinstance(error, torch.OutOfMemoryError) else ""
        text = f"there is not enough {device}memory: try a smaller --tile, a smaller scale, or a part of the input"
    return text if str(subject) in text else f"{subject}: {text}"


def optional(module: str, extra: str, user: str) -> Any:
    """An optional library, or an error that says which ``extra`` installs it for its ``user``."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(f"{user} needs {library}: pip install 'torch-ebsr[{extra}]' ({error})") from None
