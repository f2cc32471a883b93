"""Each format that Pillow opens is held to another codec, mostly FFmpeg's, or is refused by name."""

import gzip
import io
import struct
import sys

import av
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from commands import enlarged, upscale
from PIL import Image

from torch_ebsr.files import Picture, Stack, read_picture, write_picture
from torch_ebsr.files.capacity import writable_format
from torch_ebsr.files.formats.refusals import PILLOW_FORMATS

RGBA = np.random.default_rng(0).integers(1, 256, (6, 7, 4), np.uint8)
ARRAYS = {"gray": RGBA[..., 0], "rgb24": RGBA[..., :3], "rgba": RGBA, "grayf32le": RGBA[..., 0] / np.float32(9)}
ARRAYS["bits"] = RGBA[..., 0] // 128 * 255
# Pillow's name, FFmpeg's codec, the layout in the file, and the array.
ENCODED = [
    ("BMP", "bmp", "bgr24", "rgb24"),
    ("BMP", "bmp", "gray", "gray"),
    ("DIB", "bmp", "bgr24", "rgb24"),
    ("PCX", "pcx", "rgb24", "rgb24"),
    ("PCX", "pcx", "gray", "gray"),
    ("PPM", "pbm", "monow", "bits"),
    ("PPM", "pfm", "grayf32le", "grayf32le"),
    ("QOI", "qoi", "rgb24", "rgb24"),
    ("QOI", "qoi", "rgba", "rgba"),
    ("SGI", "sgi", "rgba", "rgba"),
    ("SGI", "sgi", "gray", "gray"),
    ("TGA", "targa", "bgra", "rgba"),
    ("TGA", "targa", "gray", "gray"),
]
WRITTEN = {
    ".dds": "dds",
    ".tga": "targa",
    ".qoi": "qoi",
    ".sgi": "sgi",
    ".jp2": "jpeg2000",
    ".webp": "webp",
    ".ico": "png",
}


def decoded(content, codec):
    (frame,) = av.CodecContext.create(codec, "r").decode(av.Packet(content))
    return frame.to_ndarray(format="rgba")


def shown(path):
    return np.asarray(read_picture(path).to_pil().convert("RGBA"))


def test_every_format_that_is_read_has_a_test():
    here = {name for name, *_ in ENCODED} | {"AVIF", "DDS", "GIF", "ICO", "JPEG2000", "MPO", "PSD", "WEBP"}
    assert here | {"JPEG", "PNG", "TIFF"} == PILLOW_FORMATS


@pytest.mark.parametrize(("name", "codec", "layout", "given"), ENCODED)
def test_what_ffmpeg_wrote(tmp_path, name, codec, layout, given):
    encoder, array = av.CodecContext.create(codec, "w"), np.ascontiguousarray(ARRAYS[given])
    encoder.height, encoder.width, encoder.pix_fmt = 6, 7, layout
    encoder.options = {"rle": "0"} if name == "SGI" else {}
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(array, given.replace("bits", "gray")))
    (tmp_path / "a").write_bytes(bytes(packet)[14 * (name == "DIB") :])
    np.testing.assert_array_equal(read_picture(tmp_path / "a").to_array(), array, strict=True)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(("suffix", "codec"), [*WRITTEN.items(), (".pcx", "pcx"), (".bmp", "bmp")])
def test_what_is_written_is_what_ffmpeg_and_we_read(tmp_path, suffix, codec, channels):
    picture, path = Picture.from_array(RGBA[..., :channels], channels % 2 == 0), tmp_path / f"a{suffix}"
    if not writable_format(path):
        pytest.skip(f"this Pillow writes no {suffix}")
    if suffix not in WRITTEN and picture.alpha is not None:
        with pytest.raises(ValueError, match="cannot hold transparency"):
            write_picture(picture, path)
        return
    write_picture(picture, path)
    expected = np.asarray(picture.to_pil().convert("RGBA"))
    np.testing.assert_array_equal(shown(path), expected)
    np.testing.assert_array_equal(decoded(path.read_bytes()[22 * (suffix == ".ico") :], codec), expected)


