"""FITS files have astropy's values, and their stars stay where they are."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from commands import enlarged, upscale
from hypothesis import given
from hypothesis import strategies as st

from torch_ebsr.files import Picture, Stack, read_kernel, read_picture, write_picture, write_stack
from torch_ebsr.files.kernels.storage import write_kernel
from torch_ebsr.operators.grid import Stretch


def values_of(path):
    return np.stack([page.pixels[0].numpy() for page in Stack(path)])


def copied(path):
    stack = Stack(path)
    write_stack(stack, len(stack), path.with_name("copy.fits"), overwrite=True)
    with fits.open(path.with_name("copy.fits"), memmap=False) as units:
        units.verify("exception")
        return units[0].data, units[0].header


@given(
    st.sampled_from(["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8"]), st.sampled_from([(), (3,), (2, 1)])
)
def test_every_type_and_every_plane(tmp_path_factory, dtype, planes):
    path, generator, shape = tmp_path_factory.mktemp("fits") / "a.fits", np.random.default_rng(0), (*planes, 5, 7)
    if dtype[0] == "f":
        array = generator.standard_normal(shape).astype(dtype)
    else:
        array = generator.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    fits.writeto(path, array)
    np.testing.assert_array_equal(values_of(path), array.reshape(-1, 5, 7), strict=True)
    np.testing.assert_array_equal(copied(path)[0].astype(dtype, casting="equiv"), array, strict=True)


@pytest.mark.parametrize("cards", [{"BSCALE": 0.25, "BZERO": 100}, {"BLANK": 7}, {"BLANK": 7, "BZERO": 3}])
def test_scaled_and_blank_values(tmp_path, cards):
    unit = fits.PrimaryHDU(np.arange(-10, 25, dtype="i2").reshape(5, 7))
    unit.header.update(cards)
    unit.writeto(tmp_path / "a.fits")
    expected, picture = fits.getdata(tmp_path / "a.fits"), read_picture(tmp_path / "a.fits")
    assert np.isnan(expected).sum() == ("BLANK" in cards)
    valid = True if picture.valid is None else picture.valid[0]
    np.testing.assert_array_equal(np.where(valid, picture.pixels[0], np.nan), expected)
    np.testing.assert_array_equal(copied(tmp_path / "a.fits")[0], expected)


def test_dark_and_bright_keep_their_places(tmp_path):
    cube = np.full((2, 12, 12), 1000, np.uint16)
    cube[:, :, 6:] = 40000
    header = fits.Header({"OBJECT": "M 31", "XPIXSZ": 3.8, "PIXSCALE": 1.5, "HIERARCH ESO DET DIT": 2.0})
    header["HISTORY"], header["NOTE"], header["EMPTY"] = "flat-fielded", "long " * 30 + "end", None
    fits.writeto(tmp_path / "a.fits", cube, header, checksum=True)
    assert upscale(tmp_path, "-o", tmp_path / "out", "--iterations", 2) == 0
    result, kept = fits.getdata(tmp_path / "out" / "a.fits", header=True)
    assert (result.shape, result.dtype) == ((2, 24, 24), np.uint16) and "CHECKSUM" not in kept
    np.testing.assert_allclose(result[:, 12, [0, -1]], [[1000, 40000]] * 2, atol=200)
    assert [kept[name] for name in ("OBJECT", "XPIXSZ", "PIXSCALE", "ESO DET DIT")] == ["M 31", 1.9, 0.75, 2]
    assert kept["HISTORY"][0] == "flat-fielded" and kept["NOTE"] == header["NOTE"] and "EMPTY" in kept


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 41.0, "CRPIX1": 3.0, "CRPIX2": -2.5}
MATRIX = {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_1_1": 0.01, "B_2_0": -0.02}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "CRPIX1": -3000.0, "CRPIX2": 2000.0}
TPV |= {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_7": -1e-9, "PV2_9": -5e-4}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("corner", [False, True])
@pytest.mark.parametrize(
    "cards",
    [
        SKY | MATRIX,
        SKY | MATRIX | SIP,
        SKY | {"CDELT1": -1e-3, "CDELT2": 2e-3, "CROTA2": 25.0},
        SKY | {"CDELT1": -1e-3, "CDELT2": 2e-3, "PC1_2": 0.3, "PC2_1": -0.2},
        SKY | {name.replace("CD", "PC"): value for name, value in MATRIX.items()},
        {"CRVAL1": 5.0, "CRVAL2": 7.0},
        SKY | TPV | MATRIX,
        SKY | TPV | {"PC1_1": -2.8e-4, "PC2_2": 2.8e-4, "CDELT1": 1.0, "CDELT2": 1.0},
        SKY | TPV | {"CDELT1": -2.8e-4, "CDELT2": 2.8e-4},
        SKY | MATRIX | {"PC1_1": -2e-3, "PC1_2": 1e-3, "PC2_2": 2e-3},
        SKY | {"CDELT1": -1e-3, "CDELT2": 2e-3, "PC001001": 0.9, "PC001002": 0.3},
    ],
)
def test_stars_stay_where_they_are(tmp_path, cards, corner):
    fits.writeto(tmp_path / "a.fits", np.zeros((8, 8), "f4"), fits.Header(cards))
    picture, factors = read_picture(tmp_path / "a.fits"), np.array([3, 2])
    about = picture.metadata.enlarged(*(Stretch(factor, corner * (factor - 1) / 2) for factor in (2, 3)))
    write_picture(Picture(picture.pixels, metadata=about), tmp_path / "b.fits")
    before, after = (WCS(fits.getheader(tmp_path / name)) for name in ("a.fits", "b.fits"))
    places = np.array([[0, 0], [7, 3], [2, 6]])
    moved = places * factors + (0 if corner else (factors - 1) / 2)
    np.testing.assert_allclose(after.all_pix2world(moved, 0), before.all_pix2world(places, 0), atol=1e-9, rtol=0)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_image_in_an_extension_and_what_is_left_out(tmp_path, kind):
    array = np.arange(40000, 40070, dtype="u2").reshape(2, 5, 7)
    first, image = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ours"})), kind(array, name="SCI")
    image.header["DATASEC"] = "[1:7,1:5]"
    fits.HDUList([first, image, fits.BinTableHDU(np.zeros(2, [("x", "f4")]), name="DQ")]).writeto(tmp_path / "a.fits")
    with pytest.warns(UserWarning) as caught:
        data, header = copied(tmp_path / "a.fits")
    np.testing.assert_array_equal(data, array)
    told = " ".join(str(warning.message) for warning in caught)
    assert header["TELESCOP"] == "ours" and "DATASEC" not in header and "leaves out DQ" in told and "DATASEC" in told


@pytest.mark.parametrize(("inherits", "own"), [(False, SKY | MATRIX), (True, SKY | MATRIX), (False, {})])
def test_an_extension_does_not_mix_in_the_first_units_coordinates(tmp_path, inherits, own):
    first = fits.Header(SKY | {"CRVAL1": 11.0, "PC1_1": 0.5, "RADESYS": "FK4", "TELESCOP": "ours"})
    header = fits.Header(own | {"INHERIT": inherits, "PIXAR_SR": 8e-14, "PIXAR_A2": 0.004})
    fits.HDUList([fits.PrimaryHDU(None, first), fits.ImageHDU(np.ones((8, 8)), header)]).writeto(tmp_path / "a.fits")
    after = fits.getheader(enlarged(tmp_path / "a.fits", "--iterations", 1))
    assert (after["PIXAR_SR"], after["PIXAR_A2"], after["TELESCOP"]) == (2e-14, 0.001, "ours")
    if own:
        assert WCS(after).pixel_to_world(6.5, 2.5).separation(WCS(header).pixel_to_world(3, 1)).arcsec < 1e-6
    else:
        assert not WCS(after).has_celestial


def test_one_of_several_images_must_be_chosen(tmp_path, capsys):
    units = [
        fits.ImageHDU(np.full((6, 6), n, "i2"), name=name, ver=n) for n, name in enumerate(["SCI", "SCI", "ERR"], 1)
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path := tmp_path / "a.fits")
    for flags, listed in (([], "SCI,1; SCI,2; ERR,3 with --hdu"), (["--hdu", "SCI"], "SCI,1; SCI,2 with --hdu")):
        assert upscale(path, "-o", tmp_path / "b.fits", *flags) == 1 and listed in capsys.readouterr().err
    for choice, value in (("1", 1), ("sci,2", 2), ("ERR", 3)):
        assert (fits.getdata(enlarged(path, "--hdu", choice, "--overwrite")) == value).all()
    with pytest.warns(UserWarning, match="leaves out SCI"):
        assert read_kernel(f"{path}:ERR").shape == (6, 6)


def test_other_formats_mention_the_header_and_fits_takes_colours(small, tmp_path, capsys):
    fits.writeto(tmp_path / "a.fits", np.zeros((6, 6), "u2"), fits.Header({"OBJECT": "sky"}))
    enlarged(tmp_path / "a.fits", to="b.tif")
    assert "without the FITS header" in capsys.readouterr().err
    write_picture(Picture.from_pil(small), tmp_path / "c.fits")
    np.testing.assert_array_equal(np.moveaxis(fits.getdata(tmp_path / "c.fits"), 0, 2), small)


def test_a_kernel(tmp_path):
    kernel = np.outer([1, 5, 2], [1, 2, 9, 3, 1]).astype("u2")
    fits.writeto(tmp_path / "k.fits", kernel)
    write_kernel(read_kernel(tmp_path / "k.fits"), tmp_path / "saved.fits")
    np.testing.assert_allclose(fits.getdata(tmp_path / "saved.fits"), kernel / kernel.sum())


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_refusals(tmp_path, monkeypatch, capsys):
    path = tmp_path / "a.fits"
    fits.writeto(path, np.zeros((3, 40, 40), "i2"))
    content = path.read_bytes()
    for kept in (3000, 2880 + 9598):
        path.write_bytes(content[:kept])
        with pytest.raises(ValueError, match="cut short"):
            list(Stack(path))
    path.write_bytes(content[:2880].replace(b"    40", b"100000"))
    with pytest.raises(ValueError, match=r"30,000,000,000 pixels .* limit"):
        Stack(path)
    fits.writeto(path, np.zeros(9), overwrite=True)
    with pytest.raises(ValueError, match="no image"):
        Stack(path)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    assert upscale(path, "-o", tmp_path / "b.tif") == 1 and "torch-ebsr[fits]" in capsys.readouterr().err
