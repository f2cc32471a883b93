"""Finding the images in folders, and naming their outputs."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ...utils.atomic import PathLike

_FORMATS = "apng avif bmp gif heic heif jfif jp2 jpe jpeg jpg pbm pfm pgm png pnm ppm tga tif tiff webp"
IMAGE_SUFFIXES = frozenset(f".{suffix}" for suffix in _FORMATS.split())
# Inputs that may hold floats, bands or a stack.
_TIFF_OUTPUTS = (".tif", ".btf", ".tf8", ".gtif", ".lsm", ".stk", ".pfm", ".pgm")


def list_images(folder: PathLike, recursive: bool = False, arrays: bool = False) -> list[Path]:
    """The files with an image's suffix, and with ``arrays`` the ``.npy`` files, in order, without hidden ones."""
    folder = Path(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
    found = sorted(
        path
        for path in folder.glob("**/*" if recursive else "*")
        if (path.suffix.lower() in IMAGE_SUFFIXES or (arrays and path.suffix.lower() == ".npy"))
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
    if not found:
        nested = not recursive and any(path.is_dir() for path in folder.iterdir())
        raise ValueError(f"{folder} holds no images" + " (its subfolders were not searched)" * nested)
    return found


def lossless_suffix(path: Path) -> str:
    """The suffix of a format that holds whatever ``path`` holds."""
    suffix = path.suffix.lower()
    return suffix if suffix in (".tiff", ".npy") else ".tif" if suffix in _TIFF_OUTPUTS else ".png"


def distinct_outputs(names: Sequence[Path], suffixes: Sequence[str]) -> list[Path]:
    """Give each name its new suffix, keeping all distinct, also on file systems that ignore case.

    ``a.png`` and ``a.jpg`` become ``a.png`` and ``a.jpg.png``. Equal names are numbered.
    """
    taken: set[str] = set()
    outputs = list(names)

    def key(path: Path) -> str:
        return unicodedata.normalize("NFC", str(path)).casefold()

    # Files that keep their name choose first.
    for index in sorted(range(len(names)), key=lambda index: names[index].suffix != suffixes[index]):
        name, suffix = names[index], suffixes[index]
        output, number = name.with_suffix(suffix), 1
        if key(output) in taken and name.suffix != suffix:
            output = name.with_name(name.name + suffix)
        while key(output) in taken:
            number += 1
            output = name.with_name(f"{name.stem}-{number}{suffix}")
        taken.add(key(output))
        outputs[index] = output
    return outputs
