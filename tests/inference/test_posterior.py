import dense
import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver, NBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.inference.gibbs import sample_prior
from torch_ebsr.priors import load_prior
from torch_ebsr.priors.mixture import LOG_VARIANCES


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("noise_std", [0.001, 0.02])
def test_samples_match_the_dense_posterior(grey, backend, noise_std):
    kernel, count = np.random.default_rng(0).random((4, 2)), 6000
    solver = EBSRSolver(2, kernel, backend=backend, iterations=3, cg_steps=100)
    small = solver.degrade(grey[:, 20:26, 20:28])
    mean, covariance = dense.posterior(solver, kernel, small, noise_std)
    draws = solver.sample(small, count, generator=seeded(), noise_std=noise_std, calibrated=False).flatten(1).numpy()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 4.5 / count**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 / count**0.5
    std = solver.posterior_std(small, 300, noise_std=noise_std, calibrated=False)
    np.testing.assert_allclose(std.ravel(), np.sqrt(covariance.diagonal()), rtol=0.17)


@pytest.mark.parametrize("prior", ["dct", "foe", "adaptive", "adaptive2", "gsm"])
@pytest.mark.parametrize("color", ["luma", "all"])
def test_sampling_a_batch_in_colour(photo, prior, color):
    solver, small = EBSRSolver(2, prior=prior, color=color), photo[:, :12, :14].expand(2, -1, -1, -1)
    draws = solver.sample(small, 100, generator=seeded())
    assert draws.shape == (100, 2, 3, 24, 28)
    assert not draws[:, 0].equal(draws[:, 1])
    std = solver.posterior_std(small)
    assert float((draws.std(0) / std).median()) == pytest.approx(1, abs=0.1)
    assert ((draws.mean(0) - solver(small)).abs() < 0.6 * draws.std(0)).all()
    # Float32 rounds a batch and a single image differently, and a draw's long solve magnifies that.
    torch.testing.assert_close(std[1], solver.posterior_std(small[0]), atol=0, rtol=0.02)
    together, alone = (solver.posterior_std(images.double(), 4) for images in (small, small[0]))
    torch.testing.assert_close(together[1], alone, atol=1e-4, rtol=0)


def test_seeds_and_dtypes(photo):
    solver, small = EBSRSolver(2), (photo[:, :10, :10] * 255).byte()
    state = torch.get_rng_state()
    first, again, other = (solver.sample(small, 2, generator=seeded(seed)) for seed in (1, 1, 2))
    assert first.dtype == torch.uint8 and first.equal(again) and not first.equal(other)
    assert solver.posterior_std(small, 2).dtype == torch.float32
    assert torch.get_rng_state().equal(state)
    assert solver.sample(small[None][:0], 2).shape == (2, 0, 3, 20, 20)


@pytest.mark.parametrize("boundary", ["symmetric", "circular"])
def test_tiled_draws_are_the_untiled_ones(astronaut, boundary):
    small = EBSRSolver(2).degrade(astronaut[:1])
    whole, tiled = (EBSRSolver(2, boundary=boundary, tile=tile).sample(small, generator=seeded()) for tile in (0, 90))
    assert (whole - tiled).std() < 0.05 * (whole - EBSRSolver(2, boundary=boundary)(small)).std()


def test_mixture_components_are_drawn_with_their_posterior_odds():
    prior, image = load_prior("gsm"), 30 * torch.randn(1, 1, 3, 3)
    drawn = prior.draw_variances(
        image.expand(4000, -1, -1, -1),
        "circular",
        torch.linspace(0, 0.9999, 4000).view(-1, 1, 1, 1).expand(-1, 8, 3, 3),
    )
    variances = torch.tensor(LOG_VARIANCES).exp()
    response = (prior.filters[2] * image[0, 0]).sum()
    odds = prior.log_mixture[2].softmax(0) * torch.distributions.Normal(0, variances.sqrt()).log_prob(response).exp()
    torch.testing.assert_close(
        (drawn[:, 2, 1, 1, None] == variances).float().mean(0), odds / odds.sum(), atol=2e-3, rtol=0
    )


def test_samples_of_the_generative_prior_have_heavy_tails():
    draws = sample_prior(load_prior("gsm"), 10 * torch.randn(6, 1, 40, 40), 60, seeded())
    steps = draws[..., 4:-4, 4:-4].diff()
    assert steps.pow(4).mean() / steps.var() ** 2 > 6  # A Gaussian has 3.


def test_nbsr_beats_bicubic_and_samples_the_noise(grey):
    solver = NBSRSolver(2, "gaussian:1.5", samples=30)
    # In float32, rounding that differs with the batch and the threads can send the chain another way.
    small = (solver.degrade(grey) + 0.01 * torch.randn(1, 36, 36)).double()
    solution = solver.solve(torch.stack([torch.rand_like(small), small]))
    assert psnr(solution.image[1], grey) > psnr(bicubic(small[None], 2)[0], grey) + 1.5
    assert float(solution.noise_std[1]) == pytest.approx(0.01, rel=0.25)
    assert solution.noise_std[1] != EBSRSolver(2, "gaussian:1.5").solve(small).noise_std
    assert psnr(solver(small), solution.image[1]) > 45
    with pytest.raises(ValueError, match="contrastive divergence"):
        NBSRSolver(2, prior="foe")
