"""Layers that store an eighth of their weights."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_ebsr.operators import symmetry
from torch_ebsr.priors.tied import TiedLayers
from torch_ebsr.training.optimizer import Optimizer

FEATURES = symmetry.on_features(16)
AXES = (FEATURES, FEATURES, symmetry.on_grid(3))


@pytest.fixture
def layers():
    layers = TiedLayers(AXES, variations=2, count=3)
    nn.init.normal_(layers.free, generator=torch.Generator().manual_seed(0))
    return layers


def test_a_turned_input_gives_the_turned_output_for_any_mix(layers):
    weights, image = layers((0.3, -0.8))[1].unflatten(2, (3, 3)), torch.randn(16, 7, 7)

    def turned(planes, index):
        return torch.einsum("ab,bhw->ahw", FEATURES[index].float(), symmetry.TURNS[index].apply(planes))

    for index in range(8):
        assert F.conv2d(turned(image, index), weights).allclose(turned(F.conv2d(image, weights), index), atol=1e-4)
    assert layers.free[0].numel() == 3 * weights.numel() // 8


def test_each_variation_adds_its_own_weights(layers):
    basic, first, second = layers.spread(layers.free)
    assert layers((2, -1)).allclose(basic + 2 * first - second, atol=1e-5)
    with pytest.raises(ValueError, match="2 variations"):
        layers((1,))


def test_gathering_is_the_adjoint_and_the_inverse_of_spreading(layers):
    whole = layers.spread(layers.free)
    other = torch.randn_like(whole)
    assert layers.gathered(other).allclose(torch.autograd.grad(whole, layers.free, other)[0], atol=1e-5)
    assert layers.gathered(whole).allclose(layers.free, atol=1e-5)


def test_a_step_equals_that_of_a_plain_layer_whose_gradient_is_averaged():
    tied, plain = TiedLayers(AXES, variations=0), nn.Conv2d(16, 16, 3, bias=False)
    plain.weight.data = tied(()).detach().view_as(plain.weight)
    before, direction = plain.weight.detach().clone(), torch.randn_like(plain.weight)
    optimizers = Optimizer(tied), Optimizer(plain, {"weight": symmetry.Ties.of(*AXES)})
    for optimizer, weights in zip(optimizers, (tied(()).view_as(before), plain.weight), strict=True):
        (weights * direction).sum().backward()
        optimizer.tie(gradients=True)
        optimizer.advance(10)
    assert (plain.weight - before).abs().max() > 1e-2
    assert tied(()).view_as(before).allclose(plain.weight, atol=1e-5)
