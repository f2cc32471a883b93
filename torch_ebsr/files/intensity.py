"""Bringing deep pictures to the solver's range, and back."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..utils.checks import DataRange, value_range
from .picture import Picture

# Pictures of 8 bits whose values all lie below this hold counts rather than a photograph, and are stretched too.
DIM = 32
MOST_LOST = 0.03
# The steps of the R2 sequence, whose fractional parts cover every small area evenly.
_DITHER = (0.7548776662, 0.5698402910)


def shown(picture: Picture) -> Tensor | None:
    """``(C, H, W)``, True at the pixels that are neither missing nor wholly transparent. None if all are."""
    valid = picture.usable
    if picture.alpha is None:
        return valid
    opaque = (picture.alpha.double() > 0).expand(picture.pixels.shape)
    return opaque if valid is None else opaque & valid


def in_type_of(values: Tensor, picture: Picture) -> Tensor:
    """Floats in the picture's type: rounded, within its limits, and never equal to its no-data value."""
    array: NDArray[Any] = values.double().cpu().numpy()
    dtype, nodata = picture.pixels[:0].cpu().numpy().dtype, picture.metadata.nodata
    if dtype.kind == "f":
        return torch.from_numpy(array.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype))
    least, most = np.iinfo(dtype).min, picture.metadata.maxval or np.iinfo(dtype).max
    # The largest 64-bit integers round up as floats, and would wrap.
    result = array.round().clip(least, most if float(most) == most else np.nextafter(float(most), 0))
    if nodata is not None:
        upward = (nodata == least) | ((array > nodata) & (nodata != most))
        result = np.where(result == nodata, nodata + np.where(upward, 1, -1), result)
    return torch.from_numpy(result.astype(dtype))


class IntensityRange(NamedTuple):
    """The lowest value of some deep pictures, and the distance to the highest, as ``(1, 1, 1)`` or for each band.

    Deep images seldom fill their type's range, and the prior expects full contrast, so they are stretched for the
    solve. Pictures of 8 bits pass through as they are, unless they are very dim.
    """

    low: Tensor
    span: Tensor
    #: Whether pictures of 8 bits are stretched too.
    dim: bool = False

    @classmethod
    def of(cls, pictures: Iterable[Picture]) -> "IntensityRange":
        """One range for all ``pictures``, from one pass over them. Only the pixels that are `shown` count."""
        # The lowest value, and the negative of the highest.
        ends = torch.full((2, 1), torch.inf, dtype=torch.float64)
        index, dim, has_deep = -1, True, False
        for picture in pictures:
            has_deep |= picture.is_deep
            if not picture.is_deep:
                visible = picture.pixels if (counted := shown(picture)) is None else picture.pixels * counted
                dim = dim and picture.compression is None and int(visible.max()) < DIM
                if not dim:
                    continue
            index += 1
            values, counted = picture.pixels.cpu().double(), shown(picture)
            signed = [part if counted is None else part.where(counted.cpu(), torch.inf) for part in (values, -values)]
            own = torch.stack([part.amin((1, 2)) for part in signed])
            if not picture.bands or (index and own.shape != ends.shape):
                own, ends = own.amin(1, keepdim=True), ends.amin(1, keepdim=True)
            ends = ends.minimum(own)
        low, high = (end.nan_to_num(posinf=0, neginf=0).view(-1, 1, 1) for end in (ends[0], -ends[1]))
        return cls(low, torch.where(high > low, high - low, 1), dim and not has_deep and bool((high > low).any()))

    def for_any_type(self, picture: Picture) -> "IntensityRange":
        """The range with which the picture is solved as it is now, but in floats, so that no result is rounded."""
        return self if self.stretches(picture) else IntensityRange(self.low[:1] * 0, self.span[:1] * 0 + 255, True)

    def full_scale(self, picture: Picture, data_range: DataRange = 1.0) -> tuple[float, float] | None:
        """The black and white that the picture's type stands for. None if its values are counts or measurements."""
        black, white = value_range(picture.pixels, data_range)
        lowest, highest = float(self.low.min()), float((self.low + self.span).max())
        if picture.pixels.is_floating_point():
            return (black, white) if max(highest - black, black - lowest) <= 4 * (white - black) else None
        is_scaled = picture.pixels.dtype == torch.uint8 or (picture.pixels.dtype == torch.uint16 and highest > 255)
        return (black, picture.metadata.maxval or white) if is_scaled else None

    def stretches(self, picture: Picture) -> bool:
        """Whether `stretch` changes the picture's values."""
        return picture.is_deep or self.dim

    def unit(self, picture: Picture, data_range: DataRange = 1.0) -> Tensor:
        """How many of the picture's own levels make 1 in the result of `stretch`. Divide a noise level by it."""
        black, white = value_range(self.span, data_range)
        return self.span / (white - black) if self.stretches(picture) else torch.ones(1, 1, 1, dtype=torch.float64)

    def stretch(self, picture: Picture, data_range: DataRange = 1.0) -> Tensor:
        """The pixels for a solver: uint8 as they are, and others as float32 in ``data_range``, black if missing."""
        if not self.stretches(picture):
            return picture.pixels
        values, valid = (picture.pixels.cpu().double() - self.low) / self.unit(picture, data_range), picture.usable
        return (values if valid is None else values.where(valid, 0)).float() + value_range(values, data_range)[0]

    def levels(self, result: Tensor, picture: Picture, data_range: DataRange = 1.0) -> Tensor:
        """A solver's result in floats, as the picture's levels in float64."""
        above_black = result.cpu().double() - value_range(self.span, data_range)[0]
        return above_black * self.unit(picture, data_range) + self.low

    def restore(self, result: Tensor, picture: Picture, data_range: DataRange = 1.0) -> Tensor:
        """A solver's result on stretched pixels, in the type and the levels of ``picture``, on the CPU."""
        if self.stretches(picture):
            return _with_its_light(self.levels(result, picture, data_range), picture, float(self.span.max()))
        return result.cpu() if picture.metadata.nodata is None else in_type_of(result, picture)


