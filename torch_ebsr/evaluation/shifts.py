"""Aligning a result with its original. Blind deblurring cannot know the position, so its scores allow for a shift."""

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
    return torch.stack([_best_shifted(image, target) for image, target in pairs]).view(targets.shape), targets


def _sliding_sums(planes: Tensor, window: Tensor) -> Tensor:
    """The inner product of ``(C, h, w)`` with each part of ``(..., C, H, W)`` that has its size."""
    size = planes.shape[-2:]
    sums = torch.fft.irfft2((torch.fft.rfft2(planes) * torch.fft.rfft2(window, size).conj()).sum(-3), size)
    return sums[..., : size[0] - window.shape[-2] + 1, : size[1] - window.shape[-1] + 1]


def _best_shifted(image: Tensor, target: Tensor) -> Tensor:
    """A shifted image is a mix of four whole shifts, so its error follows from their inner products."""
    corners = torch.stack([image[:, :-1, :-1], image[:, :-1, 1:], image[:, 1:, :-1], image[:, 1:, 1:]])
    fractions = torch.linspace(0, 1, STEPS_PER_PIXEL + 1, dtype=image.dtype, device=image.device)
    along = torch.stack([1 - fractions, fractions], 1)
    mixes = torch.kron(along, along)
    products = _sliding_sums(corners[:, None] * corners, torch.ones_like(target))
    errors = torch.einsum("ma,mb,abyx->myx", mixes, mixes, products)
    errors -= 2 * torch.einsum("ma,ayx->myx", mixes, _sliding_sums(corners, target))
    mix, top, left = map(int, torch.unravel_index(errors.argmin(), errors.shape))
    height, width = target.shape[-2:]
    return torch.tensordot(mixes[mix], corners[..., top : top + height, left : left + width], 1)
