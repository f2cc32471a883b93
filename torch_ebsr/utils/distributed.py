"""Sharing work among the processes that ``torchrun`` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")
# A launcher sets all of these. Clusters often leave one of them set, which alone starts no other process.
_LAUNCH_VARIABLES = ("WORLD_SIZE", "RANK", "MASTER_ADDR", "MASTER_PORT")


def _active() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_first() -> bool:
    """Whether this is the process that reports."""
    return not _active() or dist.get_rank() == 0


def count() -> int:
    """The number of processes."""
    return dist.get_world_size() if _active() else 1


def my_slice() -> slice:
    """The places of the items that this process is to work on."""
    return slice(dist.get_rank(), None, count()) if _active() else slice(None)


def gather(items: list[T]) -> list[T]:
    """The items of all processes, in every process."""
    if not _active():
        return items
    lists: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(lists, items)
    return [item for part in lists for item in part]


def choose_device(name: str) -> torch.device:
    """``"auto"`` is a GPU if there is one. It and ``"cuda"`` give each local process its own, in turn."""
    try:
        device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda", "mps"):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps', got {name!r}")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError(f"device {name!r} was asked for, but torch finds none")
    if device.type != "cuda":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {name!r} was asked for, but torch finds {torch.cuda.device_count()} CUDA devices")
    if device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return device


@contextmanager
def process_group() -> Iterator[None]:
    """Join the other processes, if ``torchrun`` started any. Only small results travel, so Gloo serves GPUs too."""
    if not all(map(os.environ.get, _LAUNCH_VARIABLES)) or int(os.environ["WORLD_SIZE"]) == 1 or _active():
        yield
        return
    dist.init_process_group("gloo", timeout=dist.constants.default_pg_timeout * 48)
    try:
        yield
    finally:
        dist.destroy_process_group()