@pytest.mark.parametrize("name", ["GIF", "MPO", "AVIF"])
def test_lossy_formats(small, tmp_path, name):
    if not writable_format(f"a.{name}"):
        pytest.skip(f"this Pillow writes no {name}")
    small.save(tmp_path / "a", name, subsampling="4:4:4")
    other = {"GIF": imagecodecs.gif_decode, "MPO": imagecodecs.jpeg8_decode, "AVIF": imagecodecs.avif_decode}[name]
    np.testing.assert_allclose(shown(tmp_path / "a")[..., :3], other((tmp_path / "a").read_bytes()).squeeze(), atol=1)


def test_signed_jpeg_2000(tmp_path):
    array = (RGBA[..., 0] - 128).view(np.int8).repeat(8, 0).repeat(8, 1)
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(array, reversible=True))
    np.testing.assert_array_equal(read_picture(tmp_path / "a.jp2").to_array(), array, strict=True)


def psd(array, mode=3, depth=8, resources=b""):
    header = struct.pack(">4sH6xHIIHH", b"8BPS", 1, array.shape[2], *array.shape[:2], depth, mode)
    return header + struct.pack(">II", 0, len(resources)) + resources + bytes(6) + np.moveaxis(array, 2, 0).tobytes()


def dds(changes=(), tail=b""):
    Image.new("RGBA", (4, 4)).save(file := io.BytesIO(), "DDS")
    content = bytearray(file.getvalue()[:128])
    for place, value in dict(changes).items():
        content[place : place + 4] = value if isinstance(value, bytes) else struct.pack("<I", value)
    return bytes(content) + tail + bytes(64)


@pytest.mark.parametrize(("mode", "channels"), [(1, 1), (3, 3), (4, 4)])
def test_a_flat_psd(tmp_path, mode, channels):
    (tmp_path / "a.psd").write_bytes(content := psd(RGBA[..., :channels], mode))
    np.testing.assert_allclose(shown(tmp_path / "a.psd"), decoded(content, "psd"), atol=1)


@pytest.mark.parametrize("code", [b"DXT1", b"DXT3", b"DXT5"])
def test_a_compressed_dds(tmp_path, code):
    (tmp_path / "a.dds").write_bytes(content := dds({80: 4, 84: code}, RGBA.tobytes()))
    np.testing.assert_allclose(shown(tmp_path / "a.dds"), decoded(content, "dds"), atol=2)


def saved(name, mode="RGB"):
    Image.new(mode, (16, 16)).save(file := io.BytesIO(), name)
    return file.getvalue()


def tiff_with_preview(photometric, tags=()):
    with tifffile.TiffWriter(file := io.BytesIO()) as tiff:
        tiff.write(RGBA[..., :3], subfiletype=1, subifds=1, metadata=None, extratags=tags)
        tiff.write(np.zeros((24, 28), "u2"), photometric=photometric, metadata=None)
    return file.getvalue()


