"""What describes the values is kept, or its loss is said."""

import io
import struct
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from commands import enlarged, upscale
from PIL import Image, ImageCms, features
from PIL.ExifTags import GPS, IFD, Base
from PIL.PngImagePlugin import putchunk

from torch_ebsr import Degradation
from torch_ebsr.files import Picture, Stack, read_kernel, read_picture, write_picture

QUICK = ("--iterations", 1)
GREEN = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
SHUFFLED = np.random.default_rng(0).integers(0, 256, (3, 256)).astype(np.uint16) * 257


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"imagej": True, "colormap": GREEN}),
        ("u1", {"ome": True, "colormap": GREEN}),
        ("u2", {"imagej": True, "colormap": GREEN}),
        ("f4", {"imagej": True, "colormap": GREEN}),
        ("u1", {"photometric": "miniswhite", "description": "ImageJ=1.54f\nimages=2\nslices=2\n", "metadata": None}),
        ("u2", {"photometric": "miniswhite", "description": "ImageJ=1.54f\nimages=2\nslices=2\n", "metadata": None}),
    ],
)
def test_a_look_up_table_changes_no_measurement_and_is_kept(small, tmp_path, capsys, dtype, options):
    stack = np.moveaxis(np.asarray(small), 2, 0)[:2, :12, :16].astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as given,
        tifffile.TiffFile(enlarged(tmp_path / "a.tif", *QUICK)) as made,
    ):
        assert (made.asarray().shape, made.asarray().dtype) == ((2, 24, 32), dtype)
        np.testing.assert_allclose(made.asarray().mean((1, 2)), stack.mean((1, 2)), atol=0.5)
        assert made.pages[0].photometric == given.pages[0].photometric
        np.testing.assert_array_equal(made.pages[0].colormap, options.get("colormap"))
    assert not capsys.readouterr().err
    enlarged(tmp_path / "a.tif", *QUICK, to="b.npy")
    assert "the look-up table" in capsys.readouterr().err


def test_indexed_colours_are_no_measurement(small, tmp_path):
    indices = np.asarray(small)[..., 0]
    tifffile.imwrite(tmp_path / "a.tif", indices, imagej=True, colormap=SHUFFLED)
    with pytest.warns(UserWarning, match="no gradual scale"):
        np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").to_array(), SHUFFLED.T[indices] // 257)


@pytest.mark.parametrize("mark", [0, 15])
@pytest.mark.parametrize("options", [{"colormap": GREEN}, {"colormap": SHUFFLED}, {}, {"photometric": "miniswhite"}])
def test_no_data_under_a_palette_or_in_four_bits(tmp_path, options, mark):
    values, path = np.arange(64, dtype=np.uint8).reshape(8, 8) // 4, tmp_path / "a.tif"
    stored = values if "colormap" in options else values[:, ::2] << 4 | values[:, 1::2]
    tifffile.imwrite(path, stored, extratags=[(42113, "s", 0, str(mark))], metadata=None, **options)
    if stored is not values:
        with tifffile.TiffFile(path, mode="r+") as tiff:
            tiff.pages[0].tags["ImageWidth"].overwrite(8)
            tiff.pages[0].tags["BitsPerSample"].overwrite(4)
    with tifffile.TiffFile(enlarged(path, *QUICK)) as result:
        missing = np.atleast_3d(result.asarray() == int(result.pages[0].tags[42113].value))
    assert (missing == (values == mark).repeat(2, 0).repeat(2, 1)[..., None]).all()


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    ("name", "chunk", "matters"),
    [
        (b"cICP", bytes([9, 16, 0, 1]), True),
        (b"gAMA", struct.pack(">I", 100000), True),
        (b"gAMA", struct.pack(">I", 45455), False),
    ],
)
def test_a_pngs_transfer_curve(small, tmp_path, capsys, dtype, name, chunk, matters):
    content = imagecodecs.png_encode(np.asarray(small).astype(dtype))
    with open(tmp_path / "a.png", "wb") as file:
        file.write(content[:33])
        putchunk(file, name, chunk)
        file.write(content[33:])
    written = enlarged(tmp_path / "a.png", *QUICK).read_bytes()
    assert (name + chunk in written) == matters and imagecodecs.png_decode(written).dtype == dtype
    enlarged(tmp_path / "a.png", *QUICK, to="b.tif")
    assert ("without the transfer curve" in capsys.readouterr().err) == matters


def test_an_avifs_transfer_curve(small, tmp_path):
    if "avif" not in features.get_supported_modules():  # Another test may have let imageio register a plugin for it.
        pytest.skip("this Pillow reads no AVIF")
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(np.asarray(small), primaries=9, transfer=18))
    assert dict(read_picture(tmp_path / "a.avif").metadata.transfer) == {b"cICP": bytes([9, 18, 0, 1])}


CREDITS = {Base.Make: "Acme", Base.Model: "One", Base.DateTime: "2020:01:02 03:04:05", Base.Copyright: "the author"}


