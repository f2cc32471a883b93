"""Mosaics and kernels for each channel, under which luma and chroma are one system."""

import pickle
from functools import partial

import dense
import numpy as np
import pytest
import torch
from scipy import ndimage

from torch_ebsr import Degradation, EBSRSolver, Noise
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators.mosaic import mosaic_mask, mosaicked

PSFS = torch.stack([torch.as_tensor(ndimage.gaussian_filter(np.pad([[1.0]], 5), width)) for width in (0.5, 1, 2)])[None]


def bilinear(raw, pattern):
    tent, planes = np.outer([1, 2, 1], [1, 2, 1]), []
    for colour in "RGB":
        known = np.tile(np.array(list(pattern)).reshape(2, 2) == colour, [side // 2 for side in raw.shape[1:]]) * 1.0
        smooth = ndimage.convolve(raw[0].numpy() * known, tent) / ndimage.convolve(known, tent)
        planes.append(np.where(known, raw[0], smooth))
    return torch.tensor(np.stack(planes)).float()


@pytest.mark.parametrize(("pattern", "prior"), [("RGGB", "adaptive2"), ("GBRG", "foe"), ("BGGR", "adaptive")])
def test_a_mosaic_beats_bilinear_interpolation_by_far(photo, pattern, prior):
    solver, sharp = EBSRSolver(1, "none", mosaic=pattern, prior=prior), photo[:, 12:60, 12:60]
    raw = solver.degrade(sharp)
    assert [float(raw[0, i // 2, i % 2]) for i in range(4)] == [
        float(sharp["RGB".index(colour), i // 2, i % 2]) for i, colour in enumerate(pattern)
    ]
    assert psnr(solver(raw), sharp, border=2) > psnr(bilinear(raw, pattern), sharp, border=2) + 5


@pytest.mark.parametrize("backend", ["torch", "accelerator"])
def test_the_stiff_solve_of_a_clean_mosaic_ends_in_few_steps(photo, backend):
    solver = partial(EBSRSolver, 1, "none", mosaic="RGGB", noise_std=0, prior="adaptive3", backend=backend)
    raw = mosaicked(photo[:, 12:44, 12:44], "RGGB")
    found = solver().solve(raw)
    assert found.history[-1].cg_steps <= 100 and psnr(found.image, solver(cg_tolerance=1e-6)(raw)) > 60


def test_a_mosaic_that_is_given_as_a_mask_gets_the_same_result(photo):
    solver, sharp = partial(EBSRSolver, 1, "none", noise_std=0.004, prior="adaptive3"), photo[:, 20:44, 20:44]
    known = mosaic_mask("GRBG", sharp)
    stated = solver(mosaic="GRBG")(mosaicked(sharp, "GRBG"))
    one_whole = known.clone().index_fill_(1, torch.tensor([0]), True)
    masked = solver()(torch.stack([sharp * known, sharp * one_whole]), mask=torch.stack([known, one_whole]))
    torch.testing.assert_close(masked[0], stated, atol=2e-3, rtol=0)
    torch.testing.assert_close(masked[1], solver()(sharp * one_whole, mask=one_whole), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("model", "noise"), [("white", Noise(0.02)), ("photon", Noise(0.004, gain=0.001))])
def test_a_mosaic_with_a_scale_a_kernel_and_noise(photo, model, noise):
    made = Degradation.of(2, "gaussian:1", noise_model=noise, mosaic="GRBG")
    raw, solver = made.apply(photo), EBSRSolver(2, "gaussian:1", mosaic="GRBG", prior="adaptive2", noise_model=model)
    assert raw.shape == (1, 36, 36) and Degradation.from_dict(made.to_dict()).mosaic == "GRBG"
    plain = psnr(solver.interpolate(bilinear(raw, "GRBG")), photo)
    assert psnr(solver(raw), photo) > plain + 1
    assert psnr(EBSRSolver(degradation=made, prior="adaptive2")(raw), photo) > plain + 1


def test_a_mosaic_of_integers_with_dead_pixels_in_tiles_and_in_a_trace(photo):
    solver = EBSRSolver(1, "none", mosaic="RGGB", iterations=2, tile=32)
    raw, alive = solver.degrade((255 * photo[:, :45, :41]).byte()), torch.rand(45, 41) > 0.02
    result = solver(raw * alive, mask=alive)
    assert result.dtype == torch.uint8 and psnr(result / 255, photo[:, :45, :41]) > 32
    assert torch.vmap(solver)(raw[None, None, :, :8, :8]).shape == (1, 1, 3, 8, 8)
    assert solver.posterior_std(raw[:, :16, :16], 2).shape == (3, 16, 16)


@pytest.mark.parametrize(
    ("options", "channels", "message"),
    [
        ({"mosaic": "RGBG"}, 1, "RGGB"),
        ({"mosaic": "RGGB"}, 3, "one plane"),
        ({"mosaic": "RGGB", "jpeg": 50}, 1, "JPEG"),
    ],
)
def test_a_wrong_mosaic_is_named(options, channels, message):
    with pytest.raises(ValueError, match=message):
        EBSRSolver(1, "none", **options)(torch.rand(channels, 8, 8))


def test_each_channel_is_blurred_by_its_own_kernel_and_restored_with_it(photo):
    solver = EBSRSolver(1, PSFS, noise_std=0.005)
    blurred = solver.degrade(photo)
    for channel, kernel in enumerate(PSFS[0].numpy()):
        expected = dense.reduce(photo[channel].numpy(), kernel, 1, "center", "symmetric")
        np.testing.assert_allclose(blurred[channel], expected, atol=1e-5)
    noisy = blurred + 0.005 * torch.randn_like(blurred)
    apart = EBSRSolver(1, PSFS[0], noise_std=0.005)(noisy[:, None])[:, 0]
    assert psnr(solver(noisy), photo) > psnr(apart, photo) + 1


def test_kernels_for_each_channel_are_kept_and_are_not_taken_for_those_of_images(photo):
    solver, three = EBSRSolver(2, PSFS, iterations=1), torch.stack([photo[:, :12, i : i + 12] for i in (0, 20, 40)])
    result, found = solver(three), solver.inspect(three)
    torch.testing.assert_close(result[1], solver(three[1]), atol=2e-3, rtol=0)
    assert pickle.loads(pickle.dumps(solver))(three).equal(result) and found.kernel.shape == PSFS.shape
    assert EBSRSolver(degradation=Degradation.from_dict(found.to_dict()), iterations=1)(three).equal(result)
    # In a batch of the kernels' own shape, there is one for each image.
    assert solver(three[None])[0].equal(solver(three, kernel=PSFS[0]))
    with pytest.raises(ValueError, match="for 3 channels, but the images have 2"):
        solver(three[:, :2])
