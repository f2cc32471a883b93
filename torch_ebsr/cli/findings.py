"""Finding out once how a file's pictures were made, and saying so."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..degradation.value import Degradation
from ..files import IntensityRange, Picture


def most_detailed(pictures: Iterable[Picture], intensity: IntensityRange) -> Picture:
    """The page that says most about the blur. A stack's first page is often empty or out of focus."""

    def detail(picture: Picture) -> float:
        values, valid = intensity.stretch(picture).float(), picture.valid
        values = values if valid is None else values.where(valid, torch.nan)
        return float(sum(values.diff(dim=axis).square().nansum() for axis in (1, 2)))

    return max(pictures, key=detail)


def _widths(kernel: Tensor) -> str:
    """Those of the box that is as high as the kernel's profile on each axis."""
    return "×".join(f"{1 / float(kernel.sum(axis).max()):.1f}" for axis in (0, 1))


def describe(found: Degradation) -> str:
    """One line on the kernel, the compression and the noise."""
    jpeg = next((f"JPEG {compression}" for compression in found.jpeg if compression), "no JPEG compression")
    low, high = (f"{float(level):.3g}" for level in found.noise_std.aminmax())
    return (
        f"kernel about {_widths(found.kernel)} pixels wide, {jpeg}, noise {low if low == high else f'{low} to {high}'}"
    )
