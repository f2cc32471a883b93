"""HEIC, through pillow-heif."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from ...utils.process import optional
from ..picture import Picture
from . import Contents, warn
from .exif import exif_fields, exif_tags
from .png import transfer_of

_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def is_heif(start: bytes) -> bool:
    """Whether a file starts as HEIC does. AVIF has the same container."""
    brands = start[8 : int.from_bytes(start[:4], "big")]
    return start[4:8] == b"ftyp" and brands.startswith(_BRANDS) and b"avif" not in brands and b"avis" not in brands


def _pictures(image: Any, file: BinaryIO) -> Iterator[Picture]:
    """The decoder turns the picture upright, so its EXIF orientation is not applied again."""
    array, info, channels = np.atleast_3d(np.array(image)), image.info, image.mode.partition(";")[0]
    white = np.iinfo(array.dtype).max
    if array.dtype != np.uint8:
        array = (array * np.float32(white / (2 ** info["bit_depth"] - 1))).round().astype(array.dtype)
    if channels.endswith("a"):  # The colours were multiplied by alpha.
        array[..., :-1] = (array[..., :-1] * (white / array[..., -1:].clip(min=1))).round().clip(max=white)
    picture = Picture.from_array(array, channels.endswith(("A", "a")), info.get("icc_profile"))
    if codes := info.get("nclx_profile"):
        picture = picture.described(transfer=transfer_of(codes["color_primaries"], codes["transfer_characteristics"]))
    if info.get("depth_images") or info.get("aux"):
        warn(file, "its depth map, gain map or mattes are left out")
    yield picture.described(**exif_fields(lambda: exif_tags(info.get("exif") or b""), file))


@contextmanager
def open_heif(file: BinaryIO) -> Iterator[Contents]:
    pillow_heif = optional("pillow_heif", "heic", f"{file.name} is HEIC, which")
    images = pillow_heif.open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    if len(images) > 1:
        warn(file, f"it holds {len(images)} images, of which only the main one is used")
    image = images[images.primary_index]
    yield Contents(1, image.size[0] * image.size[1], _pictures(image, file))
