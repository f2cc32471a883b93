"""How often the error bars hold, and what the generative prior's samples look like."""

from argparse import Namespace
from pathlib import Path
from statistics import NormalDist

import numpy as np
import torch
from common import load_folder, markdown, run_sections
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.transforms.functional import center_crop

from torch_ebsr.evaluation import Protocol
from torch_ebsr.inference.gibbs import FRAME, sample_prior
from torch_ebsr.priors import MixturePrior, load_prior
from torch_ebsr.training.data import load_images, split_images
from torch_ebsr.training.scenes import random_patches

# The side of the held-out images' central crops.
CROP = 180


def _held_out(data: Path) -> list[Tensor]:
    """Crops of the images that the training of "adaptive2" left out, from the smoothest to the most detailed."""
    images = [image for name in ("Train400", "TrainColour") for image in load_images(data / name, grey=True)]
    provenance = load_prior("adaptive2").provenance
    _, held_out = split_images(images, provenance["validation"], provenance["seed"])
    crops = [center_crop(image[None], [CROP, CROP]) / 255 for image in held_out]
    return sorted(crops, key=lambda crop: float(crop.diff().abs().mean()))


def coverage(args: Namespace) -> str:
    paper8, set14 = (load_folder(args.data / name) for name in ("paper8", "Set14"))
    held_out = [(f"{index}", crop) for index, crop in enumerate(_held_out(args.data))]
    third, bicubic = len(held_out) // 3, Protocol.named("bicubic", 3)
    cases = {
        "paper8, clean": (paper8, Protocol.named("paper", 3)),
        "paper8, σ = 2": (paper8, Protocol.named("paper", 3, noise=2)),
        "Set14": (set14, bicubic),
        "Smooth": (dict(held_out[:third]), bicubic),
        "Detailed": (dict(held_out[-third:]), bicubic),
    }
    rows = []
    for prior in args.prior:
        cells = []
        for images, protocol in cases.values():
            solver, shares = protocol.solver(prior=prior), []
            for name, original in images.items():
                truth = protocol.crop(original)
                small = protocol.degrade(truth, name)
                bound = NormalDist().inv_cdf(0.95) * solver.posterior_std(small)
                inside = ((solver(small) - truth).abs() <= bound)[0].float()
                slope = torch.hypot(*torch.gradient(truth[0].mean(0)))
                shares.append([inside.mean(), inside[:, slope >= slope.quantile(0.9)].mean()])
            everywhere, edges = np.mean(shares, 0)
            cells.append(f"{everywhere:.1%} ({edges:.1%})")
        rows.append([prior, *cells])
    return markdown(["All pixels (strongest edges)", *cases], rows)


def histograms(args: Namespace) -> str:
    prior = load_prior("gsm")
    assert isinstance(prior, MixturePrior)
    images = load_images(args.data / "Train400", grey=True)
    _, held_out = split_images(images, prior.provenance["validation"], prior.provenance["seed"])
    patches = random_patches(held_out, 100, 62, np.random.default_rng(0))
    samples = sample_prior(prior, patches, 150, torch.Generator().manual_seed(0))
    figure, rows = Figure((9, 3.2), layout="constrained"), []
    curves, pictures = figure.subplots(1, 2)
    levels = np.arange(-150, 151, 3)
    for name, batch in {"held-out patches": patches, "samples": samples}.items():
        # The frame of each sample is a patch's own, so only the inside counts.
        inside = batch[..., 10:-10, 10:-10]
        steps = torch.cat([inside.diff(dim=-1).flatten(), inside.diff(dim=-2).flatten()])
        curves.semilogy(levels, np.histogram(steps, np.arange(-151.5, 152, 3), density=True)[0], label=name)
        rows.append([name, float(steps.std()), float(steps.pow(4).mean() / steps.var() ** 2)])
    curves.semilogy(
        levels, [NormalDist(0, float(steps.std())).pdf(float(level)) for level in levels], ":", label="Gaussian"
    )
    curves.set(ylim=(1e-6, 1), xlabel="difference of neighbouring pixels", ylabel="density")
    curves.legend()
    shown = samples[:6, 0, FRAME:-FRAME, FRAME:-FRAME].unflatten(0, (2, 3))
    pictures.imshow(shown.transpose(1, 2).flatten(2).flatten(0, 1), cmap="gray", vmin=0, vmax=255)
    pictures.set(title="samples, without their frames", xticks=[], yticks=[])
    figure.savefig(args.output / "histograms.png", dpi=90)
    return markdown(["Differences", "standard deviation", "kurtosis"], rows)


if __name__ == "__main__":
    run_sections(__doc__, {"coverage": coverage, "histograms": histograms})
