"""The matrices in a file that may hold several: MATLAB's files, TIFF stacks and arrays."""

import math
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
# The kinds of element in a MAT file of version 5, and the classes of its matrices.
_VALUES, _MATRIX, _COMPRESSED = (*range(1, 8), 9, 12, 13, 16, 17, 18), 14, 15
_TEXT, _SPARSE, _LAST_NUMERIC = 4, 5, 15
_HEADER_BYTES = 128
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
    if not isinstance(value, np.ndarray) or not (value.ndim or value.dtype.names):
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


def _check_elements(content: memoryview, order: str, room: int) -> tuple[list[tuple[int, memoryview]], int]:
    """The kind and data of each element of a version 5 file, and the bytes that may still be unpacked.

    SciPy trusts the kinds and the sizes, and a wrong one can end the process.
    """
    elements = []
    while len(content) >= 8:
        kind, length = struct.unpack_from(f"{order}II", content)
        # A short element has its length in the upper half of its kind.
        kind, length, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, length, 8)
        data, end = content[start : start + length], start + length
        if kind == _COMPRESSED:
            room -= (size := struct.unpack(f"{order}II", zlib.decompressobj().decompress(data, 8))[1] + 8)
            check_size(MOST_NUMBERS - room // 8, 0)
            _, room = _check_elements(memoryview(zlib.decompressobj().decompress(data, size)), order, room)
        elif kind == _MATRIX and length:
            ((_, flags), (_, sides), *parts), room = _check_elements(data, order, room)
            is_complex, family = divmod(struct.unpack_from(f"{order}I", flags)[0] & 0x8FF, 0x800)
            is_whole = [part in _VALUES for part, _ in parts] == [True] * (2 + is_complex + 2 * (family == _SPARSE))
            count = math.prod(np.frombuffer(sides, f"{order}u4").tolist()) if family < _SPARSE else 0
            if (_TEXT <= family <= _LAST_NUMERIC and not is_whole) or count > length:
                raise ValueError("a matrix is damaged")
        elif kind not in (*_VALUES, _MATRIX):
            raise ValueError("an element is damaged")
        elements.append((kind, data))
        content = content[end + -end % 8 * (kind != _COMPRESSED) :]
    return elements, room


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

            check_size(path.stat().st_size // 8, 0)
            content = memoryview(path.read_bytes())
            if 0 not in content[:4]:
                _check_elements(content[_HEADER_BYTES:], "<" if content[126:128] == b"IM" else ">", 8 * MOST_NUMBERS)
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
