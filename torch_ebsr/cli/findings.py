"""The page from which to find out how a file's pictures were made."""

from collections.abc import Iterable

import torch

from ..files import IntensityRange, Picture


def most_detailed(pictures: Iterable[Picture], intensity: IntensityRange) -> Picture:
    """The page that says most about the blur. A stack's first page is often empty or out of focus."""

    def detail(picture: Picture) -> float:
        values, valid = intensity.stretch(picture).float(), picture.usable
        values = values if valid is None else values.where(valid, torch.nan)
        return float(sum(values.diff(dim=axis).square().nansum() for axis in (1, 2)))

    return max(pictures, key=detail)
