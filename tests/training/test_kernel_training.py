"""The kernel network's problems, loss and training."""

import numpy as np
import pytest
import torch
from scipy import signal

from torch_ebsr.estimation.kernel.edge_features import read_features
from torch_ebsr.estimation.kernel.network import load_network, new_network, save_network
from torch_ebsr.estimation.kernel.smooth_family import smooth_kernels
from torch_ebsr.training.kernel import fitting, smooth_data
from torch_ebsr.training.kernel.fitting import predicted_kernels, train_kernel_network, validation_loss
from torch_ebsr.training.kernel.loss import Truth, describe_originals, excess_error, response_error
from torch_ebsr.training.kernel.shake_data import random_shake_batches
from torch_ebsr.training.kernel.smooth_data import random_kernel_batches


@pytest.fixture
def images(astronaut):
    return [255 * astronaut[1]]


@pytest.fixture
def small_batches(monkeypatch):
    for name, value in {"BATCH": 4, "SHUFFLED_GROUPS": 2, "VALIDATION_GROUPS": 3, "PREFETCHED": 2}.items():
        monkeypatch.setattr(fitting, name, value)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_each_input_is_its_original_under_its_kernel(scale, images, monkeypatch):
    monkeypatch.setattr(smooth_data, "random_original", lambda image, side, _: image[:side, :side])
    monkeypatch.setattr(smooth_data, "NOISE_SHARES", {"rounding": 1.0})
    for observed, truth in random_kernel_batches(images, 2, 21, scale, np.random.default_rng(0)):
        side = 32 * scale
        expected = signal.fftconvolve(images[0][:side, :side], truth.kernels[1], "valid")[::scale, ::scale]
        assert (
            np.abs(observed[1].numpy() - expected.clip(0, 255)[-observed.shape[1] :, -observed.shape[2] :]).max() < 0.51
        )
        assert float(truth.noise[1]) == pytest.approx(1 / 12, rel=0.5)


def test_a_small_image_is_continued_by_mirror_images(images):
    observed, truth = random_kernel_batches([images[0][:30, :50]], 8, 48, 3, np.random.default_rng(0))[0]
    assert min(observed.shape[1:]) >= 46
    assert truth.power.isfinite().all()


def test_the_loss_is_zero_at_the_truth_and_steeper_on_the_wide_side(images):
    parameters = torch.tensor([[width, width, 0, 1, 0] for width in (0.6, 0.45, 0.75)])
    true, narrow, wide = smooth_kernels(parameters, (2, 2), (False, False)).split(1)
    truth = Truth(2, *describe_originals(images[0][None], 2), true, torch.tensor([1 / 12]))
    assert excess_error(true, truth) == 0
    assert excess_error(wide, truth) > 2 * excess_error(narrow, truth) > 0
    assert response_error(true, truth) < min(response_error(kernel, truth) for kernel in (narrow, wide))


def test_the_solver_is_expected_to_gain_more_on_a_drawing_than_on_grain():
    drawing, grain = torch.where(torch.arange(48) < 24, 30.0, 200.0).expand(48, 48), 255 * torch.rand(48, 48)
    _, shares = describe_originals(torch.stack([drawing, grain]), 2)
    assert shares[0] < 0.3 * shares[1]


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_shipped_network_beats_an_untrained_one(scale, images):
    observed, truth = random_kernel_batches(images, 24, 48, scale, np.random.default_rng(0))[0]
    shipped, untrained = (
        excess_error(predicted_kernels(network, read_features(observed[:, None]), truth), truth)
        for network in (load_network(), new_network().requires_grad_(False))
    )
    assert shipped.log1p().mean() < 0.5 * untrained.log1p().mean()


def test_the_shipped_network_tells_blurred_from_sharp(images):
    observed, blurred = random_shake_batches(images, 32, 128, np.random.default_rng(0))[0]
    steepest = observed.diff().abs().flatten(1).quantile(0.99, 1)
    assert steepest[blurred == 1].mean() < 0.7 * steepest[blurred == 0].mean()
    assert ((load_network().blur_odds(read_features(observed[:, None])) > 0) == blurred).float().mean() > 0.8


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("refine", [False, True])
def test_training_is_seeded_with_or_without_a_worker_and_its_file_loads(refine, images, tmp_path):
    first, second = new_network(), new_network()
    train_kernel_network(first, images, 6, seed=1, refine=refine)
    train_kernel_network(second, images, 6, seed=1, refine=refine, worker=True)
    save_network(second, tmp_path / "net.pt", {})
    features = read_features(images[0][None, None])
    torch.testing.assert_close(load_network(tmp_path / "net.pt")(features, 2), first(features, 2), atol=1e-5, rtol=0)
    assert (first(features, 2) - new_network()(features, 2)).abs().max() > 1e-4


@pytest.mark.usefixtures("small_batches")
def test_training_lowers_the_validation_loss(images):
    network = new_network()
    train_kernel_network(network, images, 80, seed=1)
    assert validation_loss(network, images) < 0.7 * validation_loss(new_network(), images)


@pytest.mark.usefixtures("small_batches")
def test_training_teaches_the_network_to_tell_blurred_from_sharp(images, monkeypatch):
    monkeypatch.setattr(fitting, "JUDGING_SHARE", 1)
    network = new_network()
    train_kernel_network(network, images, 48, seed=1)
    observed, blurred = random_shake_batches(images, 32, 128, np.random.default_rng(0))[0]
    odds = network.blur_odds(read_features(observed[:, None]))
    assert odds[blurred == 1].mean() > odds[blurred == 0].mean() + 0.2


@pytest.mark.usefixtures("small_batches")
def test_training_skips_a_gradient_that_is_not_finite(images, capsys):
    network = new_network()
    network.describe.bias.register_hook(lambda gradient: gradient * torch.nan)
    train_kernel_network(network, images, 1, seed=1)
    torch.testing.assert_close(network.state_dict(), new_network().state_dict(), atol=0, rtol=0)
    assert "step 0 is skipped" in capsys.readouterr().out
