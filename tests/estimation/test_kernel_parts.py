"""The pieces of both estimators, against independent references."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, signal, stats

from torch_ebsr import EBSRSolver
from torch_ebsr.estimation.kernel_evidence import richest_region, sharpest_tiles
from torch_ebsr.estimation.kernel_network import NETWORK_FORMAT, SHIPPED, load_network, new_network, save_network
from torch_ebsr.estimation.shake_level import nonnegative_minimum
from torch_ebsr.estimation.smooth_family import LEAST_VARIANCE, enlarged, smooth_kernels
from torch_ebsr.training.kernel_data import KernelBatch, random_kernel_batch
from torch_ebsr.training.kernel_fit import excess_error, response_error, train_kernel_network


def member(*parameters, scale=(2, 2), between=(False, False)):
    return smooth_kernels(torch.tensor([parameters], dtype=torch.float64), scale, between)


@given(st.floats(0.3, 1.2), st.floats(0.3, 1.2), st.floats(-0.2, 0.2), st.floats(1, 4), st.floats(1, 4))
def test_the_family_holds_scipys_gaussians(vertical, horizontal, mixed, down, across):
    kernel = member(vertical, horizontal, mixed, 0, 0, scale=(down, across))[0].numpy()
    root = np.diag([down, across]) @ [[vertical, mixed], [mixed, horizontal]]
    points = np.moveaxis(np.indices(kernel.shape), 0, -1) - np.array(kernel.shape) // 2
    expected = stats.multivariate_normal(cov=root @ root.T + LEAST_VARIANCE * np.eye(2)).pdf(points)
    np.testing.assert_allclose(kernel, expected / expected.sum(), atol=1e-12)


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_an_enlarged_kernel_reduces_and_then_blurs(scale, grey):
    small, between = torch.rand(5, 5).double(), scale % 2 == 0
    reduced = EBSRSolver(scale).degrade(grey.double())[0]
    expected = signal.convolve2d(reduced, small / small.sum(), "valid")
    result = EBSRSolver(scale, enlarged(small, (scale, scale), (between, between))).degrade(grey.double())
    np.testing.assert_allclose(result[0, 2:-2, 2:-2], expected, atol=1e-9)


def test_the_kernel_step_is_nonnegative_least_squares():
    image, ridge, target = torch.randn(16, 18).double(), 50 * torch.rand(3, 3).double(), 99 * torch.randn(3, 3).double()
    shifted = torch.stack([image.roll((row, column), (0, 1)).flatten() for row in range(3) for column in range(3)])
    factor = linalg.cholesky(shifted @ shifted.T + ridge.flatten().diag())
    expected, _ = optimize.nnls(factor, linalg.solve(factor.T, target.flatten()))
    autocorrelation = torch.fft.ifft2(torch.fft.fft2(image).abs() ** 2).real
    result = nonnegative_minimum(autocorrelation, ridge, target, torch.zeros_like(target), 200)
    assert 0 < (expected == 0).sum() < 9
    np.testing.assert_allclose(result.flatten(), expected, atol=1e-6)


def test_a_large_image_is_read_where_its_edges_are(astronaut):
    image, subject = torch.full((1100, 1500), 90.0), 240 * astronaut[1]
    # Stripes are stronger than the subject, but say nothing about the blur along them.
    striped = image.clone()
    striped[:500, :500] = 240 * (torch.arange(500) // 20 % 2)
    for picture in (image, striped):
        picture[800:1040, 1200:1440] = subject
    region = richest_region(striped, 384)
    assert region.shape == (384, 384)
    assert (region != 90).sum() == pytest.approx(subject.numel(), rel=0.1)
    tiles = sharpest_tiles(image, 64, 8 * 64**2)
    assert tiles.shape == (8, 64, 64)
    assert tiles.std((1, 2)).min() > 10


def test_the_loss_is_zero_at_the_truth_and_steeper_on_the_wide_side(astronaut):
    true, narrow, wide = (member(width, width, 0, 1, 0).float() for width in (0.6, 0.45, 0.75))
    batch = KernelBatch(255 * astronaut[1:2], true, torch.empty(0), torch.tensor([1 / 12]))
    assert excess_error(true, batch, 2) == 0
    assert excess_error(wide, batch, 2) > 2 * excess_error(narrow, batch, 2) > 0
    assert response_error(true, batch, 2) < min(response_error(kernel, batch, 2) for kernel in (narrow, wide))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_shipped_network_beats_an_untrained_one(scale, astronaut):
    batch = random_kernel_batch([255 * astronaut[1]], 24, 48, scale, np.random.default_rng(0))
    between = (batch.kernels.shape[1] % 2 == 0,) * 2
    shipped, untrained = (
        excess_error(smooth_kernels(network(batch.observed[:, None], scale), (scale, scale), between), batch, scale)
        for network in (load_network(), new_network().requires_grad_(False))
    )
    assert shipped.log1p().mean() < 0.5 * untrained.log1p().mean()


def test_images_that_are_too_small_for_the_kernel_network_are_refused():
    with pytest.raises(ValueError, match="at least 64×64 pixels"):
        random_kernel_batch([torch.zeros(60, 100)], 1, 24, 2, np.random.default_rng(0))


@pytest.mark.parametrize("refine", [False, True])
def test_training_is_seeded_and_its_file_loads(astronaut, tmp_path, monkeypatch, refine):
    monkeypatch.setattr("torch_ebsr.training.kernel_fit.STAGES", {0.0: (24, 4)})
    monkeypatch.setattr("torch_ebsr.training.kernel_fit.REFINING", [(32, 2)])
    first, second, tiles = new_network(), new_network(), 255 * astronaut[None, :1, :40, :40]
    untrained = first(tiles, 2)
    for network in (first, second):
        train_kernel_network(network, [255 * astronaut[1]], 3, seed=1, refine=refine)
    assert first(tiles, 2).equal(second(tiles, 2))
    assert not first(tiles, 2).equal(untrained)
    save_network(first, tmp_path / "net.pt", {})
    torch.testing.assert_close(load_network(tmp_path / "net.pt")(tiles, 2), first(tiles, 2), atol=1e-4, rtol=0)


def test_training_skips_a_gradient_that_is_not_finite(astronaut, monkeypatch, capsys):
    monkeypatch.setattr("torch_ebsr.training.kernel_fit.STAGES", {0.0: (24, 4)})
    network = new_network()
    network.decode.bias.register_hook(lambda gradient: gradient * torch.nan)
    train_kernel_network(network, [255 * astronaut[1]], 1, seed=1)
    torch.testing.assert_close(network.state_dict(), new_network().state_dict(), atol=0, rtol=0)
    assert "step 0 is skipped" in capsys.readouterr().out


def test_the_shipped_file_has_a_version_and_says_how_it_was_made():
    record = torch.load(SHIPPED, weights_only=True)
    assert (record["format"], record["version"]) == (NETWORK_FORMAT, 1)
    assert record["provenance"]["folders"] == ["Train400", "TrainColour"]
