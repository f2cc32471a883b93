"""Finding the images in folders."""

from pathlib import Path

from ...utils.atomic import PathLike
from ..suffixes import IMAGE_SUFFIXES


def _visible(folder: Path, recursive: bool) -> list[Path]:
    files = (path for path in folder.glob("**/*" if recursive else "*") if not path.is_dir())
    return sorted(path for path in files if not any(part.startswith(".") for part in path.relative_to(folder).parts))


def other_files(folder: Path, recursive: bool = False) -> str:
    """Words on any files that are no images or arrays, such as ``2 files of other kinds (.dng, .txt)``."""
    others = [path for path in _visible(folder, recursive) if path.suffix.lower() not in (".npy", *IMAGE_SUFFIXES)]
    kinds = ", ".join(sorted({path.suffix.lower() or "no suffix" for path in others}))
    files = "files of other kinds" if len(others) > 1 else "file of another kind"
    return f"{len(others)} {files} ({kinds})" if others else ""


def list_images(folder: PathLike, recursive: bool = False, arrays: bool = False) -> list[Path]:
    """The files with an image's suffix, and with ``arrays`` the ``.npy`` files, in order, without hidden ones."""
    folder = Path(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
    suffixes = IMAGE_SUFFIXES | {".npy"} if arrays else IMAGE_SUFFIXES
    found = [path for path in _visible(folder, recursive) if path.suffix.lower() in suffixes]
    if not found:
        others = other_files(folder, recursive)
        nested = not recursive and any(path.is_dir() for path in folder.iterdir())
        hints = f", only {others}" * bool(others) + " (its subfolders were not searched)" * nested
        raise ValueError(f"{folder} holds no images{hints}")
    return found
