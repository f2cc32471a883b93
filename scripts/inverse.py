"""Scores and times under other operators than a blur, as docs/inverse-problems.md gives them. Needs deepinv."""

from argparse import Namespace
from typing import Any

import deepinv as dinv
import torch
import torch.nn.functional as F
from benchmark import timed
from common import load_folder, markdown, run_sections
from skimage.restoration import richardson_lucy
from torch import Tensor
from torchvision.transforms.functional import center_crop

from torch_ebsr.evaluation import psnr
from torch_ebsr.integrations.deepinv import EBSRReconstructor
from torch_ebsr.operators.cg import Stopping, conjugate_gradient

NOISE, SIDE = 0.01, 96
PRIORS = ("foe", "adaptive2", "adaptive3")
TV_WEIGHTS = 1e-4 * 2.0 ** torch.arange(8)


def problems(side: int) -> dict[str, Any]:
    """Physics for grey images. Each has a norm near 1."""
    known, random, shape = dinv.physics, torch.Generator().manual_seed(0), (1, side, side)
    rows = torch.linalg.qr(torch.randn(256, 64, generator=random))[0]
    lines = (torch.rand(side, generator=random) < 0.22) | (torch.fft.fftfreq(side).abs() < 0.05)
    blurs = [known.functional.gaussian_blur(psf_size=(13, 13), sigma=(width, width)) for width in (0.8, 2.2)]
    widths = torch.stack(blurs, 2)
    ramp = torch.linspace(0, 1, side).expand(side, side)
    found = {
        "A varying blur": known.SpaceVaryingBlur(widths, torch.stack([ramp, 1 - ramp])[None, None], "circular"),
        "Sensing 25% of each block": known.LinearPhysics(
            lambda x, **_: F.unfold(x, 16, stride=16).mT @ rows, lambda y, **_: F.fold(rows @ y.mT, side, 16, stride=16)
        ),
        "30% of the Fourier lines": known.LinearPhysics(
            lambda x, **_: torch.view_as_real(torch.fft.fft2(x, norm="ortho") * lines),
            lambda y, **_: torch.fft.ifft2(torch.view_as_complex(y.contiguous()) * lines, norm="ortho").real,
        ),
        "Tomography, 30 angles": known.Tomography(30, shape[1], normalize=True),
    }
    for name, physics in found.items():
        physics.set_noise_model(known.GaussianNoise(NOISE / (10 if "angles" in name else 1), rng=random))
    return found


def total_variation(y: Tensor, physics: Any, weight: float) -> Tensor:
    """Minimise ``½ ‖A x − y‖² + weight · TV(x)`` by reweighted least squares."""
    prior, back = dinv.optim.TVPrior(), physics.A_adjoint(y)
    x = torch.full_like(back, 0.5)

    def normal(image: Tensor) -> Tensor:
        return physics.A_adjoint(physics.A(image)) + prior.nabla_adjoint(weights * prior.nabla(image))

    for smoothing in torch.logspace(-1, -3, 12):
        weights = weight / (prior.nabla(x).square().sum(-1, keepdim=True) + smoothing**2).sqrt()
        x = x + conjugate_gradient(normal, back - normal(x), 1 / (0.1 + 4 * weights[..., 0]), Stopping(20))[0]
    return x


@torch.no_grad()
def scores(args: Namespace) -> str:
    """On the middle of every second image of Set12 and Set14, against the best of eight weights for each image."""
    images = [image for name in ("Set12", "Set14") for image in load_folder(args.data / name).values()]
    x, rows = torch.cat([center_crop(image.mean(1, keepdim=True), [SIDE, SIDE]) for image in images[::2]]), []
    for name, physics in problems(SIDE).items():
        y, factor = physics(x), physics.noise_model.sigma / NOISE
        tried = [psnr(total_variation(y, physics, weight * factor**2).clamp(0, 1), x) for weight in TV_WEIGHTS]
        best, places = torch.stack(tried).max(0)
        ours = [psnr(EBSRReconstructor(prior)(y, physics).clamp(0, 1), x) for prior in PRIORS]
        cells = [f"{own.mean():.2f} ({(own - best).min():+.2f})" for own in ours]
        rows.append([name, float(best.mean()), *cells, f"{places.min()} to {places.max()}"])
    return markdown(["Mean (least gain)", "Total variation", *PRIORS, "Best weights"], rows)


