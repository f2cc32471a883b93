"""How often the error bars hold."""

from argparse import Namespace
from statistics import NormalDist

import torch
from common import load_folder, markdown, run_sections
from torchvision.transforms.functional import center_crop

from torch_ebsr import Degradation, EBSRSolver, Noise

SIDE = 96
# The noise that rounding to 8 bits leaves.
ROUNDING = 12**-0.5 / 255


def coverage(args: Namespace) -> str:
    """On the middle of every third image of Kodak, in all three colours."""
    images = list(load_folder(args.data / "Kodak").values())[::3]
    sharp, generator = torch.cat([center_crop(image, [SIDE, SIDE]) for image in images]), torch.manual_seed(0)
    degradations = {
        "×2": Degradation.of(2, noise_std=ROUNDING),
        "×4": Degradation.of(4, noise_std=ROUNDING),
        "Noise of 25": Degradation.of(1, "none", noise_std=25 / 255),
        "Half missing": Degradation.of(1, "none", noise_std=ROUNDING, mask=torch.rand(SIDE, SIDE) < 0.5),
        "Mosaic": Degradation.of(1, "none", noise_std=ROUNDING, mosaic="RGGB"),
        "30 photons, blurred": Degradation.of(1, "gaussian:1.5", noise_model=Noise(gain=1 / 30)),
    }
    slopes = torch.hypot(*torch.gradient(sharp.mean(1, keepdim=True), dim=(2, 3))).expand_as(sharp)
    rows, is_edge = [[prior] for prior in args.prior], slopes >= slopes.quantile(0.9)
    for degradation in degradations.values():
        small = degradation.apply(sharp, generator=generator)
        for row in rows:
            solver = EBSRSolver(degradation=degradation, prior=row[0])
            inside = ((solver(small) - sharp).abs() <= NormalDist().inv_cdf(0.95) * solver.posterior_std(small)).float()
            row.append(f"{inside.mean():.0%} ({inside[is_edge].mean():.0%})")
    return markdown(["All pixels (strongest edges)", *degradations], rows)


if __name__ == "__main__":
    run_sections(__doc__, {"coverage": coverage})
