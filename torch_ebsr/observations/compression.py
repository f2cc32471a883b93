"""How a JPEG was stored: its quantisation tables, chroma subsampling and block grid."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ..operators.blocks import BLOCK
from ..operators.kernels import Array
from ..utils import checks

# Tables K.1 and K.2 of the JPEG standard (ITU-T T.81), for luma and chroma. libjpeg scales them by the quality.
_LUMA = """16 11 10 16 24 40 51 61   12 12 14 19 26 58 60 55   14 13 16 24 40 57 69 56   14 17 22 29 51 87 80 62
    18 22 37 56 68 109 103 77   24 35 55 64 81 104 113 92   49 64 78 87 103 121 120 101   72 92 95 98 112 100 103 99"""
_CHROMA = np.pad([[17, 18, 24, 47], [18, 21, 26, 66], [24, 26, 56, 99], [47, 66, 99, 99]], (0, 4), constant_values=99)
_BASE = np.stack([np.array(_LUMA.split(), int).reshape(BLOCK, BLOCK), _CHROMA, _CHROMA])
_PERCENT = np.array([5000 // quality if quality < 50 else 200 - 2 * quality for quality in range(1, 101)])
#: ``(100, 3, 8, 8)``: libjpeg's tables for the qualities 1 to 100.
STANDARD_TABLES = np.clip((_PERCENT[:, None, None, None] * _BASE + 50) // 100, 1, 255).astype(np.float64)
SUBSAMPLING_NAMES = {(1, 1): "4:4:4", (1, 2): "4:2:2", (2, 1): "4:4:0", (2, 2): "4:2:0", (1, 4): "4:1:1"}


def _tables(given: Any) -> Array:
    if isinstance(given, Real):
        return STANDARD_TABLES[checks.whole_number("the jpeg quality", given, 1, 100) - 1]
    if isinstance(given, dict):  # As Pillow's `quantization`.
        given = [given[key] for key in sorted(given)]
    try:
        tables = np.array(given.detach().cpu().tolist() if isinstance(given, Tensor) else given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"jpeg must be a quality, quantisation tables, 'auto' or 'off', got {given!r}") from None
    if tables.ndim == 0:
        return _tables(tables.item())
    if tables.shape not in [(*count, *shape) for count in ((), (1,), (2,), (3,)) for shape in ((8, 8), (64,))]:
        raise ValueError(f"jpeg must hold one to three tables of 8×8 or 64 steps, got shape {tables.shape}")
    if (bad := tables[~((tables > 0) & np.isfinite(tables))]).size:
        raise ValueError(f"a jpeg table's steps must be finite and above zero, got {bad[0]:g}")
    return tables.reshape(-1, BLOCK, BLOCK).take(range(3), 0, mode="clip")


@dataclass(frozen=True, eq=False)
class Compression:
    """How one image was compressed. What is None is found from its pixels."""

    #: A libjpeg quality, or one to three tables in row order (not zigzag). It becomes ``(3, 8, 8)``: Y, Cb and Cr.
    tables: Any
    #: The pixels that share one chroma sample, as (rows, columns).
    subsampling: tuple[int, int] | None = None
    #: The rows and columns that were cropped from the top and the left since the image was compressed.
    offset: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        vars(self).update(tables=_tables(self.tables))
        for name, limits in (("subsampling", (1, 4)), ("offset", (0,))):
            if (pair := getattr(self, name)) is not None:
                vars(self)[name] = tuple(checks.whole_number(name, n, *limits) for n in checks.pair(name, pair))

    @property
    def quality(self) -> int:
        """The libjpeg quality whose luma table is nearest to this one."""
        return int(np.abs(np.log(STANDARD_TABLES[:, 0] / self.tables[0])).sum((1, 2)).argmin()) + 1

    @property
    def is_standard(self) -> bool:
        """Whether the tables are libjpeg's for `quality`."""
        return bool((STANDARD_TABLES[self.quality - 1] == self.tables).all())

    def __str__(self) -> str:
        chroma = SUBSAMPLING_NAMES.get(self.subsampling or (0, 0))
        return f"quality {'' if self.is_standard else 'about '}{self.quality}" + (f", {chroma}" if chroma else "")
