import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jpegs import compress, encoded
from scipy import fft, stats

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.observations.compression import Compression
from torch_ebsr.observations.jpeg import truncated_mean
from torch_ebsr.operators import BlurDecimate
from torch_ebsr.operators.blocks import BlockAxis, BlockTransform, averaged, stored_samples
from torch_ebsr.operators.kernels import place_kernel


def test_the_block_transform_is_scipys_dct_and_has_an_inverse():
    planes = torch.randn(2, 1, 21, 30, dtype=torch.float64)
    axes = [BlockAxis.of(start + np.arange(size), np.ones(size, bool)) for start, size in ((3, 21), (0, 30))]
    blocks = BlockTransform(*axes, planes)
    padded = np.pad(planes[:, 0], [(0, 0), (3, 0), (0, 2)], "edge").reshape(2, 3, 8, 4, 8).swapaxes(2, 3)
    expected = fft.dctn(padded, axes=(3, 4), norm="ortho").reshape(2, 12, 64)
    np.testing.assert_allclose(blocks(planes), expected, atol=1e-12)
    torch.testing.assert_close(blocks.inverse(blocks(planes)), planes)


@given(st.floats(-30, 30), st.floats(0.3, 30), st.floats(0.5, 100))
def test_the_truncated_mean_matches_scipy(mean, deviation, half_width):
    expected = stats.truncnorm.mean((-half_width - mean) / deviation, (half_width - mean) / deviation, mean, deviation)
    result = truncated_mean(*torch.tensor([mean, deviation, half_width]))
    in_the_far_tail = abs(mean) > half_width + 4 * deviation
    assert float(result) == pytest.approx(expected, abs=deviation * (0.25 if in_the_far_tail else 1e-3))


@pytest.mark.parametrize("quality", [1, 10, 49, 50, 75, 100])
def test_standard_tables_are_libjpegs(photo, quality):
    stored = encoded(photo, quality).quantization
    np.testing.assert_array_equal(Compression(quality).tables[:2].reshape(2, 64), [stored[0], stored[1]])
    assert Compression(stored).quality == quality


def test_subsampled_chroma_is_recovered_and_modelled():
    stored = torch.randn(1, 1, 12, 14)
    decoded = torch.nn.functional.interpolate(stored, scale_factor=2, mode="bilinear")
    torch.testing.assert_close(stored_samples(decoded, (2, 2), (0, 0)), stored, atol=5e-3, rtol=0)
    taps, image = place_kernel("gaussian:1", 3), torch.randn(1, 1, 24, 36)
    expected = torch.nn.functional.avg_pool2d(BlurDecimate(taps)(image), (1, 2))
    torch.testing.assert_close(BlurDecimate(averaged(taps, (1, 2)))(image)[..., ::2], expected)


@pytest.mark.parametrize("prior", ["dct", "gsm", "foe", "adaptive", "adaptive2"])
@pytest.mark.parametrize("scale", [1, 2])
def test_restoring_beats_decoding_and_ignoring_the_jpeg(grey, backend, prior, scale):
    solver = EBSRSolver(scale, prior=prior, backend=backend, jpeg=None, noise_model="white")
    small = compress(solver.degrade(grey), 25)
    others = max(psnr(solver.interpolate(small), grey), psnr(solver(small), grey))
    assert psnr(solver(small, jpeg=25), grey) > others + (0.3 if scale == 1 or "adaptive" in prior else 0)


@pytest.mark.parametrize("color", ["luma", "all"])
def test_restoring_chroma_beats_restoring_luma_alone(astronaut, color):
    sharp, solver = astronaut[:, 112:, :128], EBSRSolver(2, jpeg=50, color=color)
    small = compress(solver.degrade(sharp), 50)
    luma = torch.tensordot(torch.tensor([0.299, 0.587, 0.114]), small, 1)[None]
    assert psnr(solver(small), sharp) > psnr(solver.interpolate(small - luma) + solver(luma), sharp)


@pytest.mark.parametrize("color", ["luma", "all"])
def test_each_image_of_a_batch_has_its_own_compression(photo, color):
    images = [
        compress(photo, 20)[:, 3:51, :48],
        photo[:, :48, :48],
        *(compress(photo, q)[:, :48, :48] for q in (30, 60)),
    ]
    solver = EBSRSolver(2, color=color, iterations=3)
    for jpeg in (["auto"] * 4, [20, None, 30, 60]):
        together = solver.solve(torch.stack(images).view(2, 2, 3, 48, 48), jpeg=jpeg)
        alone = torch.stack([solver(image, jpeg=one) for image, one in zip(images, jpeg, strict=True)])
        torch.testing.assert_close(together.image.flatten(0, 1), alone, atol=1e-4, rtol=0)
        assert [compression is None for compression in together.jpeg] == [False, True, False, False]


@pytest.mark.parametrize("boundary", ["symmetric", "open", "circular"])
@pytest.mark.parametrize("color", ["luma", "all"])
def test_tiles_match_the_whole(astronaut, boundary, color):
    small = compress(EBSRSolver(2).degrade(astronaut), 30)[:, 5:, 3:]
    whole, tiled = (EBSRSolver(2, jpeg="auto", boundary=boundary, color=color, tile=tile)(small) for tile in (0, 130))
    assert psnr(whole, tiled) > 55


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 9), (3, 17, 23), (2, 9, 9), (0, 3, 8, 8)])
def test_odd_shapes(shape):
    solver = EBSRSolver(1.5, jpeg=50, color="all", iterations=2)
    assert solver(torch.rand(shape)).isfinite().all() and solver.posterior_std(torch.rand(shape), 2).isfinite().all()
    flat = solver(torch.full(shape, 0.4))
    torch.testing.assert_close(flat, torch.full_like(flat, 0.4))


def test_tables_in_every_form(grey):
    small, table = compress(grey, 30), Compression(30).tables[0]
    expected = EBSRSolver(1, jpeg=30, iterations=2)(small)
    for jpeg in (table, table.tolist(), table.ravel().tolist(), torch.tensor(table)[None, None], {0: table.ravel()}):
        assert EBSRSolver(1, jpeg=jpeg, iterations=2)(small).equal(expected)


@pytest.mark.parametrize(
    ("jpeg", "message"),
    [
        (0, "1 to 100, got 0"),
        (101, "got 101"),
        (75.5, "got 75.5"),
        (True, "got True"),
        ("best", "got 'best'"),
        (torch.ones(7, 8), r"got shape \(7, 8\)"),
        (torch.eye(8), "above zero, got 0"),
        ([50, 60, 70], "3 jpeg settings for 2 images"),
    ],
)
def test_bad_settings(jpeg, message):
    with pytest.raises(ValueError, match=message):
        EBSRSolver(2, jpeg=jpeg)(torch.rand(2, 1, 8, 8))
