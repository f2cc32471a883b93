"""Small helpers that were released, and that the package no longer uses."""

from typing import Any

from torch import Tensor

from ..degradation.jpeg import Compression, through_jpeg
from ..utils.devices import _PRECISIONS


def is_estimated(kernel: str) -> bool:
    return kernel.split(":")[0] == "auto"


def is_blind(kernel: Any) -> bool:
    return isinstance(kernel, str) and is_estimated(kernel)


def saved_at_quality(images: Tensor, quality: int) -> Tensor:
    return through_jpeg(images, Compression(quality))


class _FullPrecisionEverywhere:
    def __enter__(self) -> None:
        for precision in _PRECISIONS.values():
            precision.__enter__()

    def __exit__(self, *_: object) -> None:
        for precision in reversed(_PRECISIONS.values()):
            precision.__exit__()


full_precision = _FullPrecisionEverywhere()
