"""A device that is not the CPU, holds real values, and refuses to mix with the CPU, as a GPU does.

Its tensors wrap CPU tensors. It borrows the name "lazy", which torch knows without any hardware.
"""

from contextlib import contextmanager
from unittest import mock

import torch
import torch._dynamo  # A dispatch mode would import it while `torch.Generator` is replaced.
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("lazy", 0)
aten = torch.ops.aten
# A GPU takes the indices of these from the host.
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        self.held = held
        return self

    def __repr__(self):
        return f"Elsewhere({self.held})"

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the device to numpy")
        return self.held.numpy()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _is_there(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _run(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    is_read, target = any(isinstance(tensor, Elsewhere) for tensor in tensors), kwargs.get("device")
    if not is_read and not _is_there(target):
        return func(*args, **kwargs)
    checked = [args[0], *args[2:3]] if func in INDEXING else [] if func is aten.copy_.default else tensors
    strays = [part for part in checked if isinstance(part, torch.Tensor) and not isinstance(part, Elsewhere)]
    is_written = func._schema.is_mutable and any(part is args[0] for part in strays)
    if is_read and (is_written or any(part.ndim for part in strays)):
        raise RuntimeError(f"{func} expected all tensors on one device, but some are on the CPU")
    if (generator := kwargs.get("generator")) is not None and not isinstance(generator, Generator):
        raise RuntimeError(f"{func} expected a generator on the device")
    held_args, held = tree_map(lambda part: part.held if isinstance(part, Elsewhere) else part, (args, kwargs))
    result = func(*held_args, **(held | {"device": "cpu"} if target is not None else held))
    if (target is not None and not _is_there(target)) or (func is aten.copy_.default and args[0].is_cpu):
        return result
    result = tree_map(lambda part: Elsewhere(part) if isinstance(part, torch.Tensor) else part, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if is_read else result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """Tensors that are made from Python's values do not pass through the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and _is_there(kwargs.get("device")):
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Elsewhere):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in index)
            values = [torch.as_tensor(part, dtype=args[0].dtype).to(DEVICE) for part in args[2:]]
            return func(args[0], index, *values)
        return func(*args, **kwargs)


_HostGenerator = torch.Generator


class Generator(_HostGenerator):
    device = DEVICE


class _AnyGenerator:
    def __new__(cls, device="cpu"):
        return Generator() if _is_there(device) else _HostGenerator(device)


@contextmanager
def elsewhere():
    """Inside, tensors can be moved to the device that this gives."""
    load = _disable_current_modes()(torch.load)  # Loading fails under any dispatch mode.
    with _Literals(), _Operations(), mock.patch.multiple(torch, Generator=_AnyGenerator, load=load):
        yield DEVICE
