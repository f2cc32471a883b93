"""Small helpers for tensors: their data types, joining them, and whether they have values."""

from collections.abc import Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which images of ``dtype`` are computed."""
    return torch.float64 if dtype in (torch.float64, torch.int32) else torch.float32


def to_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert, rounding and clamping for integer types."""
    if not dtype.is_floating_point:
        x = x.round().clamp(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return x.to(dtype)


def plain_tensor(x: T) -> T:
    """``x`` without a subclass that only adds to it, whose geometry a result must not inherit. Gradients pass."""
    if not isinstance(x, Tensor) or type(x) is Tensor or type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return x
    return cast(T, Tensor.as_subclass(x, Tensor))


def joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat`, without the copy if there is only one part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors, which cannot be read."""
    return x.untyped_storage().device.type != "meta"


def is_ordinary(x: Tensor) -> bool:
    """Whether ``x`` is a plain tensor on the CPU whose operations nothing counts, so that results may be kept."""
    return type(x) in (Tensor, torch.nn.Parameter) and x.is_cpu and not torch._C._len_torch_dispatch_stack()
