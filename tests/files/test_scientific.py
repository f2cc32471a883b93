"""Depth, bands, stacks, missing pixels and map coordinates, from a file to its enlargement."""

import weakref

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from commands import enlarged, solved, upscale

from torch_ebsr import EBSRSolver
from torch_ebsr.files import IntensityRange, Picture, Stack
from torch_ebsr.files.intensity import in_type_of
from torch_ebsr.files.metadata import Metadata
from torch_ebsr.files.upscaling import upscale_picture
from torch_ebsr.operators.grid import Stretch


@pytest.fixture
def rgb(small):
    return np.asarray(small)


@pytest.fixture
def through(tmp_path):
    """Write an array as a TIFF, enlarge the file, and open the result."""
    results = []

    def run(array, *flags, **options):
        source = tmp_path / f"{len(results)}.tif"
        tifffile.imwrite(source, array, **options)
        results.append(tifffile.TiffFile(enlarged(source, *flags)))
        return results[-1]

    yield run
    for result in results:
        result.close()


def assert_enlarges(result, small, gain=1):
    assert np.abs(result / gain - solved(small)).mean() < 0.7


def nodata(value):
    return [(42113, "s", 0, str(value))]


def test_separate_planes_give_the_interleaved_result(through, rgb):
    deep = 16 * rgb.astype("u2")
    interleaved = through(deep).asarray()
    planar = through(np.moveaxis(deep, 2, 0), photometric="rgb", planarconfig="separate").asarray()
    np.testing.assert_array_equal(planar, interleaved, strict=True)
    assert interleaved.dtype == np.uint16
    assert_enlarges(interleaved, rgb, 16)


@pytest.mark.parametrize(
    ("dtype", "gain", "options"),
    [
        ("f4", 1 / 255, {"byteorder": ">", "compression": "deflate"}),
        ("f8", 1e-30, {}),
        ("f2", 1.0, {}),
        ("u4", 16e6, {}),
        ("u8", 2.0**56, {}),
        ("i2", -100.0, {}),
    ],
)
@pytest.mark.parametrize("channels", [slice(3), 1])
def test_every_type_keeps_its_values(through, rgb, dtype, gain, options, channels):
    small = rgb[..., channels]
    result = through((small * gain).astype(dtype), photometric="rgb" if small.ndim == 3 else None, **options).asarray()
    assert result.dtype == dtype
    assert_enlarges(result, small, gain)


def test_white_is_zero(through, rgb):
    page = through(65535 - 257 * rgb[..., 0].astype("u2"), photometric="miniswhite").pages[0]
    assert page.photometric == tifffile.PHOTOMETRIC.MINISBLACK
    assert_enlarges(page.asarray(), rgb[..., 0], 257)


def test_a_png_of_twelve_bit_colour(tmp_path, rgb):
    (tmp_path / "a.png").write_bytes(
        imagecodecs.png_encode(np.dstack([16 * rgb.astype("u2"), 256 + rgb[..., 0].astype("u2")]))
    )
    result = imagecodecs.png_decode(enlarged(tmp_path / "a.png").read_bytes())
    assert result.dtype == np.uint16 and abs(result[..., 3].mean() - rgb[..., 0].mean() - 256) < 1
    assert_enlarges(result[..., :3], rgb, 16)


@pytest.mark.parametrize("maxval", [4095, 65535])
def test_a_deep_pgm_keeps_its_maxval_and_stays_below_it(tmp_path, maxval):
    edge = np.where(np.arange(8) < 4, 100, maxval) * np.ones((8, 1))
    (tmp_path / "a.pgm").write_bytes(b"P5 8 8 %d\n" % maxval + edge.astype(">u2").tobytes())
    content = enlarged(tmp_path / "a.pgm").read_bytes()
    result = np.frombuffer(content[-512:], ">u2").reshape(16, 16)
    assert content.split()[:4] == [b"P5", b"16", b"16", b"%d" % maxval] and result.max() <= maxval
    np.testing.assert_allclose(result[:, [0, -1]], edge[0, [0, -1]] * np.ones((16, 1)), atol=maxval / 200)


def test_a_fourth_band_that_is_not_alpha(through, rgb):
    bands = np.dstack([rgb, np.where(rgb[..., 0] > 150, rgb[..., 1], 0)])
    page = through(bands, "--kernel=bicubic", photometric="rgb", extrasamples=["unspecified"]).pages[0]
    assert (page.photometric, page.extrasamples) == (tifffile.PHOTOMETRIC.RGB, (0,))
    assert np.abs(page.asarray().astype(int) - solved(bands, kernel="bicubic")).max() <= 1


@pytest.mark.parametrize(
    ("dtype", "axis", "options"),
    [("f4", 2, {}), ("u2", 0, {"planarconfig": "separate", "metadata": {"axes": "ZYX"}})],
)
def test_measurements_that_a_writer_called_rgba_are_bands(through, rgb, dtype, axis, options):
    planes = [*np.moveaxis(rgb, 2, 0), np.where(rgb[..., 0] > 150, rgb[..., 1], 0)]
    result = through(np.stack(planes, axis).astype(dtype), photometric="rgb", **options).asarray()
    for band, plane in zip(np.moveaxis(result, axis, 0)[:3], planes, strict=False):
        assert_enlarges(band, plane)


