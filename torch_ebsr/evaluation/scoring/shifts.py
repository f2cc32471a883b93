"""Aligning a result with its original. Blind deblurring cannot know the position, so its scores allow for a shift."""

from itertools import pairwise

import torch
from torch import Tensor

from .metrics import compared

# Levin et al. (2009) try shifts in quarters of a pixel.
STEPS_PER_PIXEL = 4


def aligned(
    images: Tensor, references: Tensor, reach: int, *, color: str, border: int, levels: int | None
) -> tuple[Tensor, Tensor]:
    """What is scored of both ``(..., C, H, W)``, each image at its best bilinear shift within ``±reach`` pixels."""
    if not 0 < reach <= border:
        raise ValueError(f"a border of {border} cannot hold shifts of {reach}")
    targets = compared((images, references), 1.0, color, border, levels, least=1)[1]
    wider = compared((images, references), 1.0, color, border - reach, levels, least=1)[0]
    pairs = zip(wider.reshape(-1, *wider.shape[-3:]), targets.reshape(-1, *targets.shape[-3:]), strict=True)
    return torch.stack([_best_shifted(image, target, reach) for image, target in pairs]).view(targets.shape), targets


def _best_shifted(image: Tensor, target: Tensor, reach: int) -> Tensor:
    """A shifted image is a mix of four whole shifts, so its error follows from their inner products."""
    height, width = target.shape[-2:]
    starts = range(2 * reach + 1)

    def residuals(top: int) -> Tensor:
        return torch.stack([image[:, top : top + height, left : left + width] - target for left in starts]).flatten(1)

    # Each row of `mix` weighs the whole shifts along one axis.
    trials = torch.arange(2 * reach * STEPS_PER_PIXEL + 1, dtype=torch.float64) / STEPS_PER_PIXEL
    mix = (1 - (trials[:, None] - torch.arange(len(starts))).abs()).clamp(min=0)
    weights = torch.kron(mix[: STEPS_PER_PIXEL + 1, :2].contiguous(), mix)
    least, best = torch.inf, target
    for neighbours in pairwise(map(residuals, starts)):
        pair = torch.cat(neighbours)
        error, index = ((weights @ (pair @ pair.T)) * weights).sum(1).min(0)
        if error < least:
            least, best = float(error), target + (weights[index] @ pair).view(target.shape)
    return best
