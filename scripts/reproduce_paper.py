"""The paper's tables, ours beside the paper's. docs/results.md says what cannot be compared exactly."""

from argparse import Namespace

import numpy as np
from common import load_folder, markdown, run_sections

from torch_ebsr.evaluation import Protocol, evaluate
from torch_ebsr.evaluation.scoring.published import published

PAPER = published()["paper"]
#: Our methods that the paper has too, with its name for each.
IN_THE_PAPER = {"nearest": "nearest", "bicubic": "bicubic", "foe": "ebsr", "nbsr": "nbsr"}
CROP = 192


def _cell(psnr: float, ssim: float) -> str:
    return f"{psnr:.2f} / {ssim:.3f}"


def _with_mean(labels: list[str], columns: dict[str, list[tuple[float, float]]]) -> str:
    # Means of quoted figures can be exact ties, which should round up.
    means = [_cell(*(np.mean(column, 0) + 1e-9)) for column in columns.values()]
    rows = [[label, *(_cell(*column[index]) for column in columns.values())] for index, label in enumerate(labels)]
    return markdown(["PSNR / SSIM", *columns], [*rows, ["**mean**", *means]])


def _times_three(args: Namespace, methods: list[str]) -> str:
    columns = {}
    for row in evaluate(args.data / "paper8", methods, protocol="paper", scale=3):
        if theirs := IN_THE_PAPER.get(row.method):
            columns[f"{theirs}, paper"] = [cells[theirs] for cells in PAPER["x3"].values()]
        scores = {image.name: (image.psnr, image.ssim) for image in row.images}
        columns[row.method] = [scores[name] for name in PAPER["x3"]]
    return _with_mean(list(PAPER["x3"]), columns)


def table1(args: Namespace) -> str:
    return _times_three(args, ["nearest", "bicubic", "bicubic-aligned", *args.prior])


def sampler(args: Namespace) -> str:
    return _times_three(args, ["nbsr", "gsm", "dct"])


def table2(args: Namespace) -> str:
    images, table = load_folder(args.data / "paper8"), PAPER["x4_crops_sigma1"]
    crops = []
    for name in table:
        first = (images[name].shape[-1] - CROP) // 2
        crops.append(images[name][0, :, first : first + CROP, first : first + CROP])
    results = evaluate(crops, ["nearest", *args.prior], protocol="paper", scale=4, noise=1)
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
    return markdown(["Gain over nearest, dB", "ebsr, paper", *args.prior], labelled)


def table3(args: Namespace) -> str:
    images, labels = load_folder(args.data / "paper8"), []
    columns: dict[str, list[tuple[float, float]]] = {name: [] for name in ("ebsr, paper", *args.prior)}
    for noise, table in PAPER["x3_noisy"].items():
        protocol = Protocol.named("paper", 3, noise=float(noise))
        for name, cells in table.items():
            reference = protocol.crop(images[name])
            labels.append(f"{name}, σ = {noise}")
            columns["ebsr, paper"].append(cells["ebsr"])
            for prior in args.prior:
                psnr, ssim = protocol.score(protocol.solver(prior=prior)(protocol.degrade(reference, name)), reference)
                columns[prior].append((float(psnr), float(ssim)))
    return _with_mean(labels, columns)


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (table1, table2, table3, sampler)})
