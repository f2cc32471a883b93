"""Small helpers that were released, and that the package no longer uses."""

from ..utils.devices import _PRECISIONS


def is_estimated(kernel: str) -> bool:
    return kernel.split(":")[0] == "auto"


class _FullPrecisionEverywhere:
    def __enter__(self) -> None:
        for precision in _PRECISIONS.values():
            precision.__enter__()

    def __exit__(self, *_: object) -> None:
        for precision in reversed(_PRECISIONS.values()):
            precision.__exit__()


full_precision = _FullPrecisionEverywhere()
