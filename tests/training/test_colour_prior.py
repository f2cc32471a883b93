"""The prior "adaptive3", with weights under which every part of it has an effect."""

import copy

import numpy as np
import pytest
import torch
from torch.func import functional_call

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.inference.implicit import rough_gradients
from torch_ebsr.operators.color import COLOR_SPACES
from torch_ebsr.operators.symmetry import TURNS
from torch_ebsr.priors import ColourPrior, colour, load_prior
from torch_ebsr.training import Settings, discriminative
from torch_ebsr.training.data import Data
from torch_ebsr.training.optimizer import Optimizer, _orthogonalise
from torch_ebsr.training.problems import MIX, mixed_problem


@pytest.fixture(scope="module")
def prior():
    prior, generator = ColourPrior().adopted(load_prior("adaptive2")), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for layers in (prior.encode_colours, prior.chroma_decode):
            layers.free.normal_(0, 0.03, generator=generator)
    return prior.requires_grad_(False)


@pytest.fixture
def small(photo):
    return photo[:, 10:29, 20:41] + 0.02 * torch.randn(3, 19, 21, generator=torch.Generator().manual_seed(0))


def solver(prior, scale=2, **options):
    return EBSRSolver(scale, prior=prior, **({"color": "all", "noise_std": 0.02} | options))


