"""The pieces of both estimators, against independent references."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, optimize, signal, stats

from torch_ebsr import EBSRSolver
from torch_ebsr.estimation.kernel.edge_features import edge_windows, read_features
from torch_ebsr.estimation.kernel.evidence import richest_region, sharpest_tiles
from torch_ebsr.estimation.kernel.network import KernelNetwork
from torch_ebsr.estimation.kernel.shake_level import nonnegative_minimum
from torch_ebsr.estimation.kernel.smooth_family import LEAST_VARIANCE, enlarged, smooth_kernels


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


def test_each_direction_gives_its_steepest_edges_turned_alike(astronaut):
    image = 255 * astronaut[1].numpy()
    windows, missing = edge_windows(torch.tensor(image)[None, None])
    assert not missing.any()
    down, across = (ndimage.sobel(image, axis)[6:-6, 6:-6] for axis in (0, 1))
    turned = [ndimage.correlate1d(windows[0, ..., 5:8, 5:8], [-1, 0, 1], axis) for axis in (-2, -1)]
    angles = np.degrees(np.arctan2(turned[0][..., 1, :] @ [1, 2, 1], turned[1][..., :, 1] @ [1, 2, 1]))
    assert np.abs(angles - np.array([[11.25], [33.75]])).max() <= 11.26
    row, column = np.unravel_index(np.hypot(down, across).argmax(), down.shape)
    steepest = np.sort(image[row : row + 13, column : column + 13], None)
    assert (windows.flatten(-2).sort().values.numpy() == steepest).all(-1).sum() == 1


def test_directions_without_edges_are_marked_and_do_not_count():
    features = read_features(torch.where(torch.arange(40) < 20, 30.0, 200.0).expand(1, 1, 40, 40))
    assert (~features.missing).flatten(1, 2).sum(2).tolist() == [[10, 0, 0, 0, 0, 0, 0, 0]]
    spoilt = features._replace(edges=features.edges.masked_fill(features.missing[..., None], 0))
    torch.testing.assert_close(KernelNetwork.load()(spoilt, 2), KernelNetwork.load()(features, 2))


@pytest.mark.parametrize(
    ("change", "order", "sign"),
    [(lambda x: x.mT, [1, 0], 1), (lambda x: x.flip(-1), [0, 1], -1), (lambda x: x.flip(-2), [0, 1], -1)],
)
def test_the_kernel_is_mirrored_and_transposed_with_the_image(change, order, sign, astronaut):
    # The cells divide this size evenly.
    tiles = 255 * EBSRSolver(2, member(0.8, 0.5, 0.2, 0, 0)[0]).degrade(astronaut)[None, 1:2, :90, :102]
    plain, changed = (KernelNetwork.load()(read_features(part), 2)[0] for part in (tiles, change(tiles)))
    assert plain[0] > plain[1] > plain[2] > 0.1
    torch.testing.assert_close(changed, plain[[*order, 2, 3, 4]] * torch.tensor([1, 1, sign, 1, 1]), atol=1e-3, rtol=0)


def test_the_shipped_file_has_a_version_and_says_how_it_was_made():
    record = torch.load(KernelNetwork.shipped, weights_only=True)
    assert (record["format"], record["version"]) == KernelNetwork.file_format
    assert record["provenance"]["folders"] == ["Train400", "TrainColour"]