REFUSED = [
    *(
        (name, saved(name, mode), f"{name} is not among")
        for name, mode in (("BLP", "P"), ("EPS", "L"), ("XBM", "1"), ("MSP", "1"), ("SPIDER", "F"))
    ),
    ("a.h5", b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5 is not among"),
    ("a.ras", struct.pack(">8I", 0x59A66A95, 2, 2, 8, 4, 1, 0, 0) + bytes(4), "SUN is not among"),
    ("a.exr", b"v/1\x01" + bytes(99), "OpenEXR is not among"),
    ("a.jxl", b"\xff\x0a" + bytes(99), "JPEG XL is not among"),
    ("a.fits.gz", gzip.compress(b"SIMPLE  ="), "unpack it"),
    ("a.psd", psd(RGBA), "PSD with transparency"),
    ("a.psd", psd(RGBA[..., :3], mode=7), "PSD with transparency, further channels"),
    ("a.psd", psd(RGBA[..., :3], resources=b"8BIM\4\x21\0\0\0\0\0\6\0\0\0\1\0\0"), "no merged picture"),
    ("a.psd", psd(RGBA[..., :3].astype(">u2"), depth=16), "kind of PSD"),
    ("a.dds", dds({112: 0xFE00}), "cube map"),
    ("a.dds", dds({92: 0x3FF, 96: 0xFFC00}), "more than 8 bits"),
    ("a.dds", dds({80: 4, 84: b"DX10"}, struct.pack("<5I", 95, 3, 0, 1, 0)), "floating-point"),
    ("a.dng", tiff_with_preview("cfa", [(50706, "B", 4, (1, 4, 0, 0))]), "develop it first"),
    ("renamed.tif", tiff_with_preview("cfa"), "develop it first"),
    ("a.tif", tiff_with_preview("minisblack"), "only a preview"),
    ("a.nef", saved("TIFF"), "develop it first"),
    ("canon", b"II*\0\x10\0\0\0CR\x02\0" + bytes(99), "develop it first"),
    ("fuji", b"FUJIFILMCCD-RAW " + bytes(99), "develop it first"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[name for name, *_ in REFUSED])
def test_what_might_come_out_wrong_is_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name} cannot be read: .*{message}"):
        read_picture(tmp_path / name)


def test_an_icon_is_not_decoded_past_the_limit(tmp_path, monkeypatch):
    Image.new("L", (64, 64)).save(tmp_path / "a.ico", sizes=[(64, 64)])
    monkeypatch.delattr("PIL.PngImagePlugin.PngImageFile.load_read")
    with pytest.raises(ValueError, match="exceeds limit"):
        Stack(tmp_path / "a.ico", 100)


LOSSLESS = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L"])
def test_heic_is_turned_once_and_keeps_its_tags(small, tmp_path, mode):
    image, exif = small.convert(mode), Image.Exif()
    exif[274], exif[271] = 6, "Apple"
    pillow_heif.from_bytes(mode, image.size, image.tobytes()).save(tmp_path / "a.heic", exif=exif.tobytes(), **LOSSLESS)
    np.testing.assert_allclose(shown(tmp_path / "a.heic"), image.transpose(Image.ROTATE_270).convert("RGBA"), atol=1)
    with Image.open(enlarged(tmp_path / "a.heic", "--iterations", 1, to="b.png")) as result:
        assert (result.size, result.getexif()[274], result.getexif()[271]) == ((48, 64), 1, "Apple")


def test_deep_heic_keeps_its_depth_and_its_curve(small, tmp_path):
    array = np.asarray(small) * np.uint16(257)
    array[0] = 65535
    codes = {"color_primaries": 9, "transfer_characteristics": 16}
    pillow_heif.from_bytes("RGB;16", small.size, array.tobytes()).save(tmp_path / "a.heic", **LOSSLESS, **codes)
    picture = read_picture(tmp_path / "a.heic")
    np.testing.assert_allclose(picture.to_array(), array, atol=64)
    assert picture.to_array().max() == 65535 and dict(picture.metadata.transfer) == {b"cICP": bytes([9, 16, 0, 1])}


def test_heic_past_the_limit_or_without_the_extra(small, tmp_path, monkeypatch, capsys):
    pillow_heif.from_pillow(small).save(tmp_path / "a.heic")
    monkeypatch.delattr(pillow_heif.heif.BaseImage, "load")
    with pytest.raises(ValueError, match=r"has 768 pixels .* limit of 767"):
        Stack(tmp_path / "a.heic", 767)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert upscale(tmp_path / "a.heic", "-o", tmp_path / "b.png") == 1
    assert "torch-ebsr[heic]" in capsys.readouterr().err
