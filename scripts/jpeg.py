"""Scores for JPEGs, fractional scales and missing pixels, and the picture in docs/jpeg.md."""

from argparse import Namespace
from importlib.resources import files
from statistics import fmean

import torch
from common import PRIORS, load_folder, markdown, run_sections
from torch import Tensor

from torch_ebsr import EBSRSolver
from torch_ebsr.degradation.jpeg import Compression, coarsest_compression, through_jpeg
from torch_ebsr.evaluation import Protocol, evaluate, psnr
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import read_picture
from torch_ebsr.operators.color import YCBCR

QUALITIES = (95, 75, 50, 30)


def _cases(args: Namespace, dataset: str, protocol: Protocol) -> list[tuple[Tensor, Tensor]]:
    originals = [protocol.crop(image) for image in load_folder(args.data / dataset).values()]
    return [(original, protocol.degrade(original)) for original in originals]


def classic5(args: Namespace) -> str:
    table: dict[str, list[float]] = {}
    for quality in (10, 30):
        methods = {"JPEG": "bicubic", **PRIORS}
        for row in evaluate(args.data / "Classic5", methods, scale=1, jpeg=quality).with_published():
            table.setdefault(row.method + " (quoted)" * bool(row.source), []).append(row.psnr)
    return markdown(["Classic5", "Quality 10", "Quality 30"], [[name, *cells] for name, cells in table.items()])


def enlarging(args: Namespace) -> str:
    runs = [evaluate(args.data / "Set5", ["bicubic", *PRIORS.values()], scale=2, jpeg=quality) for quality in QUALITIES]
    rows: list[list[object]] = [["Bicubic", *(run["bicubic"].psnr for run in runs)]]
    for prior, method in PRIORS.items():
        least = [
            min(a.psnr - b.psnr for a, b in zip(run[method].images, run["bicubic"].images, strict=True)) for run in runs
        ]
        rows.append([prior, *(f"{run[method].psnr:.2f} ({gain:+.2f})" for run, gain in zip(runs, least, strict=True))])
    return markdown(["Set5 ×2, quality", *QUALITIES], rows)


def colour(args: Namespace) -> str:
    table: dict[str, list[float]] = {}
    for quality in QUALITIES:
        luma, both = (EBSRSolver(2, prior="adaptive2", jpeg=quality, color=color) for color in ("luma", "all"))
        scores: dict[str, list[float]] = {}
        for original, small in _cases(args, "Set5", Protocol.named("bicubic", 2, jpeg=quality)):
            restored, chroma = luma(small), YCBCR.split(luma.interpolate(small))[:, 1:]
            alone = YCBCR.merge(torch.cat([YCBCR.split(restored)[:, :1], chroma], 1))
            for name, result in (("Luma alone", alone), ('`color="luma"`', restored), ('`color="all"`', both(small))):
                scores.setdefault(name, []).append(float(psnr(result, original, border=2, levels=255)))
        for name, values in scores.items():
            table.setdefault(name, []).append(fmean(values))
    return markdown(["RGB PSNR, quality", *QUALITIES], [[name, *cells] for name, cells in table.items()])


def detection(args: Namespace) -> str:
    """With "foe". The true tables are given with the true grid, and the crop is 3 rows and 5 columns."""
    rows, solver = [], EBSRSolver(2)
    for quality in (10, 30, 50, 70, 90):
        protocol, row = Protocol.named("bicubic", 2, jpeg=quality), [str(quality)]
        for top, left in ((0, 0), (3, 5)):
            losses = []
            for original, small in _cases(args, "Set5", protocol) + _cases(args, "Set14", protocol):
                original, small = original[..., 2 * top :, 2 * left :], small[..., top:, left:]
                true, found = Compression(quality, (2, 2), (top, left)), solver.inspect(small, jpeg="auto").jpeg[0]
                # The same tables on the same grid give the same luma, so only the others need solving.
                is_exact = found and (found.tables == true.tables).all() and found.offset == true.offset
                results = [] if is_exact else [solver(small, jpeg=jpeg) for jpeg in (true, "auto")]
                scores = [float(protocol.score(result, original)[0]) for result in results] or [0.0, 0.0]
                losses.append(scores[0] - scores[1])
            row += [f"{fmean(losses):.3f} ({max(losses):.3f})"]
        rows.append(row)
    clean = [
        solver.inspect(small, jpeg="auto").jpeg[0]
        for scale in (2, 3, 4)
        for dataset in ("Set5", "Set14")
        for _, small in _cases(args, dataset, Protocol.named("bicubic", scale))
    ]
    table = markdown(["Quality", "Mean loss (largest)", "The same after a crop"], rows)
    return f"{table}\n\nTaken for JPEGs: {sum(map(bool, clean))} of {len(clean)} uncompressed inputs at ×2 to ×4."


