"""Kernel files: NumPy's, MATLAB's, images and text."""

import csv
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ...operators.kernels import Array
from ...utils.atomic import PathLike, atomic_write
from ..capacity import writable_format
from ..formats import warn
from ..picture import Picture
from ..reading import Stack
from ..suffixes import FITS_SUFFIXES, IMAGE_SUFFIXES
from ..writing import write_picture
from .matrices import Matrices, check_size, choose, matlab_matrices
from .measured import as_blur
from .text import parse_kernel

MOST_TEXT_BYTES = 2**22
_SEPARATORS = {".txt": " ", ".csv": ",", ".tsv": "\t"}
# Negative weights that add up to less than this are rounding errors.
_NEGLIGIBLE = 1e-4


def split_choice(name: PathLike) -> tuple[Path, str]:
    """``FILE:CHOICE`` as its two parts. The file is the longest start of ``name`` that is one, or else all of it."""
    parts = str(name).split(":")
    for count in range(len(parts), 0, -1):
        if (path := Path(":".join(parts[:count]))).is_file():
            return path, ":".join(parts[count:])
    return Path(name), ""


def _matrices(path: Path, hdu: str | None) -> Matrices:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x93NUMPY"):
        array = np.load(path, "r", allow_pickle=False)
        array = array if array.ndim == 2 else np.atleast_2d(array.squeeze())
        if array.ndim > 3 or array.dtype.kind not in "buif":
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not real numbers on two axes")
        # As in pictures, a short last axis holds channels.
        has_channels = array.ndim == 3 and array.shape[2] <= 4 < array.shape[0] == array.shape[1]
        check_size(array.size, len(array) if array.ndim == 3 else 1)
        found = [np.moveaxis(array, 2, 0)] if has_channels else list(array) if array.ndim == 3 else [array]
    elif path.suffix.lower() in IMAGE_SUFFIXES:
        stack = Stack(path, hdu=hdu)
        check_size(stack.pixels, len(stack))
        pages = ((page.pixels.double(), page.alpha) for page in stack)
        found = [(pixels if alpha is None else pixels * alpha.double()).numpy() for pixels, alpha in pages]
    # Version 4 has no header, and starts with a small number of 32 bits. `save -ascii` writes text.
    elif start.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0\0" in start[:4]):
        return matlab_matrices(path, is_hdf5=start.startswith(b"MATLAB 7.3"))
    elif path.stat().st_size > MOST_TEXT_BYTES:
        raise ValueError(f"it is above the limit of {MOST_TEXT_BYTES:,} bytes for a kernel as text")
    else:
        found = [parse_kernel(path.read_text("utf-8-sig", errors="replace"))]
    return {str(number): matrix for number, matrix in enumerate(found, 1)}


def read_kernel(path: PathLike) -> Array:
    """The 2-D kernel in the file ``path``, without any constant background, and with a sum of 1.

    In an image, brightness is weight, and channels with different blurs give ``(1, C, k, k)``. If the file holds
    several, name one after a colon: ``psf.tif:12`` is a page, ``k.mat:kernels:3`` a cell, and ``psf.fits:SCI`` a unit.
    """
    path, choice = split_choice(path)
    hdu = choice if path.suffix.lower() in FITS_SUFFIXES and choice[:1].isalpha() else None
    try:
        return as_blur(np.array(choose(_matrices(path, hdu), "" if hdu else choice, path), np.float64), path)
    except (ValueError, TypeError, EOFError, SyntaxError, TokenError, csv.Error) as error:
        raise ValueError(f"kernel file {path}: {error}") from None


def check_kernel_format(path: PathLike) -> None:
    """Raise unless `write_kernel` knows the suffix."""
    if Path(path).suffix.lower() not in (".npy", ".mat", ".tif", ".tiff", ".png", *FITS_SUFFIXES, *_SEPARATORS):
        raise ValueError(f"{path}: a kernel is saved as .npy, .mat, .txt, .csv, .tsv, .tif, .fits or .png")


def write_kernel(kernel: Array, path: PathLike, overwrite: bool = False) -> None:
    """Write what `read_kernel` reads back. A PNG is for looking at: it has the largest weight as white."""
    check_kernel_format(path)
    suffix, name = Path(path).suffix.lower(), writable_format(path)
    if kernel.ndim > 2:
        if name not in ("NPY", "PNG", "TIFF"):
            raise ValueError(f"{path}: kernels for each channel are saved as .npy, .tif or .png")
        kernel = np.dstack(tuple(kernel.reshape(-1, *kernel.shape[-2:])))
    if name == "PNG":
        if kernel.clip(max=0).sum() < -_NEGLIGIBLE:
            warn(path, "a PNG shows the kernel's negative weights as black; to use the kernel again, save it as .npy")
        kernel = (kernel.clip(min=0) * (65535 / kernel.max())).round().astype(np.uint16)
    if name:
        write_picture(Picture.from_array(kernel.astype(np.float32) if name == "TIFF" else kernel), path, overwrite)
        return
    with atomic_write(path, overwrite) as file:
        if suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"kernel": kernel})
        else:
            np.savetxt(file, kernel, "%.9e", _SEPARATORS[suffix])
