"""A picture as a viewer shows it, converted from and to arrays and Pillow's modes."""

import io
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..observations.compression import Compression
from .metadata import Bands, Metadata
from .outliers import outliers

_DEEP_DTYPES = {"I": np.int32, "F": np.float32, **dict.fromkeys(("I;16", "I;16L", "I;16B", "I;16N"), np.uint16)}
# For each EXIF orientation: whether to swap the axes, and which to reverse after that.
TURNS = {2: (False, [2]), 3: (False, [1, 2]), 4: (False, [1]), 5: (True, []), 6: (True, [2]), 7: (True, [1, 2])}
TURNS[8] = (True, [1])


def _profile_space(profile: bytes | None) -> bytes:
    return profile[16:20] if profile else b""


def _is_grey(image: Image.Image) -> bool:
    if image.mode in ("P", "PA"):
        rgb = np.asarray(image.convert("RGBA"))[..., :3]
        return bool((rgb == rgb[..., :1]).all()) and _profile_space(image.info.get("icc_profile")) != b"RGB "
    return image.mode in ("1", "L", "LA", "La")


def _both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return first if second is None else second if first is None else first & second


@dataclass(frozen=True)
class Picture:
    """Grey, RGB or bands as ``(C, H, W)`` ``pixels`` in the file's own type, with ``(1, H, W)`` alpha of that type."""

    pixels: Tensor
    alpha: Tensor | None = None
    #: An ICC profile.
    profile: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)
    #: How the JPEG file that these pixels were read from stored them. It is what the solver's ``jpeg`` takes.
    compression: Compression | None = None
    #: ``(C, H, W)``, False at further pixels that a solve is to ignore and fill. It is not written.
    mask: Tensor | None = None

    @classmethod
    def from_array(cls, array: NDArray[Any], has_alpha: bool = False, profile: bytes | None = None) -> "Picture":
        """From ``(H, W)`` or ``(H, W, C)``. The profile is kept only if it describes the channels."""
        if array.dtype.kind not in "buif" or array.dtype.itemsize > 8:
            raise ValueError(f"its pixels are {array.dtype}, and only integers and floats can be enlarged")
        array = array * np.uint8(255) if array.dtype.kind == "b" else array
        array = np.require(np.atleast_3d(array), f"{array.dtype.kind}{array.dtype.itemsize}", ["W", "E"])
        planes = torch.from_numpy(array.copy() if min(array.strides) < 0 else array).permute(2, 0, 1)
        pixels, alpha = (planes[:-1], planes[-1:]) if has_alpha else (planes, None)
        applies = _profile_space(profile) == (b"GRAY" if len(pixels) < 3 else b"RGB ")
        return cls(pixels, alpha, profile if applies else None)

    @classmethod
    def from_pil(cls, image: Image.Image) -> "Picture":
        """Convert any mode. The profile is kept only if it describes the resulting channels."""
        profile = image.info.get("icc_profile")
        if image.mode in _DEEP_DTYPES:
            return cls.from_array(np.asarray(image).astype(_DEEP_DTYPES[image.mode]), False, profile)
        if image.mode == "CMYK" and _profile_space(profile) == b"CMYK":
            from PIL import ImageCms

            source, target = io.BytesIO(profile or b""), ImageCms.createProfile("sRGB")
            with suppress(ImageCms.PyCMSError):
                image = ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
        has_alpha = image.has_transparency_data
        mode = ("L" if _is_grey(image) else "RGB") + "A" * has_alpha
        return cls.from_array(np.array(image.convert(mode)), has_alpha, profile)

    def to_array(self) -> NDArray[Any]:
        """``(H, W)`` for one channel, otherwise ``(H, W, C)`` with alpha last."""
        parts = [part.cpu().permute(1, 2, 0).numpy() for part in (self.pixels, self.alpha) if part is not None]
        array = np.ascontiguousarray(np.concatenate(parts, -1))
        return array[..., 0] if array.shape[-1] == 1 else array

    def to_pil(self) -> Image.Image:
        """The picture in the Pillow mode that holds it exactly."""
        image = Image.fromarray(self.to_array())
        if self.profile:
            image.info["icc_profile"] = self.profile
        return image

    @property
    def bands(self) -> Bands | None:
        """How the channels are stored, if they are neither grey nor RGB."""
        return self.metadata.bands or (None if len(self.pixels) in (1, 3) else Bands())

    @property
    def is_deep(self) -> bool:
        """Whether the values are anything but the usual 0 to 255."""
        return self.pixels.dtype != torch.uint8 or self.metadata.maxval is not None

    @property
    def valid(self) -> Tensor | None:
        """``(C, H, W)``, False at NaN, infinity and the no-data value. None if no pixel is missing."""
        values, nodata = self.pixels.cpu().numpy(), self.metadata.nodata
        valid = np.isfinite(values)
        if nodata is not None:
            with np.errstate(over="ignore"):
                valid &= values != (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
        return None if valid.all() else torch.from_numpy(valid)

    @cached_property
    def outliers(self) -> Tensor | None:
        """``(C, H, W)``, True at hot pixels and at marks that no tag names. None if there are none, as in 8 bits."""
        step = 2 if self.metadata.mosaic else 1
        return outliers(self.pixels, _both(self.valid, self.mask), step) if self.is_deep else None

    @property
    def unmarked(self) -> Tensor | None:
        """`valid`, without the `outliers`."""
        return _both(self.valid, None if self.outliers is None else ~self.outliers)

    @property
    def usable(self) -> Tensor | None:
        """The pixels that a solve takes as data. None if it takes all."""
        return _both(self.unmarked, self.mask)

    def described(self, **metadata: Any) -> "Picture":
        """With these fields of `Metadata` replaced."""
        return replace(self, metadata=replace(self.metadata, **metadata))

    def upright(self, orientation: int) -> "Picture":
        """Turned as an EXIF orientation from 1 to 8 asks."""
        if orientation not in TURNS:
            return self
        swap, reversed_axes = TURNS[orientation]

        def turn(planes: Tensor) -> Tensor:
            return torch.from_numpy(np.flip((planes.mT if swap else planes).numpy(), tuple(reversed_axes)).copy())

        turned = replace(self, pixels=turn(self.pixels), alpha=None if self.alpha is None else turn(self.alpha))
        resolution = self.metadata.resolution
        return turned.described(resolution=resolution[::-1]) if swap and resolution else turned
