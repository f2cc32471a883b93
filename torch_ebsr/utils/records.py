"""Files of tensors and plain values, each with the name and the version of its format."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from .atomic import PathLike, atomic_write


class Format(NamedTuple):
    """A kind of file, and the version that this release writes. It reads the earlier ones too."""

    name: str
    version: int


def check_version(name: object, version: Any, latest: int) -> None:
    """Raise unless this release reads what was stored in that version."""
    if version not in range(1, latest + 1):
        advice = f"this release reads up to version {latest}: upgrade torch_ebsr"
        raise ValueError(f"{name} has format version {version!r}, and {advice}")


def plain_values(path: PathLike, load: Callable[[PathLike], Any] | None = None) -> dict[str, Any]:
    """The dictionary in a file of torch's, or of the kind that ``load`` reads. It is empty for any other file."""
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            values = load(path) if load else torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # The unpickler raises nearly anything on foreign bytes, and advises an unsafe retry.
            values = None
    return values if isinstance(values, dict) else {}


def read_record(path: PathLike, file_format: Format) -> dict[str, Any]:
    """Read a file without running code from it, and check its format and version."""
    record = plain_values(path)
    if record.get("format") != file_format.name:
        raise ValueError(f"{path} is not a {file_format.name} file, or is damaged")
    check_version(path, record.get("version"), file_format.version)
    return record


def write_record(path: PathLike, file_format: Format, content: Mapping[str, Any], overwrite: bool) -> None:
    """The counterpart of `read_record`."""
    with atomic_write(path, overwrite) as file:
        torch.save({"format": file_format.name, "version": file_format.version, **content}, file)
