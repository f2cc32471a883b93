"""The everyday formats, still or animated, through Pillow."""

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image

from ..picture import Picture
from . import Contents, warn
from .deep import PNG_COMPRESSION, decode_deep, stated_transfer
from .exif import exif_fields, exif_for
from .jpeg import stored_compression
from .png import described_chunks, write_with_chunks
from .refusals import check_variant

# In other formats, further frames are previews, depth maps or layers.
_WITH_PAGES = ("GIF", "PNG", "WEBP", "AVIF", "TIFF")
_OPTIONS: dict[str, dict[str, Any]] = {
    "AVIF": {"quality": 100, "subsampling": "4:4:4"},
    "GIF": {"disposal": 2},
    "JPEG": {"quality": 95, "subsampling": 0},
    "PNG": {"compress_level": PNG_COMPRESSION},
    "WEBP": {"lossless": True},
}
_XMP = (
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:dc="http://purl.org/dc/elements/1.1/">'
    '<rdf:Description rdf:about="" dc:source="{}"/></rdf:RDF>'
)
# Milliseconds for each page of a stack that becomes an animation.
_PAGE_DURATION = 100
_CLEAR_INDEX, _TRAILER_BYTES = 255, 1024
# The grey modes that a format lacks, or that other programs cannot read in it, and those that stand in for them.
_WIDENED = {(name, "LA"): "RGBA" for name in ("DDS", "QOI", "SGI", "TGA")} | {("DDS", "L"): "RGB", ("QOI", "L"): "RGB"}


def _orientation(image: Image.Image, file: BinaryIO) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Damaged EXIF raises many types, and is no reason to refuse the pixels.
        warn(file, "its EXIF orientation cannot be read, so the picture is not turned")
        return 1


def _plays(image: Image.Image) -> int:
    """GIF counts the repeats after the first time."""
    loop = image.info.get("loop")
    return 1 if loop is None else loop + (image.format == "GIF" and loop > 0)


def _has_trailer(file: BinaryIO) -> bool:
    """Whether a GIF's last block is followed by its closing sign. Pillow takes the end of the file for that."""
    file.seek(max(file.seek(0, io.SEEK_END) - _TRAILER_BYTES, 0))
    return file.read().rstrip(b"\0 \r\n").endswith(b"\0;")


def _common_mode(image: Image.Image, frames: range) -> str:
    """The mode that holds every frame of a GIF, each of which has colours and transparency of its own."""
    grey, opaque = True, True
    for frame in frames:
        image.seek(frame)
        pixels = np.asarray(image.convert("RGBA"))
        grey = grey and bool((pixels[..., :3] == pixels[..., :1]).all())
        opaque = opaque and bool(pixels[..., 3].all())
    return ("L" if grey else "RGB") + "A" * (not opaque)


def _pictures(image: Image.Image, frames: range, file: BinaryIO) -> Iterator[Picture]:
    deep, animated = decode_deep(image, file), len(frames) > 1
    mode = _common_mode(image, frames) if animated and image.format == "GIF" else None
    plays, transfer = None, stated_transfer(image, file)
    for index, frame in enumerate(frames):
        if frames != range(1):
            image.seek(frame)
        image.load()
        if deep:
            array = deep[index - len(frames)]
            picture = Picture.from_array(array, array.shape[2:] in ((2,), (4,)), image.info.get("icc_profile"))
        else:
            picture = Picture.from_pil(image.convert("RGBA").convert(mode) if mode else image)
        if animated:
            plays = _plays(image) if plays is None else plays
            picture = picture.described(duration=image.info.get("duration"), plays=plays)
        orientation = _orientation(image, file)
        exif = exif_fields(image.getexif, file)
        x, y = map(float, image.info.get("dpi", (0, 0)))
        resolution = (x, y) if 0 < x < math.inf and 0 < y < math.inf else None
        picture = picture.described(resolution=resolution, transfer=transfer, **exif).upright(orientation)
        yield replace(picture, compression=stored_compression(image, orientation))


@contextmanager
def open_pillow(file: BinaryIO) -> Iterator[Contents]:
    with Image.open(file) as image:
        check_variant(image, file)
        # A PSD's frames are its layers, and its main image is all of them merged.
        count = 1 if image.format == "PSD" else getattr(image, "n_frames", 1)
        if count > 1 and image.format not in _WITH_PAGES:
            warn(file, f"it holds {count} images, of which only the main one is used")
            count = 1
        elif b"hdrgm:" in image.info.get("xmp", b""):
            warn(file, "its HDR gain map is left out")
        if image.format == "GIF" and not _has_trailer(file):
            warn(file, f"it is cut short, after {count} frames")
        # An animated PNG may start with a still for viewers that cannot play it.
        frames = range(count > 1 and bool(image.info.get("default_image")), count)
        yield Contents(len(frames), len(frames) * image.width * image.height, _pictures(image, frames, file))


def _with_clear_index(image: Image.Image) -> Image.Image:
    """A palette image whose last entry is transparent. Pillow's own choice of colours is coarse when there is alpha."""
    indexed = image.convert("RGB").quantize(_CLEAR_INDEX, Image.Quantize.MEDIANCUT)
    indexed.putpalette(bytes(indexed.getpalette() or []).ljust(3 * (_CLEAR_INDEX + 1), b"\0"))
    indexed.paste(_CLEAR_INDEX, mask=image.getchannel("A").point(lambda alpha: 255 * (alpha < 128)))
    indexed.info["transparency"] = _CLEAR_INDEX
    return indexed


def write_pillow(file: BinaryIO, pictures: Iterable[Picture], name: str) -> int:
    """Write in the format ``name``, and return the number of frames that the file has."""
    first, *others = everything = list(pictures)
    images = [picture.to_pil() for picture in everything]
    if mode := _WIDENED.get((name, images[0].mode)):
        images = [image.convert(mode) for image in images]
    options = dict(_OPTIONS.get(name, {}))
    if first.profile:
        options["icc_profile"] = first.profile
    if first.metadata.dpi:
        options["dpi"] = first.metadata.dpi
    if first.metadata.exif:
        options["exif"] = exif_for(first.metadata.exif, *images[0].size)
    if first.metadata.stamp and name in ("GIF", "JPEG", "JPEG2000"):
        options["comment"] = first.metadata.stamp
    elif first.metadata.stamp and name in ("AVIF", "WEBP"):
        options["xmp"] = _XMP.format(first.metadata.stamp).encode()
    if name == "ICO":
        options["sizes"] = [images[0].size]
    if name == "GIF" and first.alpha is not None:
        images = list(map(_with_clear_index, images))
    if others:
        durations = [picture.metadata.duration for picture in everything]
        options["duration"] = [_PAGE_DURATION if duration is None else round(duration) for duration in durations]
        plays = first.metadata.plays
        if name != "GIF" or plays != 1:
            options["loop"] = plays - (name == "GIF" and plays > 0)
        options |= {"save_all": True, "append_images": images[1:]}
    if name == "PNG" and (chunks := described_chunks(first.metadata)):
        images[0].save(plain := io.BytesIO(), name, **options)
        write_with_chunks(file, plain.getvalue(), chunks)
    else:
        images[0].save(file, name, **options)
    if not others:
        return 1
    file.seek(0)
    with Image.open(file) as written:
        return getattr(written, "n_frames", 1)
