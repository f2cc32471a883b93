"""The examples, the loss and the training of the kernel network and the photo network."""

import numpy as np
import pytest
import torch

from torch_ebsr.estimation.kernel.network import KernelNetwork
from torch_ebsr.estimation.photo.family import KNOTS
from torch_ebsr.simulation.finishing import Saving
from torch_ebsr.simulation.optics import Lens
from torch_ebsr.training.estimators import examples, fitting
from torch_ebsr.training.estimators.fitting import ESTIMATORS, held_out_losses, training_steps
from torch_ebsr.training.estimators.loss import Facts, kernel_losses, power_spectrum


@pytest.fixture
def images(astronaut, monkeypatch):
    monkeypatch.setattr(examples, "INPUT_SIDES", dict.fromkeys((1, 2, 3, 4), (48,)))
    for name, value in {"BATCH": 4, "WARM_UP": 1, "VALIDATION_SCENES": 5}.items():
        monkeypatch.setattr(fitting, name, value)
    return [(255 * astronaut).byte()]


def test_the_power_spectrum_of_white_noise_is_its_variance():
    assert power_spectrum(3 * torch.randn(400, 400), 16)[2:-1, 2:-1].mean() == pytest.approx(9, rel=0.05)


def test_the_loss_prefers_the_true_kernel_and_minds_a_wide_one_most(astronaut):
    steps = [Lens((1.6, 1.6), density=1.0), Saving()]
    facts = examples._example(astronaut[None], lambda *_: steps, 2, np.random.default_rng(0)).facts
    smooth = torch.tensor([[width, width, 0, 0, 0] for width in (0.6, 0.79, 1.0)])
    repeated = Facts._make(torch.stack([part] * 3) for part in facts)
    narrow, true, wide = kernel_losses(smooth, torch.zeros(3, len(KNOTS)), torch.zeros(3), repeated, 2)["error"]
    assert true < 0.05 < narrow < wide


def test_the_shipped_kernel_network_beats_an_untrained_one_at_both_its_tasks(images):
    shipped, untrained = (
        held_out_losses(ESTIMATORS["kernel"], one, images) for one in (KernelNetwork.load(), KernelNetwork())
    )
    for scale, term in (("x1", "blurred"), ("x2", "error"), ("x3", "error"), ("x4", "error")):
        assert shipped[scale][term] < 0.6 * untrained[scale][term]


@pytest.mark.parametrize(("name", "scale"), [("photo", 2), ("kernel", 2), ("kernel", 1)])
def test_training_lowers_the_loss_and_the_weights_survive_a_file(images, tmp_path, name, scale):
    estimator = ESTIMATORS[name]._replace(scale_shares={scale: 1.0})
    network = estimator.untrained()
    before = sum(held_out_losses(estimator, network, images)[f"x{scale}"].values())
    assert len(list(training_steps(estimator, network, images, 12, 1))) == 12
    estimator.save(network, tmp_path / "network.pt", {})
    after = held_out_losses(estimator, network.load(tmp_path / "network.pt"), images)
    assert sum(after[f"x{scale}"].values()) < before


def test_training_skips_a_gradient_that_is_not_finite(images):
    estimator, network = ESTIMATORS["kernel"]._replace(scale_shares={2: 1.0}), KernelNetwork.load().requires_grad_()
    network.describe.bias.register_hook(lambda gradient: gradient * torch.nan)
    list(training_steps(estimator, network, images, 1, 1))
    torch.testing.assert_close(network.state_dict(), KernelNetwork.load().state_dict(), atol=0, rtol=0)
