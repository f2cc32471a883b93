"""Scores the estimated kernels against the true ones, and draws the shaken picture of docs/photographs.md."""

import argparse
from collections.abc import Iterable
from statistics import fmean
from typing import Any

import numpy as np
import torch
from common import markdown, run_sections
from skimage import data

from torch_ebsr import EBSRSolver
from torch_ebsr.degradation.jpeg import Compression, through_jpeg
from torch_ebsr.evaluation.recipes.protocols import Protocol
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.evaluation.sets.case import Case, cases
from torch_ebsr.simulation.kernels import motion_kernel

SETS, SCALES, FAMILIES = ("Set5", "Set14"), (2, 3, 4), ("gaussian8", "anisotropic")


def score(case: Case, kernel: str | None, **options: Any) -> float:
    """PSNR, with the case's true kernel if ``kernel`` is None."""
    result = case.protocol.solver(**options)(case.small, kernel)
    return float(case.protocol.score(result, case.reference)[0])


def enlargement_score(case: Case) -> float:
    return float(case.protocol.score(bicubic(case.small, case.protocol.scale), case.reference)[0])


def chosen_cases(args: argparse.Namespace, dataset: str, protocol: Protocol) -> list[Case]:
    """All cases, except that Set14's images take turns at Gaussian8's eight kernels, one each."""
    thinned = (dataset, protocol.name) == ("Set14", "gaussian8")
    numbered = enumerate(cases(args.data / dataset, protocol))
    return [case for number, case in numbered if not thinned or number % 8 == number // 8 % 8]


def compare(args: argparse.Namespace, chosen: Iterable[Case], kernel: str = "auto", **options: Any) -> list[object]:
    """The cells under `COLUMNS`, with the last of the priors."""
    options["prior"] = args.prior[-1]
    plain, blind, true = np.array(
        [(enlargement_score(case), score(case, kernel, **options), score(case, None, **options)) for case in chosen]
    ).T
    below = int(((blind < plain) & (true >= plain)).sum())
    return [fmean(plain), fmean(blind), fmean(true - blind), float(max(true - blind)), f"{below} of {len(blind)}"]


COLUMNS = ("Bicubic", "Estimated", "Loss", "Worst loss", "Below bicubic")


def smooth(args: argparse.Namespace) -> str:
    rows = [
        [name, dataset, f"×{scale}", *compare(args, chosen_cases(args, dataset, Protocol.named(name, scale)))]
        for name in (*FAMILIES, "bicubic")
        for dataset in SETS
        for scale in SCALES
    ]
    return markdown(("Protocol", "Set", "Scale", *COLUMNS), rows)


def noisy(args: argparse.Namespace) -> str:
    additions: dict[str, dict[str, Any]] = {"Noise of 5": {"noise": 5}, "JPEG 75": {"jpeg": 75}}
    rows = [
        [
            label,
            name,
            dataset,
            *compare(args, chosen_cases(args, dataset, Protocol.named(name, 4, **added)), jpeg="auto"),
        ]
        for label, added in additions.items()
        for name in FAMILIES
        for dataset in SETS
    ]
    return markdown(("Added", "Protocol", "Set", *COLUMNS), rows)


def levin(args: argparse.Namespace) -> str:
    cells = compare(args, cases(args.data / "Levin", Protocol.named("levin", 1)), "auto:motion")
    return markdown(("Blurred", *COLUMNS[1:-1], "Below the blurred input"), [cells])


def pictures(args: argparse.Namespace) -> str:
    """From scikit-image's public-domain astronaut, blurred, with noise of 1.5 and then saved as a JPEG."""
    sharp = torch.from_numpy(data.astronaut()).movedim(-1, 0) / 255
    generator = torch.Generator().manual_seed(0)

    def photograph(scale: int, kernel: Any) -> torch.Tensor:
        clean = EBSRSolver(scale, kernel).degrade(sharp)
        return through_jpeg(clean + 1.5 / 255 * torch.randn(clean.shape, generator=generator), Compression(90))

    def save(name: str, panels: dict[str, torch.Tensor]) -> None:
        crops = {label: panel[:, 50:290, 110:350] for label, panel in panels.items()}
        side_by_side(crops).save(args.output / f"{name}.jpg", quality=92)

    shaken = photograph(1, motion_kernel(np.random.default_rng(4)))
    solution = EBSRSolver.for_photos(1, kernel="auto:motion").solve(shaken)
    trace = torch.nn.functional.interpolate(solution.kernel[None, None] / solution.kernel.max(), (240, 240))[0]
    trace = torch.nn.functional.pad(trace, (110, 0, 50, 0))
    save("shake", {"shaken": shaken, "auto:motion": solution.image, "the kernel found": trace, "original": sharp})
    return "Wrote shake.jpg."


if __name__ == "__main__":
    run_sections(__doc__, {"smooth": smooth, "noisy": noisy, "levin": levin, "pictures": pictures})
