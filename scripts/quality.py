"""The tables of docs/results.md that are not the paper's."""

from argparse import Namespace
from dataclasses import replace
from statistics import fmean

import numpy as np
import torch
from common import PRIORS, load_folder, markdown, run_sections
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import Protocol, evaluate, psnr
from torch_ebsr.files import Picture, read_kernel

STANDARD = [("bicubic", 2), ("bicubic", 3), ("bicubic", 4), ("bd", 3)]
USUAL_CASES = [("paper8", Protocol.named("paper", 3)), ("Set5", Protocol.named("bicubic", 3))]


def standard(args: Namespace) -> str:
    header, table = ["PSNR / SSIM"], dict[str, dict[str, str]]()
    for dataset in ("Set5", "Set14"):
        for protocol, scale in STANDARD:
            header.append(f"{dataset} {'BD ' * (protocol == 'bd')}×{scale}")
            for row in evaluate(
                args.data / dataset, ["bicubic", *PRIORS.values()], protocol=protocol, scale=scale
            ).with_published():
                name = f"{row.method} (quoted)" if row.source else f"**{row.method}**"
                table.setdefault(name, {})[header[-1]] = f"{row.psnr:.2f}" + (f" / {row.ssim:.4f}" if row.ssim else "")
    return "\n\n".join(
        markdown(
            [header[0], *part], [[name, *(cells.get(column, "") for column in part)] for name, cells in table.items()]
        )
        for part in (header[1:5], header[5:])
    )


def rounding(args: Namespace) -> str:
    rows = []
    for dataset in ("Set5", "Set14"):
        for color in ("luma", "rounded-luma"):
            protocols = [replace(Protocol.named(*case), color=color) for case in STANDARD]
            scores = [evaluate(args.data / dataset, "bicubic", protocol=protocol)[0] for protocol in protocols]
            rows.append([f"{dataset}, {color}", *(f"{row.psnr:.2f} / {row.ssim:.4f}" for row in scores)])
    return markdown(["Bicubic", "×2", "×3", "×4", "BD ×3"], rows)


def usrnet(args: Namespace) -> str:
    table: dict[str, list[float]] = {}
    for number in range(1, 13):
        protocol = Protocol.named("usrnet", 3, kernel=read_kernel(args.data / "kernels" / f"usrnet_{number:02d}.npy"))
        methods = {prior: protocol.solver(prior=prior, color="all") for prior in args.prior}
        for row in evaluate(args.data / "Set5", {"bicubic-aligned": "bicubic-aligned", **methods}, protocol=protocol):
            table.setdefault(row.method, []).append(row.psnr)
    return markdown(["Kernel", *range(1, 13)], [[method, *scores] for method, scores in table.items()])


def ensemble(args: Namespace) -> str:
    rows = []
    for prior in args.prior:
        methods = {str(many): EBSRSolver(3, prior=prior, ensemble=many) for many in (False, True)}
        rows.append([prior, *(row.psnr for row in evaluate(args.data / "Set5", methods, scale=3))])
    return markdown(["Set5 ×3", "One solve", "Ensemble"], rows)


def noise(args: Namespace) -> str:
    rows = []
    for prior in args.prior:
        for dataset, scale in (("Set5", 2), ("Set5", 3), ("Set5", 4), ("Set14", 3)):
            cells = []
            for level in (0, 3, 10):
                protocol = Protocol.named("bicubic", scale, noise=level)
                methods = {
                    "estimated": protocol.solver(prior=prior),
                    "given": protocol.solver(prior=prior, noise_std=level / 255),
                }
                estimated, given = evaluate(args.data / dataset, methods, protocol=protocol)
                cells.append(f"{estimated.psnr:.2f} ({estimated.psnr - given.psnr:+.3f})")
            rows.append([prior, f"{dataset} ×{scale}", *cells])
    return markdown(["Prior", "Images", "clean", "σ = 3", "σ = 10"], rows)


