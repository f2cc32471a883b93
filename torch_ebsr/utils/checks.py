"""Checks on what users pass to the solver."""

import math
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import may_read, widest_float

T = TypeVar("T")
INTEGER_DTYPES = (torch.uint8, torch.int8, torch.uint16, torch.int16, torch.int32)

#: The value of white, or (black, white).
DataRange = float | Sequence[float]


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """``value`` as an int, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or float(value) % 1 or not least <= float(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {limits}, got {value!r}")
    return int(float(value))


def positive_number(name: str, value: Any) -> float:
    """``value`` as a float above zero. Text is accepted, because YAML reads ``1e-3`` as text."""
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    raise ValueError(f"{name} must be a number above 0, got {value!r}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """``value``, if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """``value``, if it is true or false. Text such as "no" would otherwise count as true."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """``value`` as a tuple, if it is a sequence of two."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{name} must be a pair of numbers, got {value!r}")
    return value[0], value[1]


def checked_range(data_range: Any) -> Any:
    """A `DataRange` as one float or two."""
    if not isinstance(data_range, list | tuple):
        return positive_number("data_range", data_range)
    black, white = pair("data_range", data_range)
    if not (isinstance(black, Real) and isinstance(white, Real) and -math.inf < float(black) < float(white) < math.inf):
        raise ValueError(f"data_range must be (black, white) with black below white, got {data_range!r}")
    return float(black), float(white)


def value_range(images: Tensor, data_range: DataRange | None) -> tuple[float, float]:
    """The values of black and white. Integers use their type's range, unless one is stated that suits them."""
    black, white = data_range if isinstance(data_range, Sequence) else (0.0, float(data_range or 1))
    if images.is_floating_point() or 1 < white <= torch.iinfo(images.dtype).max:
        return black, white
    return 0, torch.iinfo(images.dtype).max


def checked_mask(mask: Any, images: Tensor) -> Tensor:
    """``mask`` as booleans with the shape and device of ``images``."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor that is true at valid pixels, got {type(mask).__name__}")
    if mask.dtype != torch.bool and may_read(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError("mask must hold only true and false, or 1 and 0")
    return broadcast("mask", mask.to(images.device, torch.bool), images.shape)


def broadcast(name: str, tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """``tensor`` with exactly this shape."""
    try:
        return tensor if tensor.shape == tuple(shape) else tensor.expand(tuple(shape))
    except RuntimeError:
        raise ValueError(
            f"{name} must have shape {tuple(shape)} or broadcast to it, got {tuple(tensor.shape)}"
        ) from None


def noise_levels(noise_std: Any) -> Tensor:
    """One noise level or several, as a flat float64 tensor."""
    try:
        device = noise_std.device if isinstance(noise_std, Tensor) else torch.device("cpu")
        given = float(noise_std) if isinstance(noise_std, str) else noise_std
        levels = torch.as_tensor(given, dtype=widest_float(device), device=device)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"noise_std must be None, a number or one number per image, got {noise_std!r}") from None
    if may_read(levels) and not all(0 <= level < math.inf for level in levels.flatten().tolist()):
        raise ValueError(f"noise_std must be finite and not negative, got {noise_std!r}")
    return levels.flatten()


def shape_of(values: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists as their first entries have it."""
    if isinstance(values, list | tuple) and values:
        return len(values), *shape_of(values[0])
    return tuple(getattr(values, "shape", ()))


def is_map(noise_std: Any, batch_shape: Sequence[int] | None = None) -> bool:
    """Whether noise levels are given for each pixel, and not for each image of a batch."""
    shape = shape_of(noise_std)
    is_for_images = batch_shape is not None and math.prod(shape) == math.prod(batch_shape)
    return len(shape) > 1 and min(shape[-2:]) > 1 and not is_for_images


def plain_levels(noise_std: Any) -> Any:
    """`noise_levels` as a number or a list. What may be a map keeps its shape."""
    levels = noise_levels(noise_std)
    return (levels.view(torch.as_tensor(noise_std).shape) if is_map(noise_std) else levels.squeeze()).tolist()


def one_or_each(name: str, given: int, images: int) -> None:
    """Check that there is one value for all images, or one for each."""
    if given not in (1, images):
        raise ValueError(f"got {given} {name} for {images} images: give one, or one per image")


def each(name: str, values: Sequence[T], count: int) -> list[T]:
    """One value for each of ``count`` images, from one for all or one for each."""
    one_or_each(name, len(values), count)
    return list(values) * count if len(values) == 1 else list(values)


def check_layout(images: Any) -> None:
    """Check that these are images ``(..., C, H, W)`` of a usual type."""
    if not isinstance(images, Tensor):
        raise TypeError(f"expected a torch.Tensor of shape (..., C, H, W), got {type(images).__name__}")
    shape = tuple(images.shape)
    if len(shape) < 3 or 0 in shape[-3:]:
        raise ValueError(f"expected the layout (..., C, H, W) with at least one channel and pixel, got shape {shape}")
    if shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > 4:
        raise ValueError(
            f"expected the layout (..., C, H, W), but shape {shape} looks like channels last: use .movedim(-1, -3)"
        )
    if not images.is_floating_point() and images.dtype not in INTEGER_DTYPES:
        raise TypeError(f"images of dtype {images.dtype} have no usual range: convert to uint8 or to a float type")


def check_images(images: Any, data_range: DataRange | None, mask: Tensor | None = None) -> None:
    """Check type, layout, and the values that ``mask`` does not rule out."""
    check_layout(images)
    if images.is_floating_point() and images.numel() and may_read(images):
        black, white = value_range(images, data_range)
        values = images.detach() if mask is None else images.detach().where(checked_mask(mask, images), black)
        peak = max((float(extreme) for extreme in values.aminmax()), key=lambda value: abs(value - black))
        if not math.isfinite(peak):
            raise ValueError("the input contains NaN or infinity: to ignore such pixels, pass mask=lr.isfinite()")
        if data_range is not None and abs(peak - black) > 4 * (white - black):
            warnings.warn(
                f"the input reaches {peak:g} but data_range is {data_range}: "
                "set data_range to the value of white, such as 255, or rescale the input",
                stacklevel=2,
            )
