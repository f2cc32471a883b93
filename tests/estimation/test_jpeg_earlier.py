"""JPEGs that were saved a second time."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jpegs import compress

from torch_ebsr import EBSRSolver
from torch_ebsr.degradation import jpeg as compressions
from torch_ebsr.observations.compression import Compression


def coarsest(image, quality):
    """What is found in the image once it has been saved at that quality."""
    pixels = (255 * compress(image, quality)).round().byte()
    return compressions.coarsest_compression(pixels, Compression(quality, (2, 2), (0, 0)))


@given(st.integers(20, 75), st.integers(92, 98), st.integers(0, 7), st.integers(0, 7))
def test_the_first_quality_and_grid_are_found_after_a_crop(astronaut, first, second, top, left):
    found = coarsest(compress(astronaut, first)[:, top:, left:], second)
    assert abs(found.quality - first) <= 1
    assert (found.offset[0] % 8, found.offset[1] % 8) == (top, left)


@given(st.integers(5, 100), st.sampled_from([1, 3]))
def test_a_picture_that_was_saved_once_keeps_its_own_compression(astronaut, quality, channels):
    found = coarsest(astronaut[:channels], quality)
    assert (found.tables == Compression(quality).tables).all() and found.offset == (0, 0)


@pytest.mark.parametrize(("first", "second", "expected"), [(50, 75, 50), (75, 85, 75), (90, 60, 60), (75, 75, 75)])
def test_the_coarser_of_two_compressions_on_one_grid_is_found(astronaut, first, second, expected):
    found = coarsest(compress(astronaut, first), second)
    assert abs(found.quality - expected) <= 1 and (found.subsampling, found.offset) == ((2, 2), (0, 0))


def test_a_turn_in_between_transposes_the_tables(astronaut):
    assert (coarsest(compress(astronaut, 50).mT, 90).tables == Compression(50).tables.swapaxes(1, 2)).all()


def test_pictures_without_evidence_keep_their_own_compression():
    stripes = (torch.arange(96) // 5 % 2 * 0.5 + 0.2).expand(3, 96, -1)
    for image in (
        stripes,
        torch.rand(3, 96, 96),
        torch.full((3, 40, 40), 0.5),
        torch.ones(1, 9, 9),
        torch.rand(3, 1, 1),
    ):
        assert coarsest(image, 90).quality == 90


def test_a_picture_that_is_no_jpeg_has_no_compression(astronaut):
    assert compressions.coarsest_compression((255 * astronaut).byte(), None) is None


def test_the_grid_found_in_the_middle_of_a_large_picture_holds_for_all_of_it(astronaut, monkeypatch):
    monkeypatch.setattr(compressions, "SEARCHED_SIDE", 150)
    found = coarsest(compress(astronaut, 50)[:, 3:, 13:], 95)
    assert (found.quality, found.offset) == (50, (3, 13))


def test_auto_looks_behind_the_last_compression_but_a_given_quality_stands(astronaut):
    twice, solver = compress(compress(astronaut, 40)[:, 3:, 5:], 88), EBSRSolver(1, noise_std=0)
    assert [solver.inspect(twice, jpeg=jpeg).jpeg[0].quality for jpeg in ("auto", 88)] == [40, 88]
