"""Scores a network alone, the solver alone and the guided solver, and draws the picture of docs/guides.md.

The network is DCTLSA, as networks/DCTLSA_x2.safetensors and so on in the data folder.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from blind import chosen_cases
from common import load_folder, markdown, run_sections
from skimage import data
from spandrel.architectures.DCTLSA import DCTLSA
from torch import Tensor

from torch_ebsr import Degradation, EBSRSolver, Guide, MultiFrameSolver
from torch_ebsr.evaluation import Case, Protocol, cases, psnr
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import Picture, write_picture
from torch_ebsr.inference.tiling import pieces
from torch_ebsr.operators.resize import resize

PRIOR = "adaptive2"
Run = Callable[[Case], Tensor]


@cache
def network(folder: Path, scale: int) -> Guide:
    return Guide(folder / "networks" / f"DCTLSA_x{scale}.safetensors")


def alone(guide: Guide) -> Run:
    """The network's own image, resized if the scale is another."""
    return lambda case: resize(guide(case.small), (case.reference.shape[2], case.reference.shape[3]))


def solved(guide: Guide | None, kernel: str | None = None) -> Run:
    def run(case: Case) -> Tensor:
        kind = EBSRSolver if case.frames is None else MultiFrameSolver
        solver = case.protocol.build(kind, prior=PRIOR, color="all", guide=guide)
        return solver(case.small if case.frames is None else case.frames.float(), kernel)

    return run


def scores(chosen: Iterable[Case], *runs: Run) -> Tensor:
    """``(cases, runs)``."""
    return torch.tensor([[float(case.protocol.score(run(case), case.reference)[0]) for run in runs] for case in chosen])


def clean(args: argparse.Namespace) -> str:
    """The two take turns on each image, and are timed by the processor."""
    rows = []
    for scale in (2, 3, 4):
        guide, seconds = network(args.data, scale), [0.0, 0.0]
        solver = EBSRSolver(scale, prior=PRIOR, guide=guide)
        chosen = list(cases(args.data / "Set5", Protocol.named("bicubic", scale)))
        solver(chosen[0].small[..., :32, :32])

        def timed(place: int, method: Any, seconds: list[float] = seconds) -> Run:
            def run(case: Case) -> Tensor:
                seconds[place] -= time.process_time()
                result = method(case.small)
                seconds[place] += time.process_time()
                return result

            return run

        rows.append(
            [f"×{scale}", *scores(chosen, timed(0, guide), timed(1, solver)).mean(0).tolist(), seconds[1] / seconds[0]]
        )
    return markdown(("Scale", "Network", "Guided", "Time, as a ratio"), rows)


def blurred(dataset: str, scale: int) -> Callable[[argparse.Namespace], str]:
    def section(args: argparse.Namespace) -> str:
        guide, chosen = network(args.data, scale), chosen_cases(args, dataset, Protocol.named("gaussian8", scale))
        means = scores(chosen, alone(guide), solved(None), solved(guide), solved(guide, "auto")).mean(0).tolist()
        return markdown(
            ("Set", "Scale", "Network", "Solver", "Guided", "Guided, blind"), [[dataset, f"×{scale}", *means]]
        )

    return section


def others(args: argparse.Namespace) -> str:
    table = {
        "×4, noise of 5": (Protocol.named("bicubic", 4, noise=5), 4),
        "×4, JPEG 75": (Protocol.named("bicubic", 4, jpeg=75), 4),
        "×3, with the ×4 network": (Protocol.named("bicubic", 3), 4),
        "×8, with the ×4 network": (Protocol.named("bicubic", 8), 4),
        "×3, a burst of 8": (Protocol.named("burst", 3), 3),
    }
    rows = []
    for name, (protocol, scale) in table.items():
        guide = network(args.data, scale)
        found = scores(cases(args.data / "Set5", protocol), alone(guide), solved(None), solved(guide))
        rows.append([name, *found.mean(0).tolist(), float((found[:, 2] - found[:, 1]).min())])
    return markdown(("Set5", "Network", "Solver", "Guided", "Least gain"), rows)


