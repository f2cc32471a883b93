"""Draws the picture of docs/scientific-images.md. Needs scikit-image."""

from pathlib import Path

import torch
from skimage.data import cell

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.evaluation.running.methods import nearest
from torch_ebsr.files import Picture
from torch_ebsr.files.upscaling import upscale_picture

MISSING_COLOUR = torch.tensor([0.9, 0.2, 0.2]).view(3, 1, 1)


def main() -> None:
    torch.manual_seed(0)
    solver = EBSRSolver(3, "gaussian:1.5", prior="adaptive")
    small = solver.degrade(torch.from_numpy(cell()[None, 275:470, 330:525]) / 255)
    small += 0.01 * torch.randn_like(small)
    small[torch.rand_like(small) < 0.02] = small[:, 13:19, 17:23] = torch.nan
    std = solver.posterior_std(small, mask=small.isfinite())
    panels = {
        "Input, missing in red": nearest(small, 3),
        "Result": upscale_picture(solver, Picture(small)).pixels,
        "With --fill-missing": upscale_picture(solver, Picture(small), fill_missing=True).pixels,
        "Standard deviation": std / std.max(),
    }
    sheet = side_by_side({label: image.where(image.isfinite(), MISSING_COLOUR) for label, image in panels.items()})
    sheet.save(Path(__file__).parent.parent / "docs" / "images" / "scientific.png", optimize=True)


if __name__ == "__main__":
    main()