@pytest.mark.parametrize("count", [3, 4, 13])
def test_each_band_is_enlarged_in_its_own_range(through, rgb, count):
    gains = 10.0 ** np.arange(count).reshape(-1, 1, 1)
    bands = np.float32(rgb[:12, :12, 0] * gains)
    result = through(bands, "--uncertainty", photometric="minisblack", planarconfig="separate")
    assert (len(result.pages), result.asarray().shape, result.asarray().dtype) == (1, (count, 24, 24), np.float32)
    for band, gain in zip(result.asarray(), gains, strict=True):
        assert_enlarges(band, rgb[:12, :12, 0], gain)
    std = tifffile.imread(result.filehandle.path.replace(".tif", ".std.tif"))
    np.testing.assert_allclose(std.mean((1, 2)) / gains.ravel(), std[0].mean(), rtol=0.1)


@pytest.mark.parametrize(("mark", "tags"), [(-9999, nodata(-9999)), (np.nan, []), (-3.4e38, nodata(-3.4e38))])
def test_missing_pixels_stay_marked_and_spare_the_others(through, rgb, mark, tags):
    whole = rgb[..., 1] / np.float32(255)
    holed, hole = whole.copy(), np.zeros((48, 64), bool)
    holed[8:12, 12:16], hole[16:24, 24:32] = mark, True
    expected, marked = through(whole).asarray(), through(holed, extratags=tags).pages[0]
    np.testing.assert_array_equal(marked.asarray()[hole], np.float32(mark))
    assert [float(tag.value) for tag in marked.tags if tag.code == 42113] == [mark] * len(tags)
    errors = np.abs(marked.asarray() - expected)[~hole]
    assert errors.max() < 0.05 and errors.mean() < 0.002
    filled = through(holed, "--fill-missing", extratags=tags).asarray()
    np.testing.assert_array_equal(filled[~hole], marked.asarray()[~hole])
    low, span = whole.min(), np.ptp(whole)
    in_python = EBSRSolver(2)(torch.tensor(whole - low)[None] / span, mask=torch.tensor(~hole[::2, ::2]))
    np.testing.assert_allclose(filled, in_python[0].numpy() * span + low, atol=1e-3)
    assert whole.min() < filled[hole].min() < filled[hole].max() < whole.max()


def test_no_valid_pixel_becomes_the_no_data_value(through):
    small = np.full((12, 12, 3), 1, np.uint8)
    small[:, 6:], small[0, 0, 1] = 255, 0
    result = through(small, extratags=nodata(0)).asarray()
    assert np.argwhere(result == 0).tolist() == [[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]]


def test_integer_limits_do_not_wrap():
    for dtype in (torch.uint64, torch.int64, torch.uint32):
        result = in_type_of(torch.tensor([-1e30, 1e30]), Picture(torch.zeros(1, 1, 1, dtype=dtype))).tolist()
        assert result == [torch.iinfo(dtype).min, pytest.approx(torch.iinfo(dtype).max, rel=1e-15)]


@pytest.fixture
def pages(rgb):
    """Six pages of one scene that grows brighter."""
    return rgb[:12, :16, 0] * np.arange(1, 7, dtype=np.uint16).reshape(-1, 1, 1)


def test_an_empty_page_stays_empty(through, pages):
    stack = np.float32(pages[:2])
    stack[0] = np.nan
    result = through(stack, "--fill-missing", "--uncertainty").asarray()
    assert np.isnan(result[0]).all() and np.isfinite(result[1]).all()


@pytest.mark.parametrize(("axes", "shape"), [("ZYX", (5,)), ("TCYX", (3, 2))])
def test_an_imagej_stack_keeps_its_axes_and_sizes(through, pages, axes, shape):
    stack = pages[: np.prod(shape)].reshape(*shape, 12, 16)
    entries = {"spacing": 0.7, "unit": "um", "finterval": 2.5, "Labels": list("abcdef")[: np.prod(shape)]}
    result = through(stack, "--scale", "3x2", imagej=True, resolution=(4, 5), metadata={"axes": axes, **entries})
    assert (result.series[0].axes, result.series[0].shape) == (axes, (*shape, 24, 48))
    assert result.imagej_metadata.items() >= entries.items() and result.pages[0].resolution == (12, 10)
    np.testing.assert_allclose(result.asarray().mean((-2, -1)), stack.mean((-2, -1)), rtol=0.005)


