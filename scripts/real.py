"""Scores --photo on real cameras and on inputs that it must not harm, and draws the README's photograph."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import torch
from common import load_folder, markdown, run_sections
from skimage import data

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import evaluate, psnr
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import read_picture
from torch_ebsr.operators.resize import resize

COLUMNS = ("Before", "`--photo`", "Gain", "Least gain", "Losing over 0.1")


def cells(before: Sequence[float], after: Sequence[float]) -> list[object]:
    """Those under `COLUMNS`."""
    gains = [new - old for old, new in zip(before, after, strict=True)]
    return [fmean(before), fmean(after), fmean(gains), min(gains), f"{sum(g < -0.1 for g in gains)} of {len(gains)}"]


def rounded(image: torch.Tensor) -> torch.Tensor:
    return (255 * image).round().clamp(0, 255) / 255


def cameras(args: argparse.Namespace) -> str:
    rows = []
    for name in ("PolyU", "CC", "RealSR"):
        results = evaluate(args.data / name, ["bicubic", "photo"], protocol="real", metrics=["psnr"])
        rows.append([name, *cells(*([image.psnr for image in row.images] for row in results))])
    return markdown(("Set", *COLUMNS), rows)


def enlarged(args: argparse.Namespace) -> str:
    solver, scores = EBSRSolver.for_photos(1), []
    for image in load_folder(args.data / "Set14").values():
        height, width = (side // 2 for side in image.shape[2:])
        sharp = image[..., : 2 * height, : 2 * width]
        soft = rounded(resize(rounded(resize(sharp, (height, width))), (2 * height, 2 * width)))
        scores.append([float(psnr(result, sharp)) for result in (soft, rounded(solver(soft)))])
    return markdown(("Set", *COLUMNS), [["Set14, halved and enlarged again", *cells(*zip(*scores, strict=True))]])


def benchmarks(args: argparse.Namespace) -> str:
    rows = []
    for name in ("Set5", "Set14"):
        for scale in (2, 4):
            results = evaluate(args.data / name, ["ebsr++", "photo"], scale=scale, metrics=["psnr"])
            rows.append([f"{name}, bicubic ×{scale}", *cells(*([one.psnr for one in row.images] for row in results))])
    blind = evaluate(args.data / "Set5", ["photo"], protocol="gaussian8", scale=4, metrics=["psnr"])[0].psnr
    return f"{markdown(('Set', 'Known kernel', *COLUMNS[1:]), rows)}\n\nSet5 under gaussian8 at ×4: {blind:.2f}"


def clean(args: argparse.Namespace) -> str:
    """How near to itself a picture stays at scale 1."""
    pictures = {
        name: read_picture(Path(data.data_dir, f"{name}.png")).pixels / 255 for name in ("grass", "gravel", "brick")
    }
    pictures["baboon"] = load_folder(args.data / "Set14")["baboon"]
    solver = EBSRSolver.for_photos(1)
    return markdown(("Picture", "PSNR"), [[name, float(psnr(solver(one), one))] for name, one in pictures.items()])


def picture(args: argparse.Namespace) -> str:
    """From scikit-image's copy of SpaceX's public-domain photograph, as it is stored."""
    photo = read_picture(Path(data.data_dir, "rocket.jpg")).pixels / 255
    large = {
        "bicubic": resize(photo, (3 * photo.shape[1], 3 * photo.shape[2])),
        "--photo": EBSRSolver.for_photos(3)(photo),
    }
    side_by_side({label: image[:, 800:1240, 800:1320] for label, image in large.items()}).save(
        args.output / "photo.jpg", quality=93
    )
    return "Wrote photo.jpg."


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (cameras, enlarged, benchmarks, clean, picture)})