def resaved(args: Namespace) -> str:
    """With "adaptive2" on Set5 and Set14 at ×2. The crop is 3 rows and 5 columns, between the two compressions."""
    rows, solver = [], EBSRSolver(2, prior="adaptive2")
    for first, second in ((50, 75), (50, 90), (75, 85), (75, 95)):
        protocol, row = Protocol.named("bicubic", 2, jpeg=first), [f"{first}, then {second}"]
        last = Compression(second, (2, 2), (0, 0))
        for top, left in ((0, 0), (3, 5)):
            gains = []
            for original, small in _cases(args, "Set5", protocol) + _cases(args, "Set14", protocol):
                original = original[..., 2 * top :, 2 * left :]
                small = through_jpeg(small[0, :, top:, left:], Compression(second))
                found = coarsest_compression((255 * small).round().byte(), last)
                if found is not last:
                    new, old = (protocol.score(solver(small[None], jpeg=jpeg), original)[0] for jpeg in (found, last))
                    gains.append(float(new - old))
            row += [str(len(gains)), f"{fmean(gains):.2f} ({min(gains):+.2f})" if gains else "None"]
        rows.append(row)
    return markdown(["Qualities", "Found", "Gain", "Found after a crop", "Gain"], rows)


def scales(args: Namespace) -> str:
    methods = {"Bicubic": "bicubic", **PRIORS}
    runs = [evaluate(args.data / "Set5", methods, scale=scale) for scale in (1.5, 2.5, 3.5)]
    return markdown(["Set5", "×1.5", "×2.5", "×3.5"], [[name, *(run[name].psnr for run in runs)] for name in methods])


def missing(args: Namespace) -> str:
    protocol, generator = Protocol.named("bicubic", 2), torch.Generator().manual_seed(0)
    rows: dict[str, list[float]] = {}
    for original, small in _cases(args, "Set5", protocol):
        mask = torch.rand(small.shape[2:], generator=generator) > 0.1
        results = {prior: EBSRSolver(2, prior=prior)(small.where(mask, torch.nan), mask=mask) for prior in args.prior}
        for name, result in {"Bicubic, complete input": EBSRSolver(2).interpolate(small), **results}.items():
            rows.setdefault(name, []).append(float(protocol.score(result, original)[0]))
    return markdown(["Set5 ×2, 10% missing", "PSNR"], [[name, fmean(values)] for name, values in rows.items()])


def picture(args: Namespace) -> str:
    original = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels[None] / 255
    small, solver = Protocol.named("bicubic", 2, jpeg=40).degrade(original), EBSRSolver(2, prior="adaptive2")
    panels = {
        "Bicubic": solver.interpolate(small),
        "Without jpeg=": solver(small),
        "With jpeg=40": solver(small, jpeg=40),
    }
    sheet = side_by_side({name: image[0, :, 30:170, 50:190] for name, image in panels.items()}, zoom=2)
    sheet.save(args.output / "jpeg.png", optimize=True)
    return "Wrote jpeg.png."


if __name__ == "__main__":
    sections = (classic5, enlarging, colour, detection, resaved, scales, missing, picture)
    run_sections(__doc__, {section.__name__: section for section in sections})
