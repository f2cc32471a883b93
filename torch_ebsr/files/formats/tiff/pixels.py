"""From a TIFF page's samples to what a viewer shows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from ...metadata import Bands
from ...picture import Picture

JPEG_COMPRESSIONS = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_PROFILE = 34675
# How many times the steps of a scale may add up to the way from black to white. A rainbow takes six.
_LONGEST_SCALE = 12
_PILLOW_MODES = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.YCBCR: "YCbCr", PHOTOMETRIC.CIELAB: "LAB"}
_COLOUR_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.CIELAB: 3, PHOTOMETRIC.SEPARATED: 4}


def _has_alpha(page: TiffPage) -> bool:
    """Whether the last sample is alpha. Old programs wrote RGBA without saying so.

    Others call any fourth band alpha. In the types that measurements have, it is solved as a band and keeps its tag.
    """
    if page.dtype not in (np.uint8, np.uint16):
        return False
    if page.extrasamples:
        return page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED
    return page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4 and page.bitspersample == 8


def band_count(page: TiffPage) -> int:
    """1 for a grey or colour page, and otherwise the number of its channels."""
    channels = page.samplesperpixel - _has_alpha(page)
    return 1 if channels == _COLOUR_SAMPLES.get(PHOTOMETRIC(page.photometric), 1) else channels


def _white(page: TiffPage, dtype: np.dtype[Any]) -> int:
    if dtype.kind == "u" and isinstance(page.bitspersample, int) and page.bitspersample > 8:
        return int(2**page.bitspersample - 1)
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def _like(values: NDArray[Any], dtype: np.dtype[Any], white: int) -> NDArray[Any]:
    return (values if dtype.kind == "f" else values.round().clip(0, white)).astype(dtype)


def inverted(page: TiffPage, values: Any, dtype: np.dtype[Any]) -> Any:
    """The values of a page on which white is zero, with black as zero."""
    return (-1 if dtype.kind == "i" else _white(page, dtype)) - values


def table_is_a_scale(page: TiffPage) -> bool:
    """Whether a page's palette colours a quantity, as against listing the colours of a picture or of classes.

    A scale fills its table and changes gradually. The colours of a picture come in any order, or are only a few.
    """
    if page.colormap is None or page.bitspersample > 8:
        return page.colormap is not None
    colours = page.colormap.astype(float)
    steps = np.abs(np.diff(colours)).max(0) / max(colours.max(), 1)
    return page.bitspersample == 8 and steps.sum() <= _LONGEST_SCALE and bool(steps[len(steps) // 2 :].any())


def _look_up(page: TiffPage, indices: NDArray[Any]) -> NDArray[Any]:
    if page.colormap is None:
        raise ValueError("its palette is missing")
    # Some programs store 8-bit colours where 16-bit ones belong.
    colours = (page.colormap.T >> 8 * int(page.colormap.max() > 255)).astype(np.uint8)
    return (colours[:, :1] if (colours == colours[:, :1]).all() else colours)[indices.astype(np.intp)]


def _to_rgb(page: TiffPage, colour: NDArray[Any], profile: bytes | None) -> NDArray[Any]:
    model = PHOTOMETRIC(page.photometric)
    if model in _PILLOW_MODES and not band_count(page) > 1:
        if colour.dtype == np.uint8:
            image = Image.frombytes(_PILLOW_MODES[model], colour.shape[1::-1], colour.tobytes())
            image.info["icc_profile"] = profile
            return Picture.from_pil(image).to_array()
        if model == PHOTOMETRIC.SEPARATED and not profile:
            white = _white(page, colour.dtype)
            light = 1 - colour / white
            return _like(white * light[..., :3] * light[..., 3:], colour.dtype, white)
    layout = f"{colour.shape[-1]} channels of {colour.dtype}{' and a profile' * bool(profile)}"
    raise ValueError(f"its colour model, {model.name} with {layout}, is not supported: convert it to RGB")


def to_picture(page: TiffPage, samples: NDArray[Any], nodata: float | None = None, measured: bool = False) -> Picture:
    """``samples`` are ``(H, W, S)`` as stored, ``page`` describes them, and ``nodata`` marks the missing ones.

    ``measured`` samples stay as they are, and the look-up table through which they are shown becomes metadata.
    """
    model, profile, has_alpha = page.photometric, page.tags.valueof(_PROFILE), _has_alpha(page)
    display: dict[str, Any] = {}
    if measured and page.bitspersample >= 8 and page.samplesperpixel == 1:
        display["white_is_zero"] = model == PHOTOMETRIC.MINISWHITE
        if page.colormap is not None and (model != PHOTOMETRIC.PALETTE or table_is_a_scale(page)):
            display["lookup_table"] = tuple(page.colormap.ravel().tolist())
        model = PHOTOMETRIC.MINISBLACK if any(display.values()) else model
    if model != PHOTOMETRIC.PALETTE and isinstance(page.bitspersample, int) and page.bitspersample < 8:
        gain = 255 / (2**page.bitspersample - 1)
        samples = (samples * gain).round().astype(np.uint8)
        nodata = float(np.round(nodata * gain)) if nodata else nodata
    colour, alpha = np.split(samples, [samples.shape[-1] - has_alpha], -1)
    if has_alpha and EXTRASAMPLE.ASSOCALPHA in page.extrasamples[-1:]:
        white = _white(page, samples.dtype)
        colour = _like(colour * (white / np.where(alpha > 0, alpha, white).astype(float)), samples.dtype, white)
    # The JPEG decoder has turned interleaved YCbCr into RGB.
    is_planar = page.planarconfig == PLANARCONFIG.SEPARATE
    if model == PHOTOMETRIC.YCBCR and page.compression in JPEG_COMPRESSIONS and not is_planar:
        model = PHOTOMETRIC.RGB
    if model == PHOTOMETRIC.MINISWHITE:
        colour = inverted(page, colour, colour.dtype).astype(colour.dtype)
        nodata = None if nodata is None else inverted(page, nodata, colour.dtype)
    elif model == PHOTOMETRIC.PALETTE:
        colour, missing = _look_up(page, colour[..., 0]), colour[..., :1] == nodata
        if nodata is not None:
            nodata = nodata if nodata in range(256) else 0
            # All pixels that are not missing must lie at least one level away from the mark.
            moved = np.where(colour == nodata, np.uint8(abs(nodata - 1)), colour)
            colour = np.where(missing, np.uint8(nodata), moved)
    elif model not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB):
        colour = _to_rgb(page, colour, profile)
    picture = Picture.from_array(np.concatenate([colour, alpha], -1) if has_alpha else colour, has_alpha, profile)
    picture = picture.described(nodata=nodata, **display)
    if band_count(page) == 1:
        return picture
    extra = tuple(map(int, page.extrasamples[: len(page.extrasamples) - has_alpha]))
    return picture.described(bands=Bands("rgb" if model == PHOTOMETRIC.RGB else "minisblack", is_planar, extra))
