"""The matrices in a file that may hold several: MATLAB's files, TIFF stacks and arrays."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrices = dict[str, NDArray[Any]]
#: The most numbers and the most matrices in one kernel file.
MOST_NUMBERS, MOST_MATRICES = 2**24, 4096
_HEADER_BYTES, _COMPRESSED = 128, 15
# How many names an error message lists.
_LISTED = 6


def check_size(numbers: int, matrices: int) -> None:
    """Raise if a file holds more than the limits allow."""
    if numbers > MOST_NUMBERS or matrices > MOST_MATRICES:
        raise ValueError(
            f"it is above the limit of {MOST_NUMBERS:,} numbers or {MOST_MATRICES:,} matrices: save the kernel alone"
        )


def _matrices(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """The numeric matrices in a MATLAB value. Cells and the slices of a 3-D array are numbered as MATLAB does it."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matrices(f"{name}:{field}", value[field].item())
    elif value.dtype.kind in "OV" or value.ndim == 3:
        parts = np.moveaxis(value, 2, 0) if value.dtype.kind not in "OV" else value.ravel("F")
        for number, part in enumerate(parts, 1):
            yield from _matrices(f"{name}:{number}", np.asarray(part))
    elif value.dtype.kind in "buif" and value.ndim == 2 and value.size > 1:
        yield name, value


def _unpacked_bytes(path: Path) -> int:
    """What the variables of a MAT file before version 7.3 take in memory. Each starts with its kind and length."""
    with path.open("rb") as file:
        total, order = path.stat().st_size, {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        while order and total <= 8 * MOST_NUMBERS and len(tag := file.read(8)) == 8:
            (kind, length), start = struct.unpack(f"{order}II", tag), file.tell()
            if kind == _COMPRESSED:
                total += struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(512), 8))[1]
            file.seek(start + length)
    return total


def _from_hdf5(file: Any, item: Any) -> Any:
    """A value of a version 7.3 file as SciPy gives those of older ones. HDF5 has the axes in reverse."""
    if isinstance(item, Mapping):
        record = np.empty((), [(field, object) for field in item])
        for field in item:
            record[field][()] = _from_hdf5(file, item[field])
        return record
    if item.attrs.get("MATLAB_class") == b"char" or item.attrs.get("MATLAB_empty"):
        return None
    value = np.asarray(item).T
    if value.dtype.kind == "O":
        for index in np.ndindex(value.shape):
            value[index] = _from_hdf5(file, file[value[index]])
    return value


def matlab_matrices(path: Path, is_hdf5: bool) -> Matrices:
    """By their names, such as ``k`` or ``kernels:3``."""
    try:
        if is_hdf5:
            import h5py

            with h5py.File(path) as file:
                sizes: list[int] = []
                file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
                check_size(sum(sizes), len(sizes))
                variables = {name: _from_hdf5(file, file[name]) for name in file if not name.startswith("#")}
        else:
            from scipy.io import loadmat

            check_size(_unpacked_bytes(path) // 8, 1)
            variables = loadmat(path)
    except ImportError:
        raise
    except Exception as error:  # Both raise many types on damaged files.
        raise ValueError(f"it cannot be read as a MAT file: {error}") from error
    named = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    found = dict(islice((matrix for name, value in named for matrix in _matrices(name, value)), MOST_MATRICES + 1))
    check_size(0, len(found))
    return found


def choose(matrices: Matrices, choice: str, path: Path) -> NDArray[Any]:
    """The one matrix that ``choice`` names, in whole or by the first or last parts of its name."""
    matches = [name for name in matrices if f"{name}:".startswith(f"{choice}:") or name.endswith(f":{choice}")]
    names = [choice] if choice in matrices else matches if choice else list(matrices)
    if len(names) == 1:
        return matrices[names[0]]
    if not matrices:
        raise ValueError("it holds no matrix of real numbers")
    problem = f"it holds {len(names)} matrices" if names else f"it holds nothing called {choice!r}"
    names = names or list(matrices)
    listed = names if len(names) <= _LISTED else [*names[: _LISTED - 1], "...", names[-1]]
    raise ValueError(f"{problem}: pick one of {', '.join(listed)}, as in --kernel {path}:{names[0]}")