def real(args: argparse.Namespace) -> str:
    guide = network(args.data, 4)
    plain, guided = (EBSRSolver.for_photos(4, guide=each) for each in (None, guide))
    chosen = cases(args.data / "RealSR", Protocol.named("real", 4))
    found = scores(chosen, lambda case: plain(case.small), lambda case: guided(case.small))
    return markdown(("--photo", "Guided", "Least gain"), [[*found.mean(0).tolist(), float(found.diff().min())]])


def checks(args: argparse.Namespace) -> str:
    """What a network with random weights costs, and how much the nominal 90% intervals cover with the real one."""
    torch.manual_seed(0)
    guide, untrained, rows = network(args.data, 4), Guide(DCTLSA(upscale=4)), []
    for name, options in {
        "bicubic": {},
        "noise of 5": {"noise": 5},
        "gaussian:2.5": {"kernel": "gaussian:2.5"},
    }.items():
        chosen, covered = list(cases(args.data / "Set5", Protocol.named("bicubic", 4, **options))), []  # type: ignore[arg-type]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the guide")
            cost = -scores(chosen, solved(None), solved(untrained)).diff()
        for case in chosen:
            solver = case.protocol.solver(prior=PRIOR, guide=guide)
            error = (solver(case.small) - case.reference).abs()
            covered.append(float((error < 1.645 * solver.posterior_std(case.small, 12)).float().mean()))
        rows.append([name, float(cost.mean()), float(cost.max()), f"{fmean(covered):.1%}"])
    return markdown(("Set5 ×4", "Cost of random weights", "At worst", "Coverage"), rows)


def large(args: argparse.Namespace) -> str:
    """A JPEG of 12 megapixels at ×2, which takes half an hour on one core. It comes first, as it reads the peak."""
    tile = (255 * next(iter(load_folder(args.data / "Set14").values()))[0]).byte()
    picture = Degradation.of(1, "none", jpeg=90).apply(tile.repeat(1, 7, 9)[:, :3000, :4000])
    solver = EBSRSolver(2, prior=PRIOR, jpeg=90, guide=network(args.data, 2))
    result = solver(picture)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    write_picture(Picture(result), args.output / "large.tif", overwrite=True)
    steps = torch.tensor([float((a.short() - b).abs().float().mean()) for a, b in pairwise(result.unbind(2))])
    spans = pieces(picture[None], 1, solver.taps, solver.boundary, None, solver.prior)
    cuts = torch.tensor(sorted({2 * piece.columns.first - 1 for piece in spans} - {-1}))
    beside = (steps[cuts - 2] + steps[cuts + 2]) / 2
    return markdown(
        ("Peak, GiB", "Mean step across the cuts", "Beside them"),
        [[peak, float(steps[cuts].mean()), float(beside.mean())]],
    )


def picture(args: argparse.Namespace) -> str:
    """From NASA's public-domain portrait of Eileen Collins."""
    sharp, guide = torch.tensor(data.astronaut()).permute(2, 0, 1)[None] / 255, network(args.data, 4)
    blurred = Degradation.of(4, "gaussian:3").apply(sharp).mul(255).round() / 255
    results = {
        "Network alone": guide(blurred),
        "Guided, blur estimated": EBSRSolver(4, "auto", prior=PRIOR, guide=guide)(blurred),
    }
    panels = {f"{name}, {float(psnr(image, sharp, border=4)):.1f} dB": image for name, image in results.items()}
    sheet = side_by_side({name: image[0, :, 40:340, 110:410] for name, image in (panels | {"Original": sharp}).items()})
    sheet.save(Path(__file__).parent.parent / "docs" / "images" / "guide.jpg", quality=92)
    return "drew docs/images/guide.jpg"


if __name__ == "__main__":
    blurs = {f"{name.lower()}_x{scale}": blurred(name, scale) for name in ("Set5", "Set14") for scale in (2, 3, 4)}
    with torch.no_grad():
        run_sections(
            __doc__,
            {
                "large": large,
                "clean": clean,
                **blurs,
                "others": others,
                "real": real,
                "checks": checks,
                "picture": picture,
            },
        )
