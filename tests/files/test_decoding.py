"""Files are read to the values that other decoders give, and arrays come back as they were written."""

import struct

import imagecodecs
import numpy as np
import png
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from torch_ebsr.evaluation.sets.datasets import from_picture
from torch_ebsr.files import Picture, Stack, read_picture, write_picture, write_stack

TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]
seeds = st.integers(0, 2**32 - 1)


def random(seed, shape, dtype):
    generator = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return (100 * generator.standard_normal(shape)).astype(dtype)
    return generator.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def pages_of(path):
    return np.stack([np.atleast_3d(picture.to_array()) for picture in Stack(path)])


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("arrays")


@settings(max_examples=150)
@given(
    seed=seeds,
    dtype=st.sampled_from(TYPES),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 20), st.integers(2, 20), st.sampled_from([1, 2, 3, 4, 13])),
    byteorder=st.sampled_from("<>"),
    compression=st.sampled_from([None, "deflate", "lzw", "packbits", "zstd", "lzma"]),
    flags=st.fixed_dictionaries(dict.fromkeys(["planar", "rgb", "tiled", "big", "shaped", "predictor"], st.booleans())),
)
def test_tiffs_of_every_type_and_layout(folder, seed, dtype, shape, byteorder, compression, flags):
    array, bands = random(seed, shape, dtype), shape[3]
    rgb, planar = flags["rgb"] and bands >= 3, flags["planar"] and bands > 1
    stored = np.moveaxis(array, 3, 1) if planar else array if bands > 1 else array[..., 0]
    tifffile.imwrite(
        folder / "a.tif",
        stored,
        byteorder=byteorder,
        bigtiff=flags["big"],
        photometric="rgb" if rgb else "minisblack",
        planarconfig=None if bands == 1 else "separate" if planar else "contig",
        extrasamples=[0] * (bands - 1 - 2 * rgb),
        compression=compression,
        predictor=flags["predictor"] and compression in ("deflate", "lzw") and dtype not in ("u8", "i8"),
        tile=(16, 16) if flags["tiled"] else None,
        metadata={} if flags["shaped"] else None,
    )
    assert_same(pages_of(folder / "a.tif"), array)
    write_stack(Stack(folder / "a.tif"), len(array), folder / "b.tif", overwrite=True)
    assert_same(pages_of(folder / "b.tif"), array)
    expected = array if rgb and bands == 3 else stored
    assert_same(tifffile.imread(folder / "b.tif").squeeze(), expected.squeeze())


@given(seeds, st.sampled_from(TYPES), st.sampled_from([(), (2,), (2, 3)]), st.sampled_from([(), (1,), (3,), (13,)]))
def test_numpy_files(folder, seed, dtype, pages, bands):
    array = random(seed, (*pages, 14, 17, *bands), dtype)
    np.save(folder / "a.npy", np.asfortranarray(array.astype(f">{dtype}")) if seed % 2 else array)
    assert_same(pages_of(folder / "a.npy"), array.reshape(-1, 14, 17, *bands or (1,)))
    stack = Stack(folder / "a.npy")
    write_stack(stack, len(stack), folder / "b.npy", overwrite=True)
    assert_same(np.load(folder / "b.npy").squeeze(), array.squeeze())


