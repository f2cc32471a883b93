"""Scores the solver, the transform and the command with nothing set, as the gain in luma PSNR over bicubic."""

import argparse
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

import torch
import torch.nn.functional as F
from common import load_folder, markdown, run_sections
from PIL.Image import Resampling
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import read_picture
from torch_ebsr.operators.resize import resize
from torch_ebsr.transforms import Degrade, RandomDegrade, SuperResolve
from torch_ebsr.utils.tensors import to_dtype

SETS, SCALES, PADDING = ("Set5", "Set14"), (2, 4), 8


def by_pillow(sharp: Tensor, scale: int, method: Resampling) -> Tensor:
    return pil_to_tensor(to_pil_image(sharp).resize((sharp.shape[2] // scale, sharp.shape[1] // scale), method))


def by_torch(sharp: Tensor, scale: int, mode: str) -> Tensor:
    return to_dtype(F.interpolate(sharp[None].float(), scale_factor=1 / scale, mode=mode)[0], torch.uint8)


#: From 8 bits and a scale to 8 bits. Torch's "area" is Pillow's box, and its "nearest-exact" is Pillow's nearest.
INPUTS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "clean": lambda sharp, scale: Degrade(scale)(sharp),
    "JPEG 40": lambda sharp, scale: Degrade(scale, jpeg=40)(sharp),
    "JPEG 90": lambda sharp, scale: Degrade(scale, jpeg=90)(sharp),
    "noise of 15": lambda sharp, scale: Degrade(scale, noise_std=15)(sharp),
    "camera": lambda sharp, scale: RandomDegrade(scale, "camera")(sharp),
    "noise of 15, padded": lambda sharp, scale: F.pad(Degrade(scale, noise_std=15)(sharp), (0, PADDING) * 2, value=128),
    **{f"Pillow {method.name.lower()}": partial(by_pillow, method=method) for method in Resampling},
    **{f"torch {mode}": partial(by_torch, mode=mode) for mode in ("nearest", "bilinear", "bicubic")},
}


def originals(args: argparse.Namespace, name: str) -> list[Tensor]:
    images = (to_dtype(255 * image[0], torch.uint8) for image in load_folder(args.data / name).values())
    return [image[:, : image.shape[1] // 4 * 4, : image.shape[2] // 4 * 4] for image in images]


def score(large: Tensor, sharp: Tensor, scale: int) -> float:
    """Padding is left out."""
    return float(psnr(large[:, : sharp.shape[1], : sharp.shape[2]] / 255, sharp / 255, color="luma", border=scale))


def gains(enlarge: Callable[[Tensor, int], Tensor], args: argparse.Namespace) -> str:
    """The mean gain, and in brackets the least."""
    rows, sets = [], [originals(args, name) for name in SETS]
    for name, degrade in INPUTS.items():
        rows.append([name])
        for images, scale in product(sets, SCALES):
            torch.manual_seed(scale)
            found = []
            for sharp, small in [(sharp, degrade(sharp, scale)) for sharp in images]:
                plain = to_dtype(resize(small.float(), (scale * small.shape[1], scale * small.shape[2])), torch.uint8)
                found.append(score(enlarge(small, scale), sharp, scale) - score(plain, sharp, scale))
            rows[-1].append(f"{fmean(found):.2f} ({min(found):.2f})")
    return markdown(("Input", *(f"{name} ×{scale}" for name, scale in product(SETS, SCALES))), rows)


def solver(small: Tensor, scale: int) -> Tensor:
    """The transform must give the same pixels, which the corner of each input shows."""
    corner = small[:, :48, :48]
    if not pil_to_tensor(SuperResolve(scale)(to_pil_image(corner))).equal(EBSRSolver(scale)(corner)):
        raise SystemExit("the transform and the solver differ")
    return EBSRSolver(scale)(small)


def command(small: Tensor, scale: int) -> Tensor:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        to_pil_image(small).save(given := Path(folder, "small.png"))
        main(["upscale", str(given), "-o", str(result := Path(folder, "large.png")), "-q", "--scale", str(scale)])
        return read_picture(result).pixels


def finding_out(args: argparse.Namespace) -> str:
    """What is lost on clean input against stating everything, as the mean and the most."""
    rows = []
    for name, scale, prior in product(SETS, SCALES, args.prior):
        unstated, losses = EBSRSolver(scale, prior=prior), []
        stated = EBSRSolver(scale, "bicubic", prior=prior, jpeg="off", noise_model="white", noise_std=12**-0.5)
        for sharp in originals(args, name):
            small = Degrade(scale)(sharp)
            losses.append(score(stated(small), sharp, scale) - score(unstated(small), sharp, scale))
        rows.append([f"{name} ×{scale}", prior, f"{fmean(losses):.3f}", f"{max(losses):.3f}"])
    return markdown(("Set", "Prior", "Mean loss", "Most"), rows)


if __name__ == "__main__":
    run_sections(
        __doc__, {"solver": partial(gains, solver), "command": partial(gains, command), "finding_out": finding_out}
    )
