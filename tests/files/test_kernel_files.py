import io
import struct
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from commands import upscale
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import Picture, read_kernel, read_picture
from torch_ebsr.files.kernels.storage import write_kernel
from torch_ebsr.files.kernels.text import parse_kernel

KERNEL = np.array([[0.5, 1, 0.25], [0, 2, 1.5]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,0.25\n0,2,1.5\n",
        "0.5, 1, 0.25\r0, 2, 1.5",
        "0,5;1;0,25\r\n0;2;1,5\r\n;;\r\n",
        "sep=;\n;0,5;1;0,25;\n;0;2;1,5;",
        "0,5\t1\t0,25\n0\t2\t1,5",
        "0,5 1 0,25\n0 2 1,5",
        '"0,5",1,"0,25"\n0,2,"1,5"',
        "% mesuré\n   5.0000e-01   1.0000e+00   2.5000e-01\n   0.0000000e+00   2.0000000e+00   1.5000000e+00\n",
        "[0.5 1 0.25;\n 0 2 1.5]",
    ],
)
def test_text_kernels(tmp_path, text, encoding):
    (tmp_path / "k.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_kernel(tmp_path / "k.txt"), KERNEL / KERNEL.sum())


@given(
    st.integers(0, 999),
    st.sampled_from([" ", ";", "\t", "|"]),
    st.sampled_from(".,"),
    st.sampled_from(["%.8f", "%.8e"]),
)
def test_tables_of_numbers_round_trip(seed, separator, decimal, style):
    random, text = np.random.default_rng(seed), io.StringIO()
    kernel = random.random(random.integers(2, 6, 2)) - 0.1
    np.savetxt(text, kernel, style, separator)
    np.testing.assert_allclose(parse_kernel(text.getvalue().replace(".", decimal)), kernel, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n0,5", "ambiguous"),
        ("1,234;567\n1;2", "ambiguous"),
        ("0,05,0,9\n0,1,0,1", "ambiguous"),
        ("1.234 567\n1 2", "ambiguous"),
        ("#DIV/0!,1\n1,2", "line 1: '#DIV/0!'"),
        ("1 2 3\n1 2", "line 2"),
        ("1 2\n1 x", "line 2: 'x'"),
        ("nan nan\n1 2", "line 1: 'nan'"),
        ("1 -1", "sums to zero"),
        ("", "no numbers"),
    ],
)
def test_bad_text_kernels(tmp_path, text, message):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=f"k.txt.*{message}"):
        read_kernel(tmp_path / "k.txt")


def test_utf16_is_refused_with_the_cure(tmp_path):
    (tmp_path / "k.txt").write_text("1 2\n3 4", encoding="utf-16")
    with pytest.raises(ValueError, match="UTF-8"):
        read_kernel(tmp_path / "k.txt")


def test_a_kernel_file_of_any_kind_reaches_the_solver(small, tmp_path):
    np.save(tmp_path / "k.npy", KERNEL)
    Image.fromarray((100 * KERNEL).astype(np.uint8)).convert("RGB").save(tmp_path / "k.png")
    savemat(tmp_path / "k.mat", {"k": KERNEL, "scale": 2, "note": "measured"})
    tifffile.imwrite(tmp_path / "k.tif", np.stack([KERNEL[::-1], KERNEL]), byteorder=">", photometric="minisblack")
    small.save(tmp_path / "a.png")
    expected = EBSRSolver(2, KERNEL)(Picture.from_pil(small).pixels)
    for name in ("k.npy", "k.png", "k.mat", "k.tif:2"):
        assert upscale(tmp_path / "a.png", "-o", tmp_path / "b.png", "--kernel", tmp_path / name, "--overwrite") == 0
        assert psnr(read_picture(tmp_path / "b.png").pixels, expected) > 70


def cell_of(matrices):
    cell = np.empty((1, len(matrices)), object)
    cell[0] = matrices
    return cell


def save_hdf5_mat(path, matrices):
    """A cell `kernels`, laid out as `save -v7.3` does it."""
    with h5py.File(path, "w", userblock_size=512) as file:
        references = [[file.create_dataset(f"#refs#/{n}", data=matrix.T).ref] for n, matrix in enumerate(matrices)]
        file.create_dataset("kernels", data=references, dtype=h5py.ref_dtype)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "save", "first"),
    [
        ("k.mat", lambda path, kernels: savemat(path, {"kernels": cell_of(kernels)}), "kernels:1"),
        ("k.mat", lambda path, kernels: savemat(path, {"psf": {"z": np.dstack(kernels), "step": 1}}), "psf:z:1"),
        ("k.mat", save_hdf5_mat, "kernels:1"),
        ("k.npy", np.save, "1"),
        ("k.tif", lambda path, kernels: tifffile.imwrite(path, np.float32(kernels), imagej=True), "1"),
    ],
)
def test_one_kernel_of_several_is_picked_by_name(tmp_path, name, save, first):
    kernels, path = list(np.random.default_rng(0).random((12, 5, 7))), tmp_path / name
    save(path, kernels)
    with pytest.raises(ValueError, match=f"12 matrices: pick one .* --kernel .*{name}:{first}$"):
        read_kernel(path)
    for choice in (f"{first}2", "12"):
        np.testing.assert_allclose(read_kernel(f"{path}:{choice}"), kernels[11] / kernels[11].sum(), rtol=1e-6)
    np.testing.assert_allclose(read_kernel(f"{path}:{first}"), kernels[0] / kernels[0].sum(), rtol=1e-6)
    with pytest.raises(ValueError, match="nothing called '13'"):
        read_kernel(f"{path}:13")


