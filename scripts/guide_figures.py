"""Draws the pictures of docs/photographs.md."""

from importlib.resources import files
from pathlib import Path

import torch
from torch import Tensor

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.files import read_picture

OUTPUT = Path(__file__).parent.parent / "docs" / "images"


def save(name: str, panels: dict[str, Tensor]) -> None:
    crops = {label: image[:, 55:145, 70:160] for label, image in panels.items()}
    side_by_side(crops, zoom=3).save(OUTPUT / f"{name}.png", optimize=True)


def main() -> None:
    sharp = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels / 255
    generator = torch.Generator().manual_seed(0)

    def solve(small: Tensor, sigma: float = 1.2, align: str = "center", noise_std: float | None = None) -> Tensor:
        return EBSRSolver(2, f"gaussian:{sigma}", align=align, prior="adaptive", color="all")(
            small, noise_std=noise_std
        )

    small = EBSRSolver(2, "gaussian:1.2").degrade(sharp)
    widths = {"gaussian:0.6, too narrow": 0.6, "gaussian:1.2, right": 1.2, "gaussian:1.8, too wide": 1.8}
    save("kernel", {label: solve(small, sigma) for label, sigma in widths.items()})
    errors = {
        f"error x 4 with {align}": 0.5 + 4 * (solve(small, align=align) - sharp) for align in ("center", "corner")
    }
    save("align", {"original": sharp, **errors})
    noisy = small + 6 / 255 * torch.randn(small.shape, generator=generator)
    levels = {"told 2, too low": 2 / 255, "estimated (true: 6)": None, "told 20, too high": 20 / 255}
    save("noise_level", {label: solve(noisy, noise_std=level) for label, level in levels.items()})


if __name__ == "__main__":
    main()