@pytest.mark.parametrize("options", [{}, {"scale": 4}, {"scale": 1, "jpeg": 60}])
def test_it_starts_as_the_prior_that_it_adopts(small, options, monkeypatch):
    monkeypatch.setattr(colour, "LEAST_VARIANCE", 0)
    adopted = ColourPrior().adopted(load_prior("adaptive2"))
    torch.testing.assert_close(
        solver(adopted, **options)(small), solver("adaptive2", **options)(small), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("color", COLOR_SPACES)
def test_chroma_changes_luma_and_a_grey_image_is_one_without_chroma(prior, small, color):
    space, coloured = COLOR_SPACES[color], solver(prior, color=color)
    luma = space.split(small)[:1]
    alone = solver(prior, noise_std=0.02 * space.noise_gains[0])(luma)
    torch.testing.assert_close(coloured(luma.expand(3, -1, -1)), alone.expand(3, -1, -1), atol=1e-4, rtol=0)
    assert (space.split(coloured(small))[:1] - alone).abs().max() > 2e-3


def test_turning_the_colours_turns_those_of_the_result(prior, small):
    """κ is each plane's own, so only the turns that keep the two axes are exact. Swapping red and blue is one."""
    torch.testing.assert_close(solver(prior)(small.flip(0)).flip(0), solver(prior)(small), atol=1e-4, rtol=0)
    chroma = [COLOR_SPACES["all"].split(solver(each)(small))[1:] for each in (prior, "adaptive2")]
    assert (chroma[0] - chroma[1]).abs().max() > 2e-3


@pytest.mark.parametrize("backend", ["torch", "accelerator"])
def test_the_compiled_form_gives_the_same(prior, small, backend):
    assert psnr(solver(prior, 3, backend=backend)(small), solver(prior, 3, backend="fused")(small)) > 60


def test_each_image_is_solved_as_if_alone_whatever_its_noise(prior, small):
    batch, levels = torch.stack([small, small.flip(2)]).double(), [0.02, 0.3]
    alone = [solver(prior, noise_std=level)(image) for image, level in zip(batch, levels, strict=True)]
    torch.testing.assert_close(solver(prior, noise_std=levels)(batch), torch.stack(alone), atol=1e-6, rtol=0)


def test_each_image_is_solved_as_if_alone_whatever_its_kernel(small):
    """Those that blur have weights of their own."""
    kernels, shipped = ["bicubic", "gaussian:1.5"], solver("adaptive3")
    alone = torch.stack([shipped(small.double(), kernel) for kernel in kernels])
    torch.testing.assert_close(shipped(torch.stack([small, small]).double(), kernels), alone, atol=1e-6, rtol=0)


def test_a_blur_does_not_bring_out_the_noise_of_rounding(grey):
    """Under variances that are too large, it would pay to overstate the noise."""
    deblurrer = EBSRSolver(1, "gaussian:1.5", prior="adaptive3")
    blurred = (255 * deblurrer.degrade(grey)).round() / 255
    assert psnr(deblurrer(blurred), grey) > psnr(deblurrer(blurred, noise_std=0.5 / 255), grey)


def test_the_ensemble_is_the_mean_over_turned_images(prior, small):
    plain, small = solver(prior, 1, cg_steps=200, cg_tolerance=1e-6), small[:, :11, :14]
    expected = sum(turn.undo(plain(turn.apply(small))) for turn in TURNS) / len(TURNS)
    assert psnr(solver(prior, 1, cg_steps=200, cg_tolerance=1e-6, ensemble=True)(small), expected) > 70


@pytest.mark.parametrize("name", ["foe", "adaptive2", "adaptive3"])
def test_more_steps_do_not_spoil_a_flat_colour_under_strong_noise(name):
    flat = torch.tensor([0.2, 0.5, 0.8]).view(3, 1, 1).expand(3, 48, 48)
    noisy = flat + 0.15 * torch.randn(flat.shape, generator=torch.Generator().manual_seed(0))
    usual, long = (psnr(solver(name, 1, noise_std=0.15, cg_steps=steps)(noisy), flat) for steps in (None, 400))
    assert long > usual - 1 > 28


def test_tiles_join(prior, astronaut):
    whole, tiled = (solver(prior, tile=tile) for tile in (0, 60))
    assert psnr(tiled(astronaut[:, :62, :70]), whole(astronaut[:, :62, :70])) > 55


def test_gradcheck(prior, small):
    exact = solver(copy.deepcopy(prior), iterations=2, cg_steps=300, cg_tolerance=1e-14, differentiable=True).double()
    names = ("prior.encode_colours.free", "prior.chroma_hidden.free")
    parameters = map(exact.get_parameter, names)

    def function(small, *parameters):
        return functional_call(exact, dict(zip(names, parameters, strict=True)), small)

    given = small[:, :4, :5].double().requires_grad_()
    assert torch.autograd.gradcheck(function, (given, *parameters), eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("scale", [3, 5])
def test_at_an_odd_scale_chroma_loses_next_to_nothing_on_its_coarser_grid(astronaut, scale):
    fine, sharp = copy.deepcopy(load_prior("adaptive3")), astronaut[:, :75, 60:165]
    fine.schedule = fine.schedule._replace(prefers_coarse_chroma=False)
    solvers = [EBSRSolver(scale, "bicubic", prior=one, color="all", noise_std=0) for one in ("adaptive3", fine)]
    on_coarse, on_fine = (one(one.degrade(sharp)) for one in solvers)
    assert 45 < psnr(on_coarse, on_fine) < 80 and psnr(on_coarse, sharp) > psnr(on_fine, sharp) - 0.03


def test_a_step_changes_only_the_weights_of_its_own_kind_of_problem(prior, astronaut, monkeypatch):
    trained, settings = copy.deepcopy(prior).requires_grad_(), Settings(batch_size=1, patch_size=32)
    monkeypatch.setitem(MIX, "compressed", MIX["compressed"]._replace(scales={2: 1}, colour_share=1))
    monkeypatch.setattr(discriminative, "mixed_problem", lambda *given: mixed_problem(*given[:4], MIX["compressed"]))
    discriminative.reconstruction_loss(trained, Data([255 * astronaut]), settings, np.random.default_rng(0)).backward()
    Optimizer(trained).advance(0.1)
    for name in ("hidden", "encode_colours", "chroma_hidden"):
        changed = (getattr(trained, name).free != getattr(prior, name).free).flatten(1).any(1)
        assert changed.tolist() == [True] * 3 + [kind == "compressed" for kind in colour.KINDS + colour.TWO_RUN_KINDS]
    assert trained.deeper.free.equal(prior.deeper.free)


def test_a_patch_with_a_large_gradient_counts_no_more_than_the_limit(small):
    given = torch.stack([small[:1]] * 3).requires_grad_()

    def gradients(limit):
        with rough_gradients(limit):
            result = solver("foe", differentiable=True, iterations=1)(given)
        loss = result.diff().square().sum((1, 2, 3)) @ torch.tensor([1.0, 1e4, 1e5])
        return torch.autograd.grad(loss, given)[0]

    free, (usual, large, larger) = gradients(1e9), gradients(1.0)
    torch.testing.assert_close(usual, free[0])
    assert (larger - large).norm() < 0.01 * large.norm()
    assert torch.cosine_similarity(large.flatten(), free[1].flatten(), 0) > 0.999


def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values():
    for shape in ((8, 40), (40, 8)):
        left, values, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
        evened = left.T @ _orthogonalise(left * values * torch.logspace(0, -1.5, 8) @ right) @ right.T
        assert (evened - evened.diag().diag()).abs().max() < 0.01 and 0.6 < evened.diag().min() < evened.max() < 1.25
