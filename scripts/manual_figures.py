"""Draws the pictures of the pages on Python, training, integrations and uncertainty."""

from importlib.resources import files
from pathlib import Path

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.utils import draw_bounding_boxes, draw_keypoints

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation.reports.panels import side_by_side
from torch_ebsr.evaluation.running.methods import nearest
from torch_ebsr.files import read_picture
from torch_ebsr.transforms import SuperResolve

OUTPUT = Path(__file__).parent.parent / "docs" / "images"
# The error, as a share of white, that is drawn as white.
LARGEST_ERROR = 0.1


def save(name: str, panels: dict[str, Tensor], top: int = 54, left: int = 66) -> None:
    crops = {label: image[:, top : top + 96, left : left + 96] for label, image in panels.items()}
    side_by_side(crops, zoom=2).save(OUTPUT / f"{name}.png", optimize=True)


def annotations(small: Tensor) -> None:
    """A box and two key points follow the image through `SuperResolve`."""
    box = tv_tensors.BoundingBoxes([[24.0, 19.0, 53.0, 50.0]], format="XYXY", canvas_size=small.shape[1:])
    eyes = tv_tensors.KeyPoints([[[32.0, 27.0], [46.0, 27.5]]], canvas_size=small.shape[1:])
    given = (tv_tensors.Image((255 * small.clamp(0, 1)).byte()), box, eyes)
    panels = {}
    for label, (image, boxes, points) in {"input": given, "SuperResolve(2.5)": SuperResolve(2.5)(*given)}.items():
        boxed = draw_bounding_boxes(image, boxes, colors="yellow")
        panels[label] = draw_keypoints(boxed, points, colors="cyan", radius=1) / 255
    side_by_side(panels).save(OUTPUT / "transforms.png", optimize=True)


def main() -> None:
    sharp = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels / 255
    solver = EBSRSolver(3)
    small = solver.degrade(sharp)
    results = {prior: EBSRSolver(3, prior=prior)(small) for prior in ("foe", "adaptive", "adaptive2")}
    save("priors", {**results, "original": sharp}, top=144, left=24)
    save(
        "python",
        {"lr": nearest(small, 3), "bicubic": solver.interpolate(small), "sr": results["adaptive2"], "hr": sharp},
    )
    errors = {"posterior_std": solver.posterior_std(small), "true error": results["foe"] - sharp}
    maps = {label: error.square().mean(0, keepdim=True).sqrt() / LARGEST_ERROR for label, error in errors.items()}
    draw = solver.sample(small, generator=torch.Generator().manual_seed(0))[0]
    save("uncertainty", {"result": results["foe"], "one sample": draw, **maps})
    annotations(small)


if __name__ == "__main__":
    main()