def _volume(side: int) -> tuple[Tensor, Any]:
    """A stack of smooth, overlapping bodies, under a blur that is widest along the stack."""
    field = torch.randn(2, 1, 6, side // 6, side // 6, generator=torch.Generator().manual_seed(0))
    bodies, texture = F.interpolate(field, (16, side, side), mode="trilinear")
    axes = [(-torch.arange(-4, 5).square() / (2 * width**2)).exp() for width in (1.5, 1.2, 1.2)]
    psf = torch.einsum("i,j,k->ijk", *axes)[None, None]
    noise = dinv.physics.GaussianNoise(NOISE)
    physics = dinv.physics.Blur(psf / psf.sum(), "circular", use_fft=True, noise_model=noise)
    return (0.1 + torch.sigmoid(20 * bodies - 6) * (0.55 + 0.1 * texture))[None], physics


@torch.no_grad()
def volume(_: Namespace) -> str:
    torch.manual_seed(0)
    x, physics = _volume(64)
    y = physics(x)
    padded, psf = F.pad(y.clamp_min(1e-3), (12,) * 6, "circular")[0, 0].numpy(), physics.filter[0, 0].numpy()
    theirs = [torch.tensor(richardson_lucy(padded, psf, 10 * 2**n)[12:-12, 12:-12, 12:-12]) for n in range(6)]
    ours = [EBSRReconstructor(prior)(y, physics)[0, 0] for prior in PRIORS]
    row = [float(psnr(image, x[0, 0])) for image in (y[0, 0], max(theirs, key=lambda one: psnr(one, x[0, 0])), *ours)]
    return markdown(["Input", "Richardson–Lucy at its best", *PRIORS], [row])


@torch.no_grad()
def times(args: Namespace) -> str:
    """At 256×256, beside DPIR and RAM with random weights. Neither takes a volume."""
    rgb, known, rows = center_crop(load_folder(args.data / "Set14")["lenna"], [256, 256]), dinv.physics, []
    hole = F.pad(torch.zeros(3, 128, 128), (64,) * 4, value=1)
    cases = {name: (rgb[:, 1:2], physics) for name, physics in problems(256).items()}
    noise = {"noise_model": known.GaussianNoise(NOISE)}
    cases["RGB, denoising"] = rgb, known.Denoising(known.GaussianNoise(0.1))
    cases["RGB, a mosaic"] = rgb, known.Demosaicing((3, 256, 256), **noise)
    cases["RGB, a hole of 128×128"] = rgb, known.Inpainting((3, 256, 256), hole, **noise)
    cases["A volume of 16 slices"] = _volume(256)
    ram, model = dinv.models.RAM(pretrained=False), EBSRReconstructor(PRIORS[-1])
    model(rgb, known.Denoising())  # Loads the compiled kernels.
    for name, (x, physics) in cases.items():
        denoiser = dinv.models.DRUNet(x.shape[1], x.shape[1], pretrained=None)
        y, peers = physics(x), [dinv.optim.DPIR(NOISE, denoiser), ram] if x.ndim == 4 else []
        ours = timed(model, y, physics)
        theirs = [timed(peer, y, physics) for peer in peers]
        rows.append([name, ours, *theirs, ours / theirs[1]] if theirs else [name, ours, "", "", ""])
    return markdown(["Seconds at 256×256", PRIORS[-1], "DPIR", "RAM", "Share of RAM's time"], rows)


if __name__ == "__main__":
    run_sections(__doc__, {"scores": scores, "volume": volume, "times": times})
