"""The paper's tables and figures, ours beside the paper's. Each table says what cannot be compared exactly."""

from argparse import Namespace
from functools import cache
from pathlib import Path
from statistics import fmean

import numpy as np
from common import PRIORS, load_folder, markdown, run_sections
from matplotlib.figure import Figure

from torch_ebsr.evaluation import Protocol, Results, evaluate
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.evaluation.running.methods import METHODS, bicubic
from torch_ebsr.evaluation.scoring.published import published

PAPER = published()["paper"]
NOISY_IMAGES = list(PAPER["x3_noisy"]["1"])
SOLVERS = list(PRIORS.values())
OURS = ["nearest", "bicubic", "bicubic-aligned", *SOLVERS]
CROP = 192


def _cell(psnr: float, ssim: float) -> str:
    return f"{psnr:.2f} / {ssim:.3f}"


def _with_mean(labels: list[str], columns: dict[str, list[tuple[float, float]]]) -> str:
    # Means of quoted figures can be exact ties, which should round up.
    means = [_cell(*(np.mean(column, 0) + 1e-9)) for column in columns.values()]
    rows = [[label, *(_cell(*column[index]) for column in columns.values())] for index, label in enumerate(labels)]
    return markdown(["PSNR / SSIM", *columns], [*rows, ["**mean**", *means]])


@cache
def _times_three(data: Path, method: str) -> Results:
    protocol = Protocol.named("paper", 3)
    chosen = protocol.solver(prior=method) if method in ("gsm", "dct") else method
    return evaluate(data / "paper8", {method: chosen}, protocol=protocol)


def _ours(data: Path, method: str) -> list[tuple[float, float]]:
    scores = {image.name: (image.psnr, image.ssim) for image in _times_three(data, method)[0].images}
    return [scores[name] for name in PAPER["x3"]]


def _theirs(method: str) -> list[tuple[float, float]]:
    return [cells[method] for cells in PAPER["x3"].values()]


def table1(args: Namespace) -> str:
    columns = {
        "nearest, paper": _theirs("nearest"),
        "bicubic, paper": _theirs("bicubic"),
        "ebsr, paper": _theirs("ebsr"),
    }
    columns |= {method: _ours(args.data, method) for method in OURS}
    order = [
        "nearest, paper",
        "nearest",
        "bicubic, paper",
        "bicubic",
        "bicubic-aligned",
        "ebsr, paper",
        *SOLVERS,
    ]
    return _with_mean(list(PAPER["x3"]), {name: columns[name] for name in order}) + (
        "\n\nThe paper's nearest and bicubic are centre-aligned on a corner-aligned input, and so one pixel off; "
        "`bicubic-aligned` is not. The paper's filters may not be redistributed, and it does not state its SSIM window."
    )


def table2(args: Namespace) -> str:
    images, table = load_folder(args.data / "paper8"), PAPER["x4_crops_sigma1"]
    crops = []
    for name in table:
        first = (images[name].shape[-1] - CROP) // 2
        crops.append(images[name][0, :, first : first + CROP, first : first + CROP])
    results = evaluate(crops, ["nearest", *SOLVERS], protocol="paper", scale=4, noise=1)
    rows = [
        [
            cells["ebsr"][0] - cells["nearest"][0],
            *(row.images[i].psnr - results[0].images[i].psnr for row in results.rows[1:]),
        ]
        for i, cells in enumerate(table.values())
    ]
    labelled = [
        [name, *row] for name, row in zip([*table, "**mean**"], [*rows, np.mean(rows, 0).tolist()], strict=True)
    ]
    return markdown(["Gain over nearest, dB", "ebsr, paper", *SOLVERS], labelled) + (
        "\n\nThe paper states neither where its 192×192 crops lie nor its kernel at ×4. These are central crops "
        "with the ×3 kernel and noise of σ = 1, so only gains can be compared, and only roughly."
    )


