"""What a call needs of its device: constants on it, and products in full precision."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import has_values

KEPT_COUNT, KEPT_BYTES = 256, 2**17
_kept: ContextVar[dict[Any, Tensor] | None] = ContextVar("kept constants", default=None)
_reading = ContextVar("the host may read", default=True)


def constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers of the host as a tensor on ``device``. It may be shared, so it must not be changed."""
    array, kept = np.array(values, np.float32 if dtype == torch.float32 else None, order="C"), _kept.get()
    if kept is None or device.type == "cpu":
        tensor = torch.from_numpy(array)
        return tensor if tensor.dtype == dtype and device.type == "cpu" else tensor.to(dtype).to(device)
    key = (array.tobytes(), array.shape, array.dtype, dtype, device, torch.is_inference_mode_enabled())
    if key not in kept:
        # CUDA has taken its copy of ordinary host memory when this returns, so the host need not wait for the device.
        kept[key] = torch.from_numpy(array).to(dtype).to(device, non_blocking=device.type == "cuda")
    return kept[key]


def kept_constants() -> dict[Any, Tensor]:
    """Those that `constant` has put on a device in this call. Outside of a call there are none."""
    return {} if (kept := _kept.get()) is None else kept


@contextmanager
def keeping(constants: dict[Any, Tensor]) -> Iterator[None]:
    """Inside, `constant` copies to a device only what is not yet in ``constants``."""
    token = _kept.set(constants)
    try:
        yield
    finally:
        _kept.reset(token)


@contextmanager
def sparing_transfers(constants: dict[Any, Tensor], reading: bool) -> Iterator[None]:
    """`keeping`, inside which `may_read` obeys ``reading``.

    A CUDA graph can hold neither a copy from ordinary host memory nor a read by the host. With ``reading`` no graph
    depends on the constants, so they are left for the next call only if they are few, small and plain tensors.
    """
    token = _reading.set(reading)
    try:
        with keeping(constants):
            yield
    finally:
        _reading.reset(token)
        left = list(constants.values()) if reading else []
        if len(left) > KEPT_COUNT or any(type(one) is not Tensor or one.nbytes > KEPT_BYTES for one in left):
            constants.clear()


def placed_like(values: Tensor, like: Tensor) -> Tensor:
    """``values`` with the dtype and device of ``like``. From the host they go as a `constant`."""
    is_upload = values.device.type == "cpu" != like.device.type and has_values(values) and not values.requires_grad
    return constant(values.numpy(), like.dtype, like.device) if is_upload else values.to(like)


def may_read(x: Tensor) -> bool:
    """Whether the host may look at the values of ``x``."""
    return _reading.get() and has_values(x)


def widest_float(device: torch.device) -> torch.dtype:
    """Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def _has_older_settings(library: str) -> bool:
    """Whether torch's older settings are in use. Once they disagree with those of torch 2.9, reading them raises."""
    backends: Any = torch.backends
    if not hasattr(backends.cudnn, "conv"):
        return True
    try:
        _ = backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()
    except RuntimeError:
        return False
    return library == "cuda" and backends.cudnn.fp32_precision == "none"


def _forbid_rounding(library: str) -> list[Callable[[], Any]]:
    """Keep one of torch's libraries from rounding float32, and return the calls that undo this."""
    backends: Any = torch.backends
    undo: list[Callable[[], Any]] = []
    if _has_older_settings(library):  # One of them serves the products of every device.
        products = torch.get_float32_matmul_precision()
        if products == "medium" or (products == "high" and library == "cuda"):
            undo.append(partial(torch.set_float32_matmul_precision, products))
            torch.set_float32_matmul_precision("highest")
        if library == "cuda":
            undo.append(partial(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32))
            backends.cudnn.allow_tf32 = False
        return undo
    # Reading a setting gives the inherited value, and writing that back would end the inheritance. So the library's
    # own setting is changed first, and an operation's only if it does not follow.
    hidden: Any = torch._C
    read = partial(hidden._get_fp32_precision_getter, library)
    write = partial(hidden._set_fp32_precision_setter, library)
    for operation in ("all", "matmul", "conv"):
        rounding = [name for name in ("matmul", "conv") if read(name) not in ("ieee", "none")]
        if operation in rounding or (operation == "all" and rounding):
            value = read(operation)
            write(operation, "none")
            undo.append(partial(write, operation, "none" if read(operation) == value else value))
            write(operation, "ieee")
    return undo


class _FullPrecision:
    """Turns off TF32 and its like while any call is inside. Their 10 bits would make ``W`` indefinite.

    Torch has these settings only for the whole process, so calls from several threads are counted.
    """

    def __init__(self, library: str) -> None:
        self.library = library
        self.lock = threading.Lock()
        self.inside = 0
        self.undo: list[Callable[[], Any]] = []

    def __enter__(self) -> None:
        with self.lock:
            self.inside += 1
            if self.inside == 1:
                self.undo = _forbid_rounding(self.library)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            while not self.inside and self.undo:
                self.undo.pop()()


_PRECISIONS = {"cpu": _FullPrecision("mkldnn"), "cuda": _FullPrecision("cuda")}


@contextmanager
def exact_on(device: torch.device) -> Iterator[None]:
    """Inside, ``device`` computes float32 in full, without TF32 or autocast. No other device is affected."""
    with ExitStack() as stack:
        if device.type in _PRECISIONS:
            stack.enter_context(_PRECISIONS[device.type])
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
