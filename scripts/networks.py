"""Scores guides beside the solver, and draws the picture of docs/guides.md.

The network is DCTLSA, as networks/DCTLSA_x2.safetensors and so on in the data folder.
"""

import argparse
from functools import partial
from itertools import product

import torch
from common import markdown, run_sections
from skimage import data
from torch import Tensor

from torch_ebsr import Degradation, EBSRSolver, Guide
from torch_ebsr.evaluation import Protocol, evaluate, psnr
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.operators.resize import resize

PRIOR = "adaptive2"


def back_projected(small: Tensor, scale: int) -> Tensor:
    """Five steps, which agree with the input and add little to it."""
    large = resize(small, size := (scale * small.shape[2], scale * small.shape[3]))
    for _ in range(5):
        large = large + resize(small - resize(large, (small.shape[2], small.shape[3])), size)
    return large


def skill(args: argparse.Namespace) -> str:
    rows = []
    for scale, name in product((2, 4), ("back-projection", "DCTLSA")):
        path = args.data / "networks" / f"DCTLSA_x{scale}.safetensors"
        guide = Guide(path if name == "DCTLSA" else partial(back_projected, scale=scale))
        solver = partial(Protocol.named("bicubic", scale).solver, prior=PRIOR)
        methods = {"guide": guide, "solver": solver(), "guided": solver(guide=guide)}
        rows.append([f"×{scale}", name, *(row.psnr for row in evaluate(args.data / "Set5", methods, scale=scale))])
    return markdown(("Set5", "Guide", "Alone", "Solver", "Guided"), rows)


def picture(args: argparse.Namespace) -> str:
    """From NASA's public-domain portrait of Eileen Collins."""
    sharp = torch.tensor(data.astronaut()).permute(2, 0, 1)[None] / 255
    guide = Guide(args.data / "networks" / "DCTLSA_x4.safetensors")
    blurred = Degradation.of(4, "gaussian:3").apply(sharp).mul(255).round() / 255
    results = {
        "Network alone": guide(blurred),
        "Guided, blur estimated": EBSRSolver(4, "auto", prior=PRIOR, guide=guide)(blurred),
    }
    panels = {f"{name}, {float(psnr(image, sharp, border=4)):.1f} dB": image for name, image in results.items()}
    sheet = side_by_side({name: image[0, :, 40:340, 110:410] for name, image in (panels | {"Original": sharp}).items()})
    sheet.save(args.output / "guide.jpg", quality=92)
    return "Wrote guide.jpg."


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, {"skill": skill, "picture": picture})
