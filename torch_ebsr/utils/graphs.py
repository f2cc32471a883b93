"""Repeating a step on a GPU as one launch, by a CUDA graph."""

import threading
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .devices import keeping, kept_constants
from .tensors import has_values

# For each thread and stream, the stream that captures and the last graph. The next graph reuses that one's memory.
_last: dict[tuple[int, torch.cuda.Stream], tuple[torch.cuda.Stream, torch.cuda.CUDAGraph]] = {}


def can_capture(like: Tensor) -> bool:
    """Whether work on ``like`` can become a graph. It cannot if it is part of the caller's graph, or is counted."""
    is_plain = like.is_cuda and has_values(like) and not torch._C._len_torch_dispatch_stack()
    return is_plain and not torch.cuda.is_current_stream_capturing()


def _captured(step: Callable[[], Tensor]) -> tuple[torch.cuda.CUDAGraph, Tensor]:
    """`torch.cuda.graph` would wait for the device and empty its cache, which takes longer than a whole solve."""
    main, graph = torch.cuda.current_stream(), torch.cuda.CUDAGraph()
    side, earlier = _last.get(key := (threading.get_ident(), main)) or (torch.cuda.Stream(), None)
    side.wait_stream(main)
    with torch.cuda.stream(side):
        with torch.inference_mode(False):  # The first capture makes tensors that all later ones change.
            graph.capture_begin(earlier.pool() if earlier else None, capture_error_mode="thread_local")
        try:
            result = step()
        finally:
            graph.capture_end()
    main.wait_stream(side)
    _last[key] = side, graph
    return graph, result


def replayed(step: Callable[[], Tensor], device: torch.device) -> Iterator[Tensor]:
    """Each item is the result of one more ``step``, which must work in place. The next item overwrites it."""
    constants = kept_constants()
    with keeping(constants):
        first = step()  # This puts the constants on the device, which a graph cannot do.
    yield first
    with keeping(constants), torch.cuda.device(device):
        graph, result = _captured(step)
    while True:
        graph.replay()
        yield result