def pypng(path):
    """RGBA, with fewer than 8 bits spread over 8."""
    width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
    array, depth = np.array(list(map(list, rows))).reshape(height, width, -1), info["bitdepth"]
    if not info["greyscale"] and info["planes"] == 1:
        return np.array([(*colour, 255)[:4] for colour in info["palette"]], np.uint8)[array[..., 0]]
    if not info["alpha"]:
        array = np.dstack([array, (2**depth - 1) * (array != info.get("transparent", -1)).any(2)])
    array = array[..., [0, 0, 0, 1]] if info["greyscale"] else array
    return array.astype(np.uint16) if depth == 16 else (array * (255 // (2**depth - 1))).astype(np.uint8)


def rgba(picture):
    colour = np.moveaxis(picture.pixels.numpy(), 0, 2).repeat(3 // len(picture.pixels), 2)
    opaque = np.full_like(colour[..., 0], np.iinfo(colour.dtype).max)
    return np.dstack([colour, opaque if picture.alpha is None else picture.alpha[0].numpy()])


@given(seeds, st.sampled_from(["u1", "u2"]), st.integers(1, 4))
def test_pngs_of_both_depths(folder, seed, dtype, channels):
    picture = Picture.from_array(random(seed, (5, 7, channels), dtype), has_alpha=channels % 2 == 0)
    write_picture(picture, folder / "a.png", overwrite=True)
    assert_same(pypng(folder / "a.png"), rgba(picture))
    assert_same(read_picture(folder / "a.png").to_array(), picture.to_array())


@given(seeds, st.sampled_from([1, 100, 255, 256, 4095, 65535]), st.sampled_from(["P2", "P3", "P5", "P6"]))
def test_netpbm_keeps_values_and_maxval(folder, seed, maxval, kind):
    array = np.random.default_rng(seed).integers(0, maxval + 1, (5, 7, 3 if kind in ("P3", "P6") else 1))
    raw = array.astype(">u2" if maxval > 255 else "u1").tobytes()
    body = raw if kind in ("P5", "P6") else " ".join(map(str, array.ravel())).encode()
    (folder / "a.pnm").write_bytes(f"{kind}\n# made by hand\n7 5\n{maxval}\n".encode() + body)
    np.testing.assert_array_equal(pages_of(folder / "a.pnm")[0], array)
    write_picture(read_picture(folder / "a.pnm"), folder / "b.pnm", overwrite=True)
    written = (folder / "b.pnm").read_bytes()
    assert written.endswith(raw) and written[: -len(raw)].split()[1:] == [b"7", b"5", str(maxval).encode()]


def test_pngsuite_matches_pypng(data):
    paths = sorted((data / "formats" / "pngsuite").glob("*.png"))
    assert len(paths) > 150
    assert [path.name for path in paths if not np.array_equal(rgba(read_picture(path)), pypng(path))] == []


def other_decoder(path):
    """Pillow or libtiff for TIFF, imagecodecs' own libjpeg for JPEG, and the bare bytes of a PPM."""
    content = path.read_bytes()
    if path.suffix == ".jpg":
        return imagecodecs.jpeg8_decode(content)
    if path.suffix == ".ppm":
        _, width, height, maxval = content.split(maxsplit=4)[:4]
        shape, dtype = (int(height), int(width), 3), np.dtype(">u2" if int(maxval) > 255 else "u1")
        return np.frombuffer(content[-np.prod(shape) * dtype.itemsize :], dtype).reshape(shape)
    if any(deep in path.name for deep in ("16b", "32f")):
        return imagecodecs.tiff_decode(content)
    if "cmyk" in path.name:
        # Libtiff converts the inks, but drops the alpha that follows them.
        return np.dstack([imagecodecs.tiff_decode(content, asrgb=True)[..., :3], tifffile.imread(path)[..., 4]])
    with Image.open(path) as image:
        return np.asarray(image.convert("L" if image.mode == "1" else "RGBA" if "A" in image.mode else "RGB"))


def test_the_other_samples_match_another_decoder(data):
    paths = sorted((data / "formats").glob("*.*"))
    assert len(paths) > 10
    for path in paths:
        picture = read_picture(path)
        # In dividing colours by the alpha that they were multiplied with, Pillow truncates where we round.
        rounding = int(picture.alpha is not None)
        np.testing.assert_allclose(picture.to_array(), other_decoder(path), 0, rounding, err_msg=path.name)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in ("1", "P", "LA", "RGBA", "CMYK", "LAB")),
        ("1", {"compression": "group4"}),
        ("RGB", {"compression": "jpeg"}),
        ("YCbCr", {"compression": "jpeg"}),
        ("YCbCr", {"compression": "tiff_lzw"}),
        *(("RGB", {"tiffinfo": {274: orientation}, "compression": "packbits"}) for orientation in range(2, 9)),
    ],
)
def test_tiff_colour_models_and_orientations_match_pillow(small, tmp_path, mode, options):
    small.convert(mode).save(tmp_path / "a.tif", **options)
    with Image.open(tmp_path / "a.tif") as image:
        expected = np.asarray(ImageOps.exif_transpose(image).convert("RGBA"), int)
    assert np.abs(rgba(read_picture(tmp_path / "a.tif")) - expected).max() <= 1


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (np.uint16([0, 5, 65535]), {"photometric": "miniswhite"}, [65535, 65530, 0]),
        (np.uint16([0, 5, 4095]), {"photometric": "miniswhite", "bitspersample": 12}, [4095, 4090, 0]),
        (np.uint8([0, 5, 15]), {"bitspersample": 4}, [0, 85, 255]),
        (np.uint8([[50, 20, 0, 51]]), {"photometric": "rgb", "extrasamples": [1]}, [[250, 100, 0, 51]]),
        (np.uint16([[65535, 0, 0, 13107]]), {"photometric": "separated"}, [[0, 52428, 52428]]),
        (np.uint8([[90, 128, 128]]), {"photometric": "ycbcr", "subsampling": (1, 1)}, [[90, 90, 90]]),
    ],
)
def test_tiff_values_are_those_that_a_viewer_shows(tmp_path, stored, options, shown):
    try:
        tifffile.imwrite(tmp_path / "a.tif", stored[None], **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot pack bits")
    assert read_picture(tmp_path / "a.tif").to_array()[0].tolist() == shown


@pytest.mark.parametrize(("name", "frames"), [("a.jp2", 1), ("a.png", 3)])
def test_deep_jpeg_2000_and_animated_png(tmp_path, name, frames):
    array = random(0, (frames, 32, 33, 3), "u2")
    content = imagecodecs.apng_encode(array) if frames > 1 else imagecodecs.jpeg2k_encode(array[0], reversible=True)
    (tmp_path / name).write_bytes(content)
    assert_same(pages_of(tmp_path / name), array)


def test_tiles_that_were_left_out_are_missing(tmp_path):
    tiles, tags = iter([np.ones((16, 16), "f4"), None]), [(42113, "s", 0, "-3.4028235e+38")]
    tifffile.imwrite(
        tmp_path / "a.tif", tiles, shape=(16, 32), dtype="f4", tile=(16, 16), extratags=tags, compression=8
    )
    assert read_picture(tmp_path / "a.tif").valid[0, 0].tolist() == [True] * 16 + [False] * 16


def test_evaluation_knows_the_white_of_deep_files(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 4095\n" + struct.pack(">HH", 819, 4095))
    assert from_picture(read_picture(tmp_path / "a.pgm"), "a").flatten().tolist() == pytest.approx([0.2, 1])
    with pytest.warns(UserWarning, match="has transparency"):
        from_picture(Picture.from_array(np.full((2, 2, 4), 300, "u2"), has_alpha=True), "b")


def test_pages_that_differ_keep_their_order_and_previews_are_skipped(tmp_path):
    pages = [random(0, (6, 8), "u1"), random(1, (5, 5), "f4"), random(2, (6, 8), "u1")]
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in pages:
            tiff.write(page, metadata=None)
        tiff.write(pages[0][::2, ::2], metadata=None, subfiletype=1)
    write_stack(Stack(tmp_path / "a.tif"), 3, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        for written, page in zip(tiff.pages, pages, strict=True):
            assert_same(written.asarray(), page)
    with pytest.raises(ValueError, match="page 2 differs"):
        write_stack(Stack(tmp_path / "a.tif"), 3, tmp_path / "b.npy")


@pytest.mark.parametrize(
    "options", [{"imagej": True, "truncate": True, "byteorder": ">"}, {"volumetric": True, "tile": (2, 16, 16)}]
)
def test_stacks_that_list_one_page(tmp_path, options):
    array = random(0, (5, 6, 7), "u2")
    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    assert_same(pages_of(tmp_path / "a.tif")[..., 0], array)


def test_a_scanimage_stack_has_all_its_pages(tmp_path):
    array = random(0, (20, 8, 9), "u2")
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in array:
            tiff.write(page, metadata=None, description="state.configPath=1")
    assert_same(pages_of(tmp_path / "a.tif")[..., 0], array)


@pytest.mark.parametrize("kept", [0.02, 0.3, 0.6])
@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}, {"metadata": None, "compression": "lzw"}]
)
def test_a_stack_that_is_cut_short_is_refused(tmp_path, options, kept):
    tifffile.imwrite(tmp_path / "a.tif", random(0, (5, 40, 40), "u2"), **options)
    content = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"a.tif cannot be read"):
        list(Stack(tmp_path / "a.tif"))


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.tif", lambda path: tifffile.imwrite(path, np.zeros((5, 5), "c8")), "complex64"),
        ("a.tif", lambda path: tifffile.imwrite(path, np.zeros((5, 5, 3), "u2"), photometric="cielab"), "CIELAB"),
        ("a.npy", lambda path: np.save(path, np.zeros(5)), "two axes"),
        ("a.npy", lambda path: np.save(path, np.array([[None]])), "object"),
        ("a.pgm", lambda path: path.write_bytes(b"P5 1 1 300\n" + struct.pack(">H", 301)), "above its maxval"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name} cannot be read.*{cause}"):
        read_picture(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "shape", "pixels"),
    [("a.tif", (5, 6, 7), 210), ("a.tif", (6, 7, 3), 42), ("a.tif", (6, 7, 13), 546), ("a.npy", (2, 6, 7, 4), 336)],
)
def test_the_size_limit_counts_pages_and_bands_before_decoding(tmp_path, monkeypatch, name, shape, pixels):
    options = {"planarconfig": "contig"} if shape[-1] == 13 else {}
    (np.save if name == "a.npy" else tifffile.imwrite)(tmp_path / name, np.zeros(shape, "u1"), **options)
    Stack(tmp_path / name, pixels).first  # noqa: B018
    monkeypatch.delattr(Picture, "from_array")
    with pytest.raises(ValueError, match=f"has {pixels} pixels .* limit of {pixels - 1}:"):
        Stack(tmp_path / name, pixels - 1)