def test_an_ome_file_keeps_its_images_axes_and_sizes(tmp_path, pages):
    entries = {"PhysicalSizeX": 0.2, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.4, "PhysicalSizeZ": 3.0}
    entries |= {"Channel": {"Name": ["DAPI", "Grün"]}, "Plane": {"DeltaT": [0.0, 1, 2, 3, 4, 5]}}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(pages.reshape(2, 3, 12, 16), photometric="minisblack", metadata={"axes": "CZYX", **entries})
        tiff.write(pages[0, :8], metadata={"Name": "overview"})
    output = enlarged(tmp_path / "a.ome.tif", "--uncertainty")
    for path in (output, output.with_suffix(".std.tif")):
        with tifffile.TiffFile(path) as result:
            assert [(s.axes, s.shape) for s in result.series] == [("CZYX", (2, 3, 24, 32)), ("YX", (16, 32))]
            first, second = tifffile.xml2dict(result.ome_metadata)["OME"]["Image"]
        pixels = first["Pixels"]
        assert [pixels[f"PhysicalSize{axis}"] for axis in ("X", "XUnit", "Y", "Z")] == [0.1, "nm", 0.2, 3]
        assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "Grün"] and second["Name"] == "overview"
        assert [plane["DeltaT"] for plane in pixels["Plane"]] == list(range(6))
    np.testing.assert_allclose(tifffile.imread(output).mean((2, 3)).ravel(), pages.mean((1, 2)), rtol=0.005)


def test_one_range_serves_the_whole_stack(tmp_path, pages):
    np.save(tmp_path / "a.npy", pages)
    stack = Stack(tmp_path / "a.npy")
    intensity = IntensityRange.of(stack)
    stretched = torch.stack([intensity.stretch(page)[0] for page in stack])
    np.testing.assert_allclose(stretched, (pages - pages.min()) / np.ptp(pages), atol=1e-6)
    np.testing.assert_array_equal(intensity.restore(stretched, stack.first), pages, strict=True)
    assert upscale(tmp_path, "-o", tmp_path / "out") == 0
    expected = intensity.restore(torch.tensor(solved(stretched[0])[None]), stack.first)[0]
    np.testing.assert_array_equal(np.load(tmp_path / "out" / "a.npy")[0], expected, strict=True)


def test_the_solvers_own_range_makes_no_difference(pages):
    picture = Picture.from_array(np.dstack(pages[4:]), has_alpha=True)
    usual, signed = (upscale_picture(EBSRSolver(2, data_range=ends, noise_std=9), picture) for ends in (1, (-3, 5)))
    np.testing.assert_allclose(signed.to_array(), usual.to_array(), atol=1)


@pytest.mark.parametrize("name", ["b.tif", "b.npy"])
def test_a_stack_is_streamed(tmp_path, monkeypatch, name):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((20, 5, 5), np.uint16))
    made, alive, create = [], [], Picture.__init__

    def counted(self, *arguments, **options):
        create(self, *arguments, **options)
        made.append(weakref.ref(self))
        alive.append(sum(reference() is not None for reference in made))

    monkeypatch.setattr(Picture, "__init__", counted)
    enlarged(tmp_path / "a.tif", to=name)
    assert len(made) > 40 and max(alive) < 12


def ground(tags, column, row, is_point):
    """Where a position, counted in pixels from the image's corner, lies on the map."""
    column, row = column - is_point / 2, row - is_point / 2
    if 34264 in tags:
        return (np.reshape(tags[34264], (4, 4)) @ [column, row, 0, 1])[:2]
    i, j, _, east, north, _ = tags[33922]
    return east + (column - i) * tags[33550][0], north - (row - j) * tags[33550][1]


@pytest.mark.parametrize("align", ["center", "corner"])
@pytest.mark.parametrize("is_point", [False, True])
@pytest.mark.parametrize(
    "tags",
    [
        {33550: (30.0, 20.0, 0.0), 33922: (2.0, 1.0, 0.0, 5e5, 4e6, 0.0)},
        {34264: (30.0, 4.0, 0.0, 5e5, 3.0, -20.0, 0.0, 4e6, *[0.0] * 7, 1.0)},
    ],
)
def test_a_geotiff_stays_where_it_is_on_the_map(through, rgb, tags, is_point, align):
    keys = (1, 1, 0, 2, 1025, 0, 1, 1 + is_point, 3072, 0, 1, 32633)
    extra = [(34735, "H", len(keys), keys), *((code, "d", len(value), value) for code, value in tags.items())]
    page = through(rgb[:8, :8, 0], "--scale", "3", "--align", align, extratags=extra).pages[0]
    result, first = {tag.code: tag.value for tag in page.tags}, 1.5 if align == "center" else 0.5
    assert result[34735] == keys
    for column, row in ((0, 0), (7, 3)):
        expected = ground(tags, column + 0.5, row + 0.5, is_point)
        np.testing.assert_allclose(ground(result, 3 * column + first, 3 * row + first, is_point), expected, rtol=1e-12)


def test_control_points_move_with_their_pixels():
    points = Metadata(geo={33922: (1, 2, 0, 10, 20, 0, 5, 6, 0, 30, 40, 0)}).enlarged(Stretch(2), Stretch(3)).geo
    assert points[33922] == (3, 4, 0, 10, 20, 0, 15, 12, 0, 30, 40, 0)
