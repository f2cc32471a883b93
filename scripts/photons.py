"""Fits the priors' `photon_calibration`."""

import argparse
from itertools import product
from unittest import mock

import torch
from common import markdown, run_sections
from scipy import stats
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from torch_ebsr import Degradation, EBSRSolver, Noise
from torch_ebsr.files import list_images, read_picture
from torch_ebsr.inference.spread import spread_features
from torch_ebsr.solvers import posterior
from torch_ebsr.training.calibration import fit_quantile

BLUR = "gaussian:1.5:13"
SETTINGS = ((1, "none"), (1, BLUR), (2, "bicubic"), (3, "gaussian:1.2"), (2, "gaussian:1.6"), (4, "gaussian:3"))


def _crops(args: argparse.Namespace, folder: str, step: int, side: int) -> Tensor:
    """Every second one is squared, which gives it the dark regions of linear light."""
    paths = list_images(args.data / folder)[::step]
    images = [(read_picture(path).pixels[None] / 255).mean(1, keepdim=True) for path in paths]
    images = [center_crop(image, [180, 180]) if folder == "TrainColour" else image for image in images]
    crops = torch.cat([image[..., 40 : 40 + side, 40 : 40 + side] ** (1 + n % 2) for n, image in enumerate(images)])
    return crops / crops.amax((2, 3), keepdim=True)


def calibration(args: argparse.Namespace) -> str:
    """Quantile regression on training images, so that 90% intervals cover 90%. Crops so small need the noise given."""
    parts = _crops(args, "Train400", 20, 72), _crops(args, "TrainColour", 9, 72)
    sharp, rows = torch.cat(parts), []
    # Ten draws give a rougher deviation than the usual 24, so the same coverage takes a wider interval.
    reach = 1.645 * stats.t.ppf(0.95, 10) / stats.t.ppf(0.95, 24)
    for prior in args.prior:
        features: list[Tensor] = []
        ratios = []

        def noted(*arguments, kept=features):  # type: ignore[no-untyped-def]
            kept.append(spread_features(*arguments)[..., :6])
            return kept[-1]

        for (scale, kernel), photons in product(SETTINGS, (10, 100, 1000)):
            known = Degradation.of(scale, kernel, noise_model=Noise(gain=1 / photons))
            solver = EBSRSolver(scale, kernel, prior=prior, noise_model=known.noise)
            solver.prior.photon_calibration = ((0,),) * 6
            noisy = known.apply(sharp, generator=torch.Generator().manual_seed(0))
            with mock.patch.object(posterior, "spread_features", noted):
                ratios.append((solver(noisy) - sharp).abs() / (reach * solver.posterior_std(noisy, 10)))
        inputs, targets = torch.cat(features).view(-1, 6)[::13], torch.cat(ratios).flatten()[::13].clamp_min(1e-3).log()
        matrix = fit_quantile(inputs, targets)
        upper = (matrix + matrix.triu(1)).tolist()
        rows.append([prior, str(tuple(tuple(round(one, 4) for one in row[n:]) for n, row in enumerate(upper)))])
    return markdown(("Prior", "photon_calibration"), rows)


if __name__ == "__main__":
    run_sections(__doc__, {"calibration": calibration})