def table3(args: Namespace) -> str:
    images = load_folder(args.data / "paper8")
    columns: dict[str, list[tuple[float, float]]] = {name: [] for name in ("ebsr, paper", *SOLVERS)}
    labels = []
    for noise in (0, 1, 2, 4):
        protocol = Protocol.named("paper", 3, noise=noise)
        for name in NOISY_IMAGES:
            reference = protocol.crop(images[name])
            columns["ebsr, paper"].append((PAPER["x3_noisy"][str(noise)] if noise else PAPER["x3"])[name]["ebsr"])
            for prior, method in PRIORS.items():
                solution = protocol.solver(prior=prior).solve(protocol.degrade(reference, name))
                psnr, ssim = protocol.score(solution.image, reference)
                columns[method].append((float(psnr), float(ssim)))
            labels.append(f"{name}, σ = {noise} (estimated {255 * float(solution.noise_std):.2f})")
    figure = Figure((9, 3.2), layout="constrained")
    for which, (axes, title) in enumerate(zip(figure.subplots(1, 2), ("PSNR (dB)", "SSIM"), strict=True)):
        means = np.array(list(columns.values()))[..., which].reshape(len(columns), 4, -1).mean(2)
        for index, method in enumerate(columns):
            axes.bar(np.arange(4) + 0.21 * (index - 1.5), means[index], 0.21, label=method)
        axes.set(
            ylabel=title, xlabel="noise σ", xticks=range(4), xticklabels=["0", "1", "2", "4"], ylim=0.93 * means.min()
        )
    axes.legend()
    figure.savefig(args.output / "noise.png", dpi=90)
    clean = len(NOISY_IMAGES)
    noisy = {method: column[clean:] for method, column in columns.items()}
    return _with_mean(labels[clean:], noisy) + "\n\nThe noise is another draw than the paper's."


def colour(args: Namespace) -> str:
    rows = [
        [
            f"Set5 ×{scale}",
            *(
                _cell(row.psnr, row.ssim or 0)
                for row in evaluate(args.data / "Set5", OURS, protocol="paper", scale=scale)
            ),
        ]
        for scale in (3, 4)
    ]
    return markdown(["Luma PSNR / SSIM", *OURS], rows) + (
        "\n\nLuma is solved and chroma interpolated, as in the paper. It scores three single colour images that are "
        "not available, so its figures cannot be compared with these."
    )


def crops(args: Namespace) -> str:
    protocol, images = Protocol.named("paper", 3), load_folder(args.data / "paper8")
    for name, (top, left) in {"cameraman": (35, 85), "peppers": (60, 90), "lena": (235, 240)}.items():
        reference = protocol.crop(images[name])
        small = protocol.degrade(reference)
        results = {"bicubic": bicubic(small, 3), **{m: METHODS[m](protocol, {})(small) for m in SOLVERS}}
        panels = {"original": reference}
        for method, result in results.items():
            quoted = f" (paper {PAPER['x3'][name][method][0]:.2f})" if method in PAPER["x3"][name] else ""
            panels[f"{method} {float(protocol.score(result, reference)[0]):.2f} dB{quoted}"] = result
        zoomed = {label: image[0, :, top : top + 75, left : left + 75] for label, image in panels.items()}
        side_by_side(zoomed, zoom=4).save(args.output / f"crops_{name}.png")
    return "Wrote crops_*.png. The paper's own result images are not available, so only its scores stand beside ours."


def sampler(args: Namespace) -> str:
    columns = {"nbsr, paper": _theirs("nbsr"), "nbsr": _ours(args.data, "nbsr")}
    columns |= {
        f"ebsr, prior {prior}": _ours(args.data, "ebsr" if prior == "foe" else prior) for prior in ("gsm", "dct", "foe")
    }
    rows = [_times_three(args.data, method)[0] for method in ("bicubic-aligned", "nbsr", *SOLVERS)]
    figure = Figure((9, 3.2), layout="constrained")
    for which, (axes, title) in enumerate(zip(figure.subplots(1, 2), ("PSNR (dB)", "SSIM"), strict=True)):
        for row in rows:
            points = axes.plot(row.seconds or 0, (row.psnr, row.ssim or 0)[which], "o", label=row.method)
            if row.method in ("nbsr", "ebsr"):
                quoted = fmean(cell[which] for cell in _theirs(row.method))
                axes.axhline(quoted, color=points[0].get_color(), linestyle=":", label=f"{row.method}, paper")
        axes.set(xscale="log", xlabel="seconds per image", ylabel=title)
    axes.legend()
    figure.savefig(args.output / "time_quality.png", dpi=90)
    times = ", ".join(f"{row.method} {row.seconds:.3g}" for row in rows)
    return _with_mean(list(PAPER["x3"]), columns) + (
        f"\n\nSeconds per image: {times}. The paper's times are from other hardware and from its ×4 crops."
    )


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (table1, table2, table3, colour, crops, sampler)})