def _loses_light(levels: Tensor, rounded: Tensor, span: float) -> bool:
    """Whether an integer type has changed the sum of a result above its background."""
    exact, stored = levels.flatten(), rounded.double().flatten()
    light = (exact - stored[:: len(exact) // 2**16 | 1].median()).abs().sum()
    errors = stored - exact
    # Chance alone moves the sum by about the root of the squared errors, and float32 each value by a share of the span.
    chance = 3.5 * errors.clamp(-1, 1).norm() + 1e-6 * span * len(exact)
    return bool(errors.sum().abs() > max(MOST_LOST * light, chance))


def _with_its_light(levels: Tensor, picture: Picture, span: float) -> Tensor:
    """`in_type_of`. Where that would lose or add light, as it does to a fifth of a count, the values are dithered."""
    rounded = in_type_of(levels, picture)
    if rounded.is_floating_point() or not _loses_light(levels, rounded, span):
        return rounded
    # What is cut off below the type's least value is taken from the rest.
    kept = levels.clamp_min(least := torch.iinfo(rounded.dtype).min)
    added, total = (part.sum((-2, -1), keepdim=True) for part in (kept - levels, kept - least))
    kept -= (kept - least) * (added / total).nan_to_num().clamp_max(1)
    rows, columns = (step * torch.arange(side).double() for step, side in zip(_DITHER, levels.shape[-2:], strict=True))
    rounded = in_type_of((kept + (rows[:, None] + columns) % 1).floor(), picture)
    if levels.max() > rounded.double().max() + 1 and _loses_light(levels, rounded, span):
        raise ValueError(f"the result reaches {levels.max():.0f}, too much for its type: give --dtype float32")
    warnings.warn("the result is dithered, as rounding would change its light: see --dtype float32", stacklevel=1)
    return rounded
