"""A compiled linear layer, for the parts of a network that look at no neighbours."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import team
from .arrays import aligned, array
from .products import ROWS, multiply
from .rows import copy
from .simd import SHORT, load_short, store
from .team import join, kernel, share

# The rows that pass through a thread's scratch space together.
RUN = 4 * ROWS


def fits(x: Tensor, weight: Tensor, bias: Tensor) -> bool:
    """Whether the kernel serves these shapes and types. It checks none itself."""
    is_single = all(part.dtype == torch.float32 for part in (x, weight, bias)) and x.numel() * weight.numel() > 0
    return is_single and bias.ndim == 1 and weight.shape == (len(bias), x.shape[-1]) and len(bias) % SHORT == 0


@kernel
def _rows(members: Any, scratch: Any, target: Any, source: Any, weights: Any, bias: Any, _: int) -> None:
    rank, size = join(members)
    if rank >= size:
        return
    work, width = scratch[rank], len(bias)
    depth = len(weights) // width
    rows = share(len(source) // depth, rank, size)
    for first in range(rows.start, rows.stop, RUN):
        count = min(RUN, rows.stop - first)
        copy(work, RUN * width, source[first * depth : (first + count) * depth])
        multiply(work, 0, RUN * width, count, weights, 0, depth, width)
        for row in range(count):
            for column in range(0, width, SHORT):
                value = load_short(work, row * width + column) + load_short(bias, column)
                store(target, (first + row) * width + column, value)


def linear(x: Tensor, weight: Tensor, bias: Tensor, threads: int) -> Tensor:
    """`torch.nn.functional.linear`, for arguments that it `fits`."""
    result, weights = x.new_empty(*x.shape[:-1], len(bias)), aligned((weight.numel(),), np.float32, zeroed=False)
    weights[:] = array(weight.T).ravel()
    scratch = aligned((threads, RUN * sum(weight.shape)), np.float32)
    team.run(_rows, threads, scratch, array(result).ravel(), array(x).ravel(), weights, array(bias))
    return result
