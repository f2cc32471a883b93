"""The compression in a degradation: what ``jpeg`` may be, finding what it leaves open, and applying it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimation.compression.detection import find_coarsest, find_compression
from ..estimation.screen.blocks import may_be_compressed
from ..observations.compression import SUBSAMPLING_NAMES, Compression
from ..operators.blocks import BLOCK
from ..operators.boundary import extend, middle
from ..operators.color import YCBCR
from ..operators.filling import fill
from ..simulation.finishing import saved_as_jpeg
from ..utils import checks
from ..utils.devices import may_read
from ..utils.tensors import to_dtype, working_dtype

JpegLike = int | str | Compression | Tensor | Sequence[Any] | dict[int, Any] | np.ndarray | None
#: For one image: its compression as far as it is known, "auto", or None for none.
JpegSetting = Compression | str | None
# An earlier compression is sought in this much of a large picture, which bounds the memory.
SEARCHED_SIDE = 2048


def _setting(jpeg: Any) -> JpegSetting:
    # YAML reads `off` as false.
    if jpeg is None or jpeg is False or (isinstance(jpeg, str) and jpeg == "off"):
        return None
    if isinstance(jpeg, dict) and "tables" in jpeg:
        return Compression(**jpeg)
    return jpeg if isinstance(jpeg, Compression) or (isinstance(jpeg, str) and jpeg == "auto") else Compression(jpeg)


def jpeg_settings(jpeg: JpegLike) -> list[JpegSetting]:
    """One setting for all images, or one for each.

    A flat list is one quality for each image, unless it has the 64 entries of a table. Tables for each image are
    ``(N, 1 to 3, 8, 8)``, or a list of `Compression`.
    """
    if isinstance(jpeg, Tensor | np.ndarray):
        jpeg = jpeg.tolist()
    if not isinstance(jpeg, list | tuple) or not jpeg:
        return [_setting(jpeg)]
    nested = [isinstance(item, list | tuple | np.ndarray | Tensor) for item in jpeg]
    if all(nested):
        for_each = np.asarray(jpeg[0], dtype=object).ndim == 3
    else:
        for_each = any(nested) or len(jpeg) != 64 or not all(isinstance(item, int | float) for item in jpeg)
    return [_setting(item) for item in jpeg] if for_each else [_setting(jpeg)]


def describe(settings: Sequence[JpegSetting]) -> Any:
    """The settings as a plain value."""
    plain = [
        (setting.quality if setting.is_standard else "custom") if isinstance(setting, Compression) else setting
        for setting in settings
    ]
    return plain[0] if len(plain) == 1 else plain


def _evidence(image: Tensor, data_range: checks.DataRange, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The planes in JPEG's own levels, and the pixels that are clipped or missing."""
    black, white = checks.value_range(image, data_range)
    levels = (image.detach().to(working_dtype(image.dtype)) - black).float() * (255 / (white - black)) - 128
    unusable = (levels < -127.5) | (levels > 126.5)
    if valid is not None:
        levels, unusable = fill(levels, valid), unusable | ~valid
    return YCBCR.split(levels) if len(image) == 3 else levels[:1], unusable.any(0)


def _complete(image: Tensor, setting: JpegSetting, valid: Tensor | None) -> Compression | None:
    given = setting if isinstance(setting, Compression) else None
    if setting is None or (given and given.offset and (given.subsampling or len(image) != 3)):
        return given
    if not may_read(image):
        return given and Compression(given.tables, given.subsampling or (2, 2), given.offset or (0, 0))
    evidence = _evidence(image, 255, valid)
    found = find_compression(*evidence, given)
    return find_coarsest(*evidence, found) if found and not given else found


def coarsest_compression(pixels: Tensor, last: Compression | None) -> Compression | None:
    """The compression that harmed ``(C, h, w)`` uint8 pixels most: that of their file, ``last``, or an earlier one.

    A JPEG that was saved again at a higher quality keeps the artefacts of the first time, which its file does not tell.
    A picture that is no JPEG has None for ``last``, and gets None.
    """
    if last is None:
        return None
    # A corner at a multiple of 32 keeps every block grid in its place.
    return find_coarsest(*_evidence(middle(pixels, (SEARCHED_SIDE, SEARCHED_SIDE), 32), 1.0, None), last)


def compressions(
    images: Tensor, settings: Sequence[JpegSetting], valid: Tensor | None = None
) -> list[Compression | None]:
    """Of floats ``(N, C, h, w)`` on the 0–255 scale, with all that the settings leave open found from their pixels."""
    settings = checks.each("jpeg settings", settings, len(images))
    if not any(settings):
        return [None] * len(images)
    if "auto" in settings and may_read(images):
        luma = YCBCR.split(images)[:, 0] if images.shape[1] == 3 else images[:, 0]
        pairs = zip(settings, may_be_compressed(luma), strict=True)
        settings = [None if setting == "auto" and not may_be else setting for setting, may_be in pairs]
    return [
        _complete(image, setting, None if valid is None else valid[index])
        for index, (image, setting) in enumerate(zip(images, settings, strict=True))
    ]


def _saved_and_read(pixels: Tensor, compression: Compression) -> Tensor:
    """``(1 or 3, h, w)`` uint8 through libjpeg."""
    factors = (compression.subsampling or (2, 2)) if len(pixels) == 3 else (1, 1)
    offset = compression.offset or (0, 0)
    if factors == (2, 1):  # Pillow writes only the transpose of this layout.
        return _saved_and_read(pixels.mT, Compression(compression.tables.swapaxes(1, 2), (1, 2), offset[::-1])).mT
    if factors not in ((1, 1), (1, 2), (2, 2)):
        raise ValueError(f"a JPEG whose chroma is subsampled by {factors} cannot be written, only restored")
    top, left = (start % (BLOCK * factor) for start, factor in zip(offset, factors, strict=True))
    padded = extend(pixels, (top, 0), (left, 0), "symmetric")
    tables = compression.tables.round().clip(1, 255).astype(int).reshape(3, -1)[: len(pixels)].tolist()
    return saved_as_jpeg(padded, qtables=tables, subsampling=SUBSAMPLING_NAMES[factors])[:, top:, left:]


def through_jpeg(images: Tensor, compression: Compression, value_range: Sequence[float] = (0, 1)) -> Tensor:
    """Floats ``(..., C, h, w)``, saved by Pillow and read back. Unless it says otherwise, chroma is 4:2:0."""
    if images.shape[-3] not in (1, 3):
        raise ValueError(f"JPEG needs 1 or 3 channels, got {images.shape[-3]}")
    black, white = value_range
    levels = to_dtype((images.detach().cpu().double() - black) * (255 / (white - black)), torch.uint8)
    decoded = [_saved_and_read(pixels, compression) for pixels in levels.reshape(-1, *images.shape[-3:])]
    return torch.stack(decoded).view(images.shape).to(images) / (255 / (white - black)) + black