@pytest.fixture
def tagged(small, tmp_path):
    exif = Image.Exif()
    exif.update({**CREDITS, Base.Orientation: 6})
    exif[IFD.Exif] = {Base.FNumber: 2.5, Base.ExifImageWidth: 32, Base.ExifImageHeight: 24, Base.MakerNote: b"offsets"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N"}
    small.save(tmp_path / "a.jpg", exif=exif)
    return tmp_path / "a.jpg"


@pytest.mark.parametrize("to", ["b.jpg", "b.png", "b.webp"])
def test_exif_is_kept_with_the_size_and_orientation_put_right(tagged, capsys, to):
    with Image.open(enlarged(tagged, *QUICK, to=to)) as result:
        exif = result.getexif()
    assert dict(exif).items() >= {**CREDITS, Base.Orientation: 1}.items() and "EXIF" not in capsys.readouterr().err
    assert exif.get_ifd(IFD.Exif) == {Base.FNumber: 2.5, Base.ExifImageWidth: 48, Base.ExifImageHeight: 64}
    assert not exif.get_ifd(IFD.GPSInfo)


@pytest.fixture
def personal(small, tmp_path):
    """As a camera that is set to Adobe RGB saves it."""
    exif = Image.Exif()
    exif.update({**CREDITS, Base.PrimaryChromaticities: (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)})
    named = (Base.BodySerialNumber, Base.LensSerialNumber, Base.CameraOwnerName, Base.ImageUniqueID, 0xFDE9)
    exif[IFD.Exif] = {Base.ColorSpace: 65535, IFD.Interop: {1: "R03"}, **dict.fromkeys(named, "secret")}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSMapDatum: "secret"}
    small.save(tmp_path / "a.jpg", exif=exif)
    return tmp_path / "a.jpg"


@pytest.mark.parametrize("to", ["b.jpg", "b.png", "b.webp"])
def test_the_place_and_the_owner_are_copied_only_when_asked_for(personal, tmp_path, to):
    write_picture(read_picture(personal), tmp_path / f"python_{to}")
    for path in (enlarged(personal, *QUICK, to=to), tmp_path / f"python_{to}"):
        assert b"secret" not in path.read_bytes() and b"the author" in path.read_bytes()
    with Image.open(enlarged(personal, *QUICK, "--keep-exif", to=f"all_{to}")) as result:
        assert result.getexif().get_ifd(IFD.GPSInfo)[GPS.GPSLatitudeRef] == "N"
        assert result.getexif().get_ifd(IFD.Exif)[Base.BodySerialNumber] == "secret"


@pytest.mark.parametrize(("to", "flags"), [("b.jpg", []), ("b.png", ["--strip-exif"]), ("b.tif", [])])
def test_adobe_rgb_keeps_its_colours(personal, to, flags):
    with Image.open(enlarged(personal, *QUICK, *flags, to=to)) as result:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(result.info["icc_profile"])).profile
        # The specification's green, adapted to D50.
        assert profile.green_colorant[0] == pytest.approx((0.20528, 0.62567, 0.06087), abs=1e-4)
        if to == "b.jpg":
            assert result.getexif().get_ifd(IFD.Interop) == {1: "R03"}
            assert result.getexif()[Base.PrimaryChromaticities][2:4] == pytest.approx((0.21, 0.71))


def test_a_gain_map_is_mentioned(small, tmp_path):
    small.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[small], xmp=b' hdrgm:Version="1.0"')
    with pytest.warns(UserWarning, match="gain map"):
        read_picture(tmp_path / "a.jpg")


@pytest.mark.parametrize(("name", "beside"), [("a.tif", "a.tfw"), ("a.jpeg", "a.JGW"), ("a.png", "a.wld")])
def test_a_world_file_is_mentioned(small, tmp_path, name, beside):
    small.save(tmp_path / name)
    (tmp_path / beside).write_text("1\n0\n0\n-1\n10\n20\n")
    with pytest.warns(UserWarning, match="its world file"):
        read_picture(tmp_path / name)


@pytest.mark.parametrize("shape", [(24, 24, 31), (24, 32, 31), (20, 24, 31)])
def test_an_array_whose_bands_may_come_last(tmp_path, capsys, shape):
    np.save(tmp_path / "a.npy", np.ones(shape, "f4"))
    assert upscale(tmp_path / "a.npy", "-o", tmp_path / "b.npy") == 1 and "is ambiguous" in capsys.readouterr().err
    assert read_picture(tmp_path / "a.npy", bands="last").pixels.shape == (31, *shape[:2])
    assert len(Stack(tmp_path / "a.npy", bands="first")) == shape[0]
    if shape[0] == shape[1]:
        assert np.load(enlarged(tmp_path / "a.npy", *QUICK, "--bands", "last")).shape == (48, 48, 31)


def test_exif_in_a_tiff_and_a_deep_png(tagged, tmp_path, capsys):
    with Image.open(enlarged(tagged, *QUICK, to="b.tif")) as result:
        assert dict(result.getexif()).items() >= CREDITS.items()
    assert "without the EXIF tags of exposure" in capsys.readouterr().err
    about = read_picture(tmp_path / "b.tif").metadata
    write_picture(Picture.from_array(np.zeros((4, 4), "u2")).described(exif=about.exif), tmp_path / "c.png")
    with Image.open(tmp_path / "c.png") as result:
        assert dict(result.getexif()).items() >= CREDITS.items()


@pytest.mark.filterwarnings("ignore:.*a background")
@pytest.mark.parametrize("side", [5, 8, 64])
@pytest.mark.parametrize("sigma", [0.4, 1.2])
def test_a_kernel_with_its_origin_in_the_corner(tmp_path, side, sigma):
    profile = np.exp(-((np.arange(side) - side // 2) ** 2) / (2 * sigma**2))
    kernel = np.outer(profile, profile) + 1e-3
    np.save(tmp_path / "centred.npy", kernel)
    np.save(tmp_path / "corner.npy", np.fft.ifftshift(kernel))
    with pytest.raises(ValueError, match="centre it"):
        read_kernel(tmp_path / "corner.npy")
    with pytest.warns(UserWarning, match="centre it"):
        Degradation.of(1, np.fft.ifftshift(kernel))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*centre it")
        read_kernel(tmp_path / "centred.npy")


@pytest.mark.filterwarnings("error")
def test_real_kernels_are_not_taken_for_such(data):
    assert len([read_kernel(path) for path in (data / "kernels").glob("*_*")]) >= 20
