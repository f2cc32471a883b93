"""Training the photo network."""

import numpy as np
import pytest
import torch

from torch_ebsr.estimation.photo.family import KNOTS
from torch_ebsr.estimation.photo.network import Reading, load_photo_network, save_photo_network
from torch_ebsr.simulation.finishing import Saving
from torch_ebsr.simulation.optics import Lens
from torch_ebsr.training.photo import examples, fitting
from torch_ebsr.training.photo.judging import Facts, losses, power_spectrum


@pytest.fixture
def images(astronaut, monkeypatch):
    monkeypatch.setattr(examples, "INPUT_SIDES", dict.fromkeys((1, 2, 3, 4), (32,)))
    return [(255 * astronaut).byte()]


def test_the_power_spectrum_of_white_noise_is_its_variance():
    assert power_spectrum(3 * torch.randn(400, 400), 16)[2:-1, 2:-1].mean() == pytest.approx(9, rel=0.05)


def test_the_loss_prefers_the_true_kernel_and_minds_a_wide_one_most(astronaut, monkeypatch):
    monkeypatch.setitem(examples.PRESETS, "known", lambda *_: [Lens((1.6, 1.6), density=1.0), Saving()])
    facts = examples._example(astronaut[None], "known", 2, np.random.default_rng(0)).facts
    smooth = torch.tensor([[width, width, 0, 0, 0] for width in (0.6, 0.79, 1.0)])
    reading = Reading(smooth, torch.zeros(3, len(KNOTS)), torch.zeros(3, 2), *torch.zeros(3, 3))
    narrow, true, wide = losses(reading, Facts._make(torch.stack([part] * 3) for part in facts), 2)["error"]
    assert true < 0.05 < narrow < wide


def test_training_lowers_the_loss_and_the_weights_survive_a_file(images, monkeypatch, tmp_path):
    for name, value in {"BATCH": 4, "SCALE_SHARES": {2: 1.0}, "WARM_UP": 1, "VALIDATION_SCENES": 5}.items():
        monkeypatch.setattr(fitting, name, value)
    network = fitting.untrained_network(0)
    before = sum(fitting.held_out_losses(network, images)["x2"].values())
    assert len(list(fitting.training_steps(network, images, 8, 1))) == 8
    save_photo_network(network, tmp_path / "photo.pt", {}, overwrite=False)
    assert sum(fitting.held_out_losses(load_photo_network(tmp_path / "photo.pt"), images)["x2"].values()) < before