def iterations(args: Namespace) -> str:
    rows = []
    for prior in args.prior:
        changes = []
        for dataset, protocol in USUAL_CASES:
            usual = protocol.solver(prior=prior)
            methods = {"usual": usual, "long": protocol.solver(prior=prior, iterations=3 * usual.iterations)}
            short, long = evaluate(args.data / dataset, methods, protocol=protocol)
            changes.append(f"{long.psnr - short.psnr:+.2f}")
        rows.append([prior, *changes])
    return markdown(["Prior", "Table I", "Set5 ×3"], rows)


def backends(args: Namespace) -> str:
    rows = []
    for prior in args.prior:
        gaps = []
        for dataset, protocol in USUAL_CASES:
            methods = {name: protocol.solver(prior=prior, backend=name) for name in ("fused", "torch")}
            fused, plain = evaluate(args.data / dataset, methods, protocol=protocol)
            gaps.append(f"{max(abs(a.psnr - b.psnr) for a, b in zip(fused.images, plain.images, strict=True)):.4f}")
        rows.append([prior, *gaps])
    return markdown(["Prior", "Table I", "Set5 ×3"], rows)


def drawings() -> list[Tensor]:
    """A page of text in several sizes, and a sheet of lines and circles."""
    page, sheet = (Image.new("L", (420, 420), "white") for _ in range(2))
    top, random = 4, np.random.default_rng(0)
    for size in (12, 14, 16, 20, 24, 32, 40, 48, 12, 14, 16, 20):
        ImageDraw.Draw(page).text(
            (6, top), "Pack my box with five dozen liquor jugs", "black", ImageFont.load_default(size)
        )
        top += round(1.5 * size)
    for index in range(30):
        x, y = np.sort(random.integers(0, 420, (2, 2))).tolist()
        pen, box = ImageDraw.Draw(sheet), (x[0], y[0], x[1], y[1])
        if index % 2:
            pen.line(box, "black", 1 + index % 3)
        else:
            pen.ellipse(box, outline="black", width=1 + index % 3)
    return [Picture.from_pil(image).pixels for image in (page, sheet)]


def scales(args: Namespace) -> str:
    photographs = [image[0] for name in ("Set5", "Set14", "paper8") for image in load_folder(args.data / name).values()]
    rows = []
    for label, images in (("27 test images", photographs), ("text, line art", drawings())):
        gains: dict[str, list[str]] = {prior: [] for prior in args.prior}
        for scale in range(2, 9):
            methods = {prior: EBSRSolver(scale, prior=prior) for prior in args.prior}
            base, *others = evaluate(images, {"bicubic": "bicubic", **methods}, scale=scale)
            for row in others:
                gains[row.method].append(
                    f"{min(a.psnr - b.psnr for a, b in zip(row.images, base.images, strict=True)):+.2f}"
                )
        rows += [[f"{prior}: {label}", *cells] for prior, cells in gains.items()]
    return markdown(["Smallest gain over bicubic, dB", *(f"×{scale}" for scale in range(2, 9))], rows)


def deblurring(args: Namespace) -> str:
    kernel, rows = read_kernel(args.data / "kernels" / "levin_2.npy"), []
    images = load_folder(args.data / "paper8")
    for prior in args.prior:
        solver, generator, gains = EBSRSolver(1, kernel, prior=prior), torch.Generator().manual_seed(0), []
        for sharp in images.values():
            blurred = solver.degrade(sharp) + 0.01 * torch.randn(sharp.shape, generator=generator)
            gains.append(float(psnr(solver(blurred), sharp) - psnr(blurred, sharp)))
        rows.append([prior, *gains, fmean(gains)])
    return markdown(["Gain, dB", *images, "mean"], rows)


if __name__ == "__main__":
    sections = (standard, rounding, usrnet, ensemble, noise, iterations, backends, scales, deblurring)
    run_sections(__doc__, {section.__name__: section for section in sections})
