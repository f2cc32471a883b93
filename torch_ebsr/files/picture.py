"""A picture as a viewer shows it, converted from and to Pillow's modes."""

import io
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor

_DEEP_DTYPES = {"I": np.int32, "F": np.float32, **dict.fromkeys(("I;16", "I;16L", "I;16B", "I;16N"), np.uint16)}


def _profile_space(profile: bytes | None) -> bytes:
    return profile[16:20] if profile else b""


def _is_grey(image: Image.Image) -> bool:
    if image.mode in ("P", "PA"):
        rgb = np.asarray(image.convert("RGBA"))[..., :3]
        return bool((rgb == rgb[..., :1]).all()) and _profile_space(image.info.get("icc_profile")) != b"RGB "
    return image.mode in ("1", "L", "LA", "La")


def _to_srgb(image: Image.Image, profile: bytes) -> Image.Image:
    from PIL import ImageCms

    try:
        return (
            ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
            or image
        )
    except ImageCms.PyCMSError:
        return image


@dataclass(frozen=True)
class Picture:
    """Grey or RGB ``pixels`` as ``(C, H, W)`` in the file's own depth, ``(1, H, W)`` uint8 alpha, an ICC profile."""

    pixels: Tensor
    alpha: Tensor | None = None
    profile: bytes | None = None

    @classmethod
    def from_pil(cls, image: Image.Image) -> "Picture":
        """Convert any mode. The profile is kept only if it describes the resulting channels."""
        profile = image.info.get("icc_profile")
        if image.mode in _DEEP_DTYPES:
            array = np.asarray(image).astype(_DEEP_DTYPES[image.mode])[..., None]
            has_alpha = False
        else:
            if image.mode == "CMYK" and _profile_space(profile) == b"CMYK":
                image = _to_srgb(image, profile or b"")
            has_alpha = image.has_transparency_data
            mode = ("L" if _is_grey(image) else "RGB") + "A" * has_alpha
            array = np.atleast_3d(np.array(image.convert(mode)))
        planes = torch.from_numpy(array).permute(2, 0, 1)
        pixels, alpha = (planes[:-1], planes[-1:]) if has_alpha else (planes, None)
        applies = _profile_space(profile) == (b"GRAY" if len(pixels) == 1 else b"RGB ")
        return cls(pixels, alpha, profile if applies else None)

    def to_pil(self) -> Image.Image:
        """The picture in the Pillow mode that holds it exactly."""
        planes = self.pixels if self.alpha is None else torch.cat([self.pixels, self.alpha])
        array = np.ascontiguousarray(planes.cpu().permute(1, 2, 0).numpy())
        image = Image.fromarray(array[..., 0] if len(planes) == 1 else array)
        if self.profile:
            image.info["icc_profile"] = self.profile
        return image
