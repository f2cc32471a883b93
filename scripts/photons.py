"""The scores under photon noise in the manual, and the fit of the priors' `photon_calibration`."""

import argparse
from itertools import product
from statistics import fmean
from unittest import mock

import numpy as np
import torch
from common import load_folder, markdown, run_sections
from scipy import ndimage, stats
from skimage import color, data, restoration
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from torch_ebsr import Degradation, EBSRSolver, Noise
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import list_images, read_picture
from torch_ebsr.inference.spread import spread_features
from torch_ebsr.solvers import posterior
from torch_ebsr.training.calibration import fit_quantile

PRIORS = ("foe", "adaptive2")
BLUR = "gaussian:1.5:13"
SETTINGS = ((1, "none"), (1, BLUR), (2, "bicubic"), (3, "gaussian:1.2"))


def counted(images: Tensor, photons: float, scale: int = 1, kernel: str = BLUR) -> Tensor:
    """``photons`` are counted at white."""
    degradation = Degradation.of(scale, kernel, noise_model=Noise(gain=1 / photons))
    return degradation.apply(images, generator=torch.Generator().manual_seed(0))


def scenes(side: int = 192) -> dict[str, Tensor]:
    random, beads = np.random.default_rng(0), np.zeros((side, side))
    beads[tuple(random.integers(6, side - 6, (2, 60)))] = random.uniform(0.4, 1, 60)
    pictures = {
        "Hubble": color.rgb2gray(data.hubble_deep_field())[200 : 200 + side, 200 : 200 + side],
        "tissue": color.rgb2gray(data.immunohistochemistry())[200 : 200 + side, 200 : 200 + side],
        "beads": ndimage.gaussian_filter(beads, 1.0),
    }
    return {name: torch.tensor(picture / picture.max()).float()[None] for name, picture in pictures.items()}


def richardson_lucy(noisy: Tensor, sharp: Tensor) -> float:
    """Its best score, on an input that is mirrored so that the edges do not ring."""
    kernel, padded = Degradation.of(1, BLUR).kernel.numpy(), np.pad(noisy[0].numpy(), 16, "symmetric")
    counts = (1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 54, 80, 120)
    results = (restoration.richardson_lucy(padded, kernel, count, clip=False)[None, 16:-16, 16:-16] for count in counts)
    return max(float(psnr(torch.from_numpy(result).clamp_max(4), sharp)) for result in results)


def deconvolution(args: argparse.Namespace) -> str:
    rows = []
    for (name, sharp), photons in product(scenes().items(), (5, 30, 200)):
        noisy, row = counted(sharp, photons), []
        for prior in PRIORS:
            solution = EBSRSolver(1, BLUR, prior=prior, noise_model="photon").solve(noisy)
            row += [float(psnr(solution.image, sharp)), f"{solution.image.sum() / noisy.sum():.3f}"]
        assert solution.degradation
        gain = float(solution.degradation.noise[0].gain) * photons
        rows.append([name, photons, gain, richardson_lucy(noisy, sharp), *row])
    columns = [label for prior in PRIORS for label in (prior, "flux")]
    return markdown(("Scene", "Photons", "Gain found", "Richardson–Lucy", *columns), rows)


def confocal(args: argparse.Namespace) -> str:
    noisy, clean = (load_folder(args.data / "Confocal" / part).values() for part in ("noisy", "clean"))
    rows = []
    for prior in PRIORS:
        solver = EBSRSolver(1, prior=prior, noise_model="auto")
        scores = [float(psnr(solver(frame).clamp(0, 1), truth)) for frame, truth in zip(noisy, clean, strict=True)]
        rows.append([prior, fmean(scores), *scores])
    return markdown(("Confocal", "Mean", *"12345"), rows)


def _crops(args: argparse.Namespace, folder: str, step: int, side: int) -> Tensor:
    """Every second one is squared, which gives it the dark regions of linear light."""
    paths = list_images(args.data / folder)[::step]
    images = [(read_picture(path).pixels[None] / 255).mean(1, keepdim=True) for path in paths]
    images = [center_crop(image, [180, 180]) if folder == "TrainColour" else image for image in images]
    crops = torch.cat([image[..., 40 : 40 + side, 40 : 40 + side] ** (1 + n % 2) for n, image in enumerate(images)])
    return crops / crops.amax((2, 3), keepdim=True)


def coverage(args: argparse.Namespace) -> str:
    sharp, rows = _crops(args, "paper8", 1, 120), []
    is_dark = sharp < sharp.flatten(1).median(1).values.view(-1, 1, 1, 1)
    for prior, (scale, kernel) in product(PRIORS, SETTINGS):
        solver, row = EBSRSolver(scale, kernel, prior=prior, noise_model="photon"), []
        for photons in (30, 200):
            noisy = counted(sharp, photons, scale, kernel)
            hits = ((solver(noisy) - sharp).abs() <= 1.645 * solver.posterior_std(noisy)).float()
            row += [f"{hits[part].mean():.1%}" for part in (is_dark, ~is_dark)]
        rows.append([prior, f"×{scale}, {kernel}", *row])
    return markdown(("Prior", "Input", "30 photons, dark", "bright", "200 photons, dark", "bright"), rows)


def calibration(args: argparse.Namespace) -> str:
    """Quantile regression on training images, so that 90% intervals cover 90%. Crops so small need the noise given."""
    parts = _crops(args, "Train400", 20, 72), _crops(args, "TrainColour", 9, 72)
    sharp, rows = torch.cat(parts), []
    # Ten draws give a rougher deviation than the usual 24, so the same coverage takes a wider interval.
    reach = 1.645 * stats.t.ppf(0.95, 10) / stats.t.ppf(0.95, 24)
    for prior in ("foe", "adaptive", "adaptive2"):
        features: list[Tensor] = []
        ratios = []

        def noted(*arguments, kept=features):  # type: ignore[no-untyped-def]
            kept.append(spread_features(*arguments)[..., :6])
            return kept[-1]

        for (scale, kernel), photons in product((*SETTINGS, (2, "gaussian:1.6"), (4, "gaussian:3")), (10, 100, 1000)):
            solver = EBSRSolver(scale, kernel, prior=prior, noise_model=Noise(gain=1 / photons))
            solver.prior.photon_calibration = ((0,),) * 6
            noisy = counted(sharp, photons, scale, kernel)
            with mock.patch.object(posterior, "spread_features", noted):
                ratios.append((solver(noisy) - sharp).abs() / (reach * solver.posterior_std(noisy, 10)))
        inputs, targets = torch.cat(features).view(-1, 6)[::13], torch.cat(ratios).flatten()[::13].clamp_min(1e-3).log()
        matrix = fit_quantile(inputs, targets)
        upper = (matrix + matrix.triu(1)).tolist()
        rows.append([prior, str(tuple(tuple(round(one, 4) for one in row[n:]) for n, row in enumerate(upper)))])
    return markdown(("Prior", "photon_calibration"), rows)


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (confocal, deconvolution, coverage, calibration)})
