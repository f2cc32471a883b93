"""Bursts as users have them: dim, holed, far apart, or with a motion of their own."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from torch_ebsr import MultiFrameSolver
from torch_ebsr.estimation.registration.register import register
from torch_ebsr.evaluation import Protocol, psnr
from torch_ebsr.simulation.bursts import photograph


def solver(**options):
    return MultiFrameSolver(2, "gaussian:0.8", **{"prior": "dct", "iterations": 4, **options})


@pytest.fixture
def burst(grey):
    frames, motion = Protocol.named("burst", 2, frames=5).burst(grey[None])
    return frames[0].float(), motion[0]


def test_known_matrices_may_lead_to_any_grid(burst):
    frames, motion = burst
    exact = solver()(frames, reference=0, motion=motion[0].inverse() @ motion)
    torch.testing.assert_close(solver()(frames, reference=0, motion=-3 * motion), exact, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("motion", "message"),
    [(torch.ones(5, 2, 36, 36), "own flow is not zero"), (torch.ones(5, 3, 3), "invertible"), ([None], "one tensor")],
)
def test_motion_that_cannot_be_used(burst, motion, message):
    with pytest.raises(ValueError, match=message):
        solver()(burst[0], motion=motion)


def test_a_repeated_frame_has_the_motion_of_its_original(burst):
    fusion = solver().solve(burst[0][[0, 1, 2, 3, 0]])
    assert fusion.motion[4].equal(fusion.motion[0]) and not fusion.weights[4].any()


def test_frames_without_noise_are_reported_as_trusted(grey, burst):
    clean = photograph(grey[None], burst[1], 2, 0.8)[0]
    assert solver().solve(clean, noise_std=0).weights.mean((1, 2)).min() > 0.3


@pytest.mark.parametrize("known", [False, True])
def test_dim_spots_in_heavy_noise_are_fused(known):
    spots = ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random((1, 160, 160)) < 0.002), 2.5)
    scene = torch.tensor(0.3 + 5 * spots).float()
    frames, motion = (part[0] for part in Protocol.named("burst", 2, frames=6, noise=15).burst(scene[None]))
    fusion = solver().solve(frames, motion=motion if known else None)
    assert fusion.weights.mean((1, 2)).min() > 0.5
    assert psnr(fusion.image, scene) > psnr(solver()(frames[3:4]), scene) + 1


def test_masked_pixels_do_not_count(grey, burst):
    frames, mask = burst[0], torch.rand(5, 1, 36, 36) > 0.3
    fusion = solver().solve(frames.where(mask, torch.nan), mask=mask)
    assert fusion.image.equal(solver()(frames, mask=mask)) and not fusion.weights[~mask[:, 0]].any()
    assert psnr(fusion.image, grey) > psnr(solver()(frames[2:3], mask=mask[2]), grey) + 2


def test_tiles_follow_shifts_that_are_larger_than_they_are(astronaut):
    motion = torch.eye(3).repeat(3, 1, 1).double()
    motion[::2, :2, 2] = torch.tensor([[38.3, -17.4], [-30.6, 35.5]]).double()
    frames = photograph(astronaut[None, :1], motion, 2, 0.8)[0] + torch.randn(3, 1, 120, 120) / 128
    whole, tiled = (solver(tile=tile).solve(frames) for tile in (0, 60))
    assert whole.weights.mean((1, 2)).min() > 0.4 and psnr(tiled.image, whole.image) > 50


def test_gradients_match_a_difference_while_the_registration_is_held(burst, monkeypatch):
    frames = burst[0][..., :16, :16].double().requires_grad_()
    registration = register(255 * frames[:, 0], 2, "affine")
    monkeypatch.setattr("torch_ebsr.degradation.motion.register", lambda *_: registration)
    # With so much noise assumed, no weight depends on the frames.
    fuse = solver(differentiable=True, iterations=1, noise_std=1.0, cg_steps=300, cg_tolerance=1e-10)
    (gradient,) = torch.autograd.grad(fuse(frames).mean(), frames)
    assert gradient.sum((1, 2, 3)).min() > 0.1
    step = 1e-3 * torch.rand_like(frames)
    difference = (fuse(frames + step) - fuse(frames - step)).mean().detach() / 2
    assert float((gradient * step).sum()) == pytest.approx(float(difference), rel=1e-3)


def test_the_torch_backend_is_used_throughout(burst, monkeypatch):
    fused = pytest.importorskip("torch_ebsr.backends.fused.solve")
    monkeypatch.setattr(fused, "solve", None)
    assert solver(backend="torch")(burst[0]).shape == (1, 72, 72)