def test_old_and_damaged_mat_files(tmp_path):
    savemat(tmp_path / "old.mat", {"k": KERNEL}, format="4")
    np.savetxt(tmp_path / "ascii.mat", KERNEL)
    for name in ("old.mat", "ascii.mat"):
        np.testing.assert_allclose(read_kernel(tmp_path / name), KERNEL / KERNEL.sum())
    savemat(tmp_path / "k.mat", {"k": KERNEL})
    whole = (tmp_path / "k.mat").read_bytes()
    # SciPy crashes on an unknown kind of number, and on a matrix that is wrongly marked as complex.
    for damaged in (
        whole[:-20],
        whole[:176] + b"\xff" + whole[177:],
        whole[:145] + b"\x08" + whole[146:] + whole[128:],
    ):
        (tmp_path / "k.mat").write_bytes(damaged)
        with pytest.raises(ValueError, match=r"k.mat: it cannot be read as a MAT file"):
            read_kernel(tmp_path / "k.mat")
    savemat(tmp_path / "k.mat", {"k": KERNEL, "empty": {}})
    np.testing.assert_allclose(read_kernel(tmp_path / "k.mat"), KERNEL / KERNEL.sum())


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".txt", ".csv", ".tsv", ".tif", ".png"])
def test_a_written_kernel_is_read_back(tmp_path, suffix):
    write_kernel(KERNEL, tmp_path / f"k{suffix}")
    np.testing.assert_allclose(read_kernel(tmp_path / f"k{suffix}"), KERNEL / KERNEL.sum(), atol=1e-5)


def gaussian(side, sigma):
    profile = np.exp(-((np.arange(side) - side // 2) ** 2) / (2 * sigma**2))
    return np.outer(profile, profile) / profile.sum() ** 2


@pytest.mark.filterwarnings("ignore:.*title")
@pytest.mark.parametrize("kernel", [gaussian(9, 1.3), gaussian(5, 1)[1:4], np.outer([1, 4, 1], [2, 9, 2])])
@pytest.mark.parametrize(("header", "corner"), [(True, None), (False, ""), (True, ""), (True, "y"), ("words", "")])
@pytest.mark.parametrize("start", [0, 1])
def test_numbered_rows_and_columns_are_no_weights(tmp_path, kernel, header, corner, start):
    rows = [[start + number] * (corner is not None) + row for number, row in enumerate(kernel.tolist())]
    names = [f"V{number}" if header == "words" else number for number in range(start, start + kernel.shape[1])]
    rows = [[corner] * (corner is not None) + names] * bool(header) + rows
    (tmp_path / "k.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    np.testing.assert_allclose(read_kernel(tmp_path / "k.csv"), kernel / kernel.sum())


def test_whole_weights_that_count_up_are_ambiguous(tmp_path):
    (tmp_path / "k.txt").write_text("1 2 3\n3 9 5\n2 4 1")
    with pytest.raises(ValueError, match="first row is ambiguous"):
        read_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize(("side", "level", "noise"), [(33, 100, 0), (33, 3000, 3), (11, 100, 1), (21, -20, 0)])
def test_a_background_is_subtracted(tmp_path, side, level, noise):
    kernel = gaussian(side, 1.5)
    counts = np.random.default_rng(0).normal(28000 * kernel + level, noise)
    tifffile.imwrite(tmp_path / "k.tif", counts.round().astype("i2"))
    with pytest.warns(UserWarning, match="background"):
        np.testing.assert_allclose(read_kernel(tmp_path / "k.tif"), kernel, atol=0.01 * kernel.max())


@pytest.mark.filterwarnings("error")
def test_a_blur_that_is_cut_off_or_has_wings_keeps_them(tmp_path):
    radii = np.hypot(*(np.indices((15, 15)) - 7))
    blurs = [gaussian(side, sigma) for side in (7, 15) for sigma in (1, 1.6, 3, 8)] + [np.ones((9, 9)), np.eye(9)]
    for kernel in [*blurs, radii <= 7.5, *(1 / (1 + (radii / width) ** 2) for width in (1, 2, 4))]:
        np.save(tmp_path / "k.npy", kernel)
        np.testing.assert_allclose(read_kernel(tmp_path / "k.npy"), kernel / kernel.sum(), atol=1e-15)


def save_empty_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("k", (10**5, 10**5), "f8", chunks=(10, 10))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_lying_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("k.png", lambda path: Image.new("L", (512, 512), 9).save(path)),
        ("k.png", lambda path: Image.new("1", (5000, 5000)).save(path)),
        ("k.txt", lambda path: path.write_text("1 " * 2**21 + "1")),
        ("k.npy", lambda path: np.save(path, np.ones((5000, 2, 2)))),
        ("k.mat", lambda path: savemat(path, {"k": np.ones((2, 2, 5000))})),
        ("k.mat", save_empty_hdf5),
        ("k.mat", save_lying_mat),
    ],
)
def test_a_kernel_file_past_a_limit(tmp_path, name, save):
    save(tmp_path / name)
    with pytest.raises(ValueError, match="above the limit of"):
        read_kernel(tmp_path / name)
