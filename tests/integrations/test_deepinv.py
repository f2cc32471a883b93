import pytest
import torch
import torch.nn.functional as F

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr

dinv = pytest.importorskip("deepinv")
from torch_ebsr.integrations.deepinv import EBSRDenoiser, EBSRReconstructor  # noqa: E402

SIZE = (3, 72, 72)


def shake(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) ** 4 / (0.2 * shape[2] * shape[3])


def noise():
    return {"noise_model": dinv.physics.GaussianNoise(0.005)}


def all_physics():
    for scale in (2, 3, 4):
        yield f"matlab-{scale}", dinv.physics.DownsamplingMatlab(scale)
        for name in ("bicubic", "gaussian", "bilinear", None):
            yield f"{name}-{scale}", dinv.physics.Downsampling(SIZE, name, scale, **noise())
    for padding in ("circular", "replicate", "reflect", "constant", "valid"):
        yield f"blur-{padding}", dinv.physics.Blur(shake(1, 1, 5, 6), padding, **noise())
        yield f"down-{padding}", dinv.physics.Downsampling(SIZE, shake(1, 1, 6, 5), 2, padding=padding, **noise())
    yield "uneven", dinv.physics.Downsampling(SIZE, "gaussian", 5, **noise())
    yield "fft", dinv.physics.BlurFFT(SIZE, shake(1, 1, 6, 5), **noise())
    yield "per-channel", dinv.physics.Blur(shake(1, 3, 5, 5), "circular", **noise())


@pytest.mark.parametrize("physics", [pytest.param(physics, id=name) for name, physics in all_physics()])
def test_supported_physics(photo, physics):
    model, x = EBSRReconstructor(), photo[None]
    clean = physics.A(x)
    inner = (..., slice(5, -5), slice(5, -5))
    torch.testing.assert_close(model.degrade(x, physics)[inner], clean[inner], atol=1e-5, rtol=0)
    loader = torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=x, y=physics(x)))
    score = dinv.test(model, loader, physics, verbose=False, show_progress_bar=False, compare_no_learning=False)["PSNR"]
    assert score > psnr(F.interpolate(clean, SIZE[1:], mode="bicubic"), x)


@pytest.mark.parametrize("side", [127, 128, 129, 130])
def test_the_result_has_the_physics_own_size(astronaut, side):
    x, model = astronaut[None, :, :side, :side], EBSRReconstructor(iterations=1, cg_steps=1)
    for physics in (dinv.physics.DownsamplingMatlab(3), dinv.physics.Downsampling(x.shape[1:], "gaussian", 3)):
        y = physics.A(x)
        assert model(y, physics).shape == physics.A_adjoint(y).shape


def test_the_physics_is_read_on_every_call(photo):
    model, physics = EBSRReconstructor(), dinv.physics.Blur(shake(1, 1, 3, 3), "circular", **noise())
    x = torch.stack([photo, photo.flip(-1)])
    model(physics(x), physics)
    kernels, levels = shake(2, 1, 4, 7), torch.tensor([0.01, 0.03])
    kernels /= kernels.sum((2, 3), keepdim=True)
    y = physics(x, filter=kernels, sigma=levels)
    expected = EBSRSolver(1, kernels, boundary="circular", color="all")(y, noise_std=levels)
    torch.testing.assert_close(model(y, physics), expected, atol=1e-4, rtol=0)


def general_physics():
    """Each with the shape of its images."""
    known, rgb, grey = dinv.physics, (3, 32, 32), (1, 32, 32)
    lines = (torch.arange(32) % 3 == 0) | ((torch.arange(32) - 16).abs() < 3)
    ramp = torch.linspace(0, 1, 32).expand(32, 32)
    filters = torch.stack([shake(1, 1, 5, 5), torch.ones(1, 1, 5, 5) / 25], 2)
    yield "denoising", known.Denoising(known.GaussianNoise(0.1)), rgb
    yield "inpainting", known.Inpainting(rgb, 0.4, **noise()), rgb
    yield "demosaicing", known.Demosaicing(rgb), rgb
    yield "mri", known.MRI(lines.float().expand(32, 32), (32, 32), **noise()), (2, 32, 32)
    yield "tomography", known.Tomography(12, 32, normalize=True), grey
    yield "pansharpen", known.Pansharpen(rgb, factor=4), rgb
    yield "varying", known.SpaceVaryingBlur(filters, torch.stack([ramp, 1 - ramp])[None, None], "circular"), grey
    yield (
        "volume",
        known.Blur(torch.tensor([1, 4, 1]).view(1, 1, 3, 1, 1).repeat(1, 1, 1, 3, 3) / 54, "circular", **noise()),
        (1, 3, 32, 32),
    )
    yield "composed", known.Inpainting(grey, 0.6, **noise()) * known.Blur(shake(1, 1, 3, 3), "circular"), grey
    yield "upsampling", known.Upsampling((1, 64, 64), "bicubic", 2, **noise()), grey


@pytest.mark.parametrize(("physics", "shape"), [pytest.param(*case, id=name) for name, *case in general_physics()])
def test_any_linear_physics(photo, physics, shape):
    x = photo[: shape[-3], 20:52, 20:52].reshape(1, *shape)
    loader = torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=x))
    quiet = {"verbose": False, "show_progress_bar": False, "compare_no_learning": False}
    score = dinv.test(EBSRReconstructor("adaptive2"), loader, physics, online_measurements=True, **quiet)["PSNR"]
    back = physics.A_adjoint(physics(x))
    assert score > max(psnr(back * (back * x).sum() / back.square().sum(), x).mean() + 1, 23)


def test_a_nonlinear_physics_is_refused_by_name(photo):
    with pytest.raises(ValueError, match="physics Haze is not linear"):
        EBSRReconstructor()(photo[None], dinv.physics.Haze())


def test_noise_that_cannot_be_estimated_is_asked_for(grey):
    physics = dinv.physics.CompressedSensing(100, (1, 16, 16), noise_model=dinv.physics.UniformNoise(0.01))
    y = physics(grey[None, :, :16, :16])
    with pytest.raises(ValueError, match="pass noise_std"):
        EBSRReconstructor()(y, physics)
    assert psnr(EBSRReconstructor(noise_std=0.006)(y, physics), grey[None, :, :16, :16]) > 25


def test_the_denoiser_takes_deepinvs_forms_of_sigma_and_runs_in_dpir(photo):
    x, denoiser = photo[None, :, 20:52, 20:52].repeat(2, 1, 1, 1), EBSRDenoiser("adaptive2")
    noisy = x + 0.1 * torch.randn_like(x)
    first, *others = (denoiser(noisy, sigma) for sigma in (0.1, torch.full((2,), 0.1), torch.full((2, 1, 1, 1), 0.1)))
    torch.testing.assert_close(others, [first, first], atol=1e-3, rtol=0)
    assert psnr(first, x).min() > 26
    physics = dinv.physics.BlurFFT(
        (3, 32, 32), torch.ones(1, 1, 3, 3) / 9, noise_model=dinv.physics.GaussianNoise(0.02)
    )
    y = physics(x[:1])
    assert psnr(dinv.optim.DPIR(0.02, denoiser)(y, physics), x[:1]) > psnr(y, x[:1]) + 2
