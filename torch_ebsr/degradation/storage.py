"""A `Degradation` as plain values, which is the format of its file."""

import base64
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..simulation.step import Step
from ..utils.checks import whole_number
from ..utils.records import check_version
from .blur import Blur, Decimation
from .motion import Motion
from .noise import NOISE_MODELS, Noise

FORMAT, FORMAT_VERSION = "torch_ebsr degradation", 2
#: The most bytes in a file, and in all its arrays once they are unpacked.
MOST_BYTES = 2**28
# A larger tensor, such as a mask or a flow, is stored as compressed bytes and not as a list.
MOST_LISTED = 4096
_DTYPES = {"bool": "?", "float32": "<f4", "float64": "<f8"}


def plain(value: Any) -> Any:
    """A part of a degradation as numbers, text, lists and dictionaries."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        array = (value if str(value.dtype).removeprefix("torch.") in _DTYPES else value.double()).numpy()
        if array.size <= MOST_LISTED:
            return {"dtype": array.dtype.name, "shape": list(array.shape), "values": array.ravel().tolist()}
        packed = base64.b64encode(zlib.compress(array.astype(_DTYPES[array.dtype.name]).tobytes())).decode()
        return {"dtype": array.dtype.name, "shape": list(array.shape), "zlib": packed}
    if isinstance(value, Step):
        return {"step": type(value).__name__.lower(), **{name: plain(part) for name, part in vars(value).items()}}
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.metadata.get("saved", True)]
        record = {name: plain(getattr(value, name)) for name in names}
        return {"model": _model_name(value), **record} if isinstance(value, Noise) else record
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def _model_name(noise: Noise) -> str:
    for name, kind in NOISE_MODELS.items():
        if type(noise) is kind:
            return name
    raise ValueError(f"a {type(noise).__name__} can be saved only once its class is a row of NOISE_MODELS")


def _finite(numbers: Any) -> Any:
    if not np.isfinite(numbers).all():
        raise ValueError("it holds NaN or infinity")
    return numbers


def _with_tensors(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_tensors(item) for item in value]
    if not isinstance(value, dict):
        return _finite(value) if isinstance(value, float) else value
    if "dtype" not in value:
        return {key: _with_tensors(item) for key, item in value.items()}
    dtype = np.dtype(_DTYPES[value["dtype"]])
    if "zlib" not in value:
        return torch.from_numpy(_finite(np.array(value["values"], dtype).reshape(value["shape"])))
    # The limit keeps a damaged file from unpacking to more than its shape holds.
    most = math.prod(value["shape"]) * dtype.itemsize + 1
    data = (stream := zlib.decompressobj()).decompress(base64.b64decode(value["zlib"]), most)
    if not stream.eof:
        raise ValueError("an array's bytes do not fit its shape")
    return torch.from_numpy(_finite(np.frombuffer(data, dtype)).reshape(value["shape"]).astype(value["dtype"]))


def noise_from(record: dict[str, Any]) -> Noise:
    """A `Noise` from its fields, with the name of its ``model`` unless that is white."""
    parts = _with_tensors(record)
    if (model := parts.pop("model", "white")) not in NOISE_MODELS:
        raise ValueError(f"the noise model {model!r} is not among {', '.join(NOISE_MODELS)}")
    try:
        return NOISE_MODELS[model](**parts)
    except TypeError as error:
        raise ValueError(f"the noise has the wrong fields: {error}") from None


def _side(kernel: Any) -> int:
    """About the longer side of a kernel that is saved as its rows, or as a name such as ``gaussian:SIGMA:SIZE``."""
    if not isinstance(kernel, str):
        return max(len(kernel), len(kernel[0]))
    numbers = [float(field) for field in kernel.split(":")[1:]] if kernel.startswith("gaussian:") else [4]
    return math.ceil(numbers[1] if len(numbers) > 1 else 8 * numbers[0])


def parsed(file: BinaryIO, name: object) -> Any:
    """The record in an open file, if it is within the limit. Nothing is unpacked yet."""
    sizes = [file.seek(0, 2)]

    def counted(record: dict[str, Any]) -> dict[str, Any]:
        if "zlib" in record:
            sides = [whole_number("a side of an array", side, 0) for side in record["shape"]]
            sizes.append(math.prod(sides) * np.dtype(_DTYPES[record["dtype"]]).itemsize)
        if kernels := record.get("kernels"):  # Each is padded to the widest.
            sizes.append(8 * len(kernels) * max(map(_side, kernels)) ** 2)
        return record

    file.seek(0)
    try:
        record = json.load(file, object_hook=counted) if sizes[0] <= MOST_BYTES else None
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise ValueError(f"{name} is not a degradation file, or is damaged: {error}") from None
    if sum(sizes) > MOST_BYTES:
        raise ValueError(f"{name} unpacks to {sum(sizes):,} bytes, above the limit of {MOST_BYTES:,} for a degradation")
    return record


def _has_another_types_range(parts: dict[str, Any]) -> bool:
    """In version 1 the command line saved the noise in the input's levels, but with the range of its ``--dtype``."""
    is_from_files = parts.get("batch_shape") is None and parts["decimation"].get("input_size")
    if not is_from_files or not parts.get("noise_range") or isinstance(parts["noise"], str):
        return False
    level = max(float(noise[name].max()) for noise in parts["noise"] for name in ("std", "gain") if name in noise)
    # An estimate in 8 bits is at least 0.1, which is much for floats that end at 1, and little for 16 bits.
    return {1: level > 0.09, 255: False, 65535: level < 32}.get(parts["noise_range"][1], level < 2**15)


def _parts(record: dict[str, Any]) -> dict[str, Any]:
    # A part that is lost must not pass for its default.
    names = ("decimation", "blur", "noise", "compressions", "mask", "motion")
    parts = _with_tensors({name: record[name] for name in names} | record)
    if parts.pop("version") == 1 and _has_another_types_range(parts):
        parts["noise_range"] = None
    del parts["format"]
    blur = Blur(parts["blur"].pop("kernels"), parts["blur"].pop("boundary"), **parts["blur"])
    motion = parts["motion"] and Motion(**parts["motion"])
    return parts | {"decimation": Decimation(**parts["decimation"]), "blur": blur, "motion": motion}


def read(record: Any, name: str, make: Callable[..., Any]) -> Any:
    """The degradation that ``make`` gives for the fields of a record. Whatever fails on the way is damage."""
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{name} is not a degradation file: --save-degradation and Degradation.save write those")
    check_version(name, record.get("version"), FORMAT_VERSION)
    try:
        found = make(**_parts(record))
        if not found.blur.search:
            found.blur.taps(found.decimation.grid)
        return found
    except KeyError as error:
        raise ValueError(f"{name} is a damaged degradation file: it lacks or misnames {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RuntimeError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged degradation file: {error}") from None
