import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jpegs import compress, encoded, pixels
from PIL import Image, ImageDraw, ImageFont, ImageOps

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import read_picture
from torch_ebsr.files.formats.jpeg import stored_compression


def found(image):
    return EBSRSolver(1, jpeg="auto", noise_std=0).inspect(image).jpeg[0]


@given(st.integers(10, 90), st.integers(0, 2), st.integers(0, 15), st.integers(0, 15))
def test_auto_finds_the_tables_the_grid_and_the_subsampling(astronaut, quality, subsampling, top, left):
    compression = found(compress(astronaut, quality, subsampling=subsampling)[:, top:, left:])
    rows, columns = [(1, 1), (1, 2), (2, 2)][subsampling]
    assert abs(compression.quality - quality) <= 1 and compression.subsampling == (rows, columns)
    assert compression.offset == (top % (8 * rows), left % (8 * columns))


def test_auto_finds_a_cameras_own_table(astronaut):
    table = np.random.default_rng(0).integers(4, 14, 64)
    steps = found(compress(astronaut[:1], qtables=[table.tolist()])).tables[0].ravel()
    assert (steps == table).mean() > 0.95


@pytest.mark.parametrize("quality", [10, 50, 85])
def test_auto_finds_the_quality_of_black_text_on_white(quality):
    page = Image.new("L", (160, 120), 255)
    ImageDraw.Draw(page).multiline_text(
        (3, 3), "Sphinx of black quartz,\njudge my vow 0123\n" * 3, 0, ImageFont.load_default(15)
    )
    assert found(pixels(page)) is None
    assert abs(found(compress(pixels(page), quality)).quality - quality) <= 1


def test_auto_does_nothing_to_a_picture_that_was_never_compressed(astronaut):
    checks = (torch.arange(64) // 8 % 2).float()
    drawing = (checks[:, None] - checks).abs().expand(3, -1, -1) * 0.5 + 0.2
    for image in (astronaut[:, :90, :90], drawing, torch.rand(1, 64, 64), torch.zeros(3, 20, 20), torch.rand(3, 3, 5)):
        image = (255 * image).round() / 255
        assert EBSRSolver(2, jpeg="auto", iterations=2)(image).equal(EBSRSolver(2, iterations=2)(image))


def test_noise_from_before_the_compression_is_found_and_removed(astronaut):
    sharp, solver = astronaut[:1], EBSRSolver(1, jpeg=80)
    noisy = compress(sharp + 10 / 255 * torch.randn_like(sharp), 80)
    solution = solver.solve(noisy)
    assert float(solution.noise_std) * 255 == pytest.approx(10, rel=0.25)
    assert psnr(solution.image, sharp) > psnr(solver(noisy, noise_std=0), sharp) + 1
    assert solver.inspect(compress(sharp, 80)).noise_std < 1.5 / 255


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_turned_file_turns_its_grid_and_tables(astronaut, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    file = encoded(astronaut[:, :229, :213], 40, subsampling=2, exif=exif)
    stored, seen = stored_compression(file, orientation), found(pixels(ImageOps.exif_transpose(file)))
    assert (stored.subsampling, stored.offset) == (seen.subsampling, seen.offset)
    assert (stored.tables[0, :3, :3] == seen.tables[0, :3, :3]).all()
    halved = stored_compression(encoded(astronaut, 40, subsampling=1), orientation)
    assert halved.subsampling == ((1, 2) if orientation < 5 else (2, 1))


@pytest.mark.parametrize("mark", [torch.nan, -9999.0])
def test_missing_pixels_do_not_mislead_the_search(astronaut, mark):
    image, mask = compress(astronaut, 40)[:, 3:, 5:], torch.ones(237, 235, dtype=torch.bool)
    mask[50:70, 90:130] = False
    compression = EBSRSolver(1, jpeg="auto").inspect(image.where(mask, mark), mask=mask).jpeg[0]
    assert (compression.quality, compression.subsampling, compression.offset) == (40, (2, 2), (3, 5))


@pytest.mark.parametrize("quality", [20, 50, 75])
@pytest.mark.parametrize("top", [0, 112])
def test_a_quarter_turn_transposes_the_tables_and_the_subsampling(astronaut, quality, top):
    file = encoded(astronaut[:, top : top + 128, 48:208], quality, subsampling=1)
    seen = found(pixels(file).rot90(1, (1, 2)))
    assert seen.subsampling == (2, 1)
    np.testing.assert_array_equal(seen.tables[0], np.reshape(file.quantization[0], (8, 8)).T)


def test_ripples_are_not_taken_for_noise(data):
    water = read_picture(data / "Set14" / "coastguard.bmp").pixels
    assert EBSRSolver(2, "bicubic").inspect(EBSRSolver(2, jpeg=40).degrade(water)).noise_std < 7
