"""Scores --photo on real cameras, and draws the README's photograph."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from common import markdown, run_sections
from skimage import data

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import evaluate
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import read_picture
from torch_ebsr.operators.resize import resize

COLUMNS = ("Before", "`--photo`", "Gain", "Least gain", "Losing over 0.1")


def cells(before: Sequence[float], after: Sequence[float]) -> list[object]:
    """Those under `COLUMNS`."""
    gains = [new - old for old, new in zip(before, after, strict=True)]
    return [fmean(before), fmean(after), fmean(gains), min(gains), f"{sum(g < -0.1 for g in gains)} of {len(gains)}"]


def cameras(args: argparse.Namespace) -> str:
    rows = []
    for name in ("PolyU", "CC", "RealSR"):
        results = evaluate(args.data / name, ["bicubic", "photo"], protocol="real", metrics=["psnr"])
        rows.append([name, *cells(*([image.psnr for image in row.images] for row in results))])
    return markdown(("Set", *COLUMNS), rows)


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
    run_sections(__doc__, {section.__name__: section for section in (cameras, picture)})
