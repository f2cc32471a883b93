"""What the photo network is shown of the noise, in small patches from all over a crop, and what it is to read."""

from functools import cache

import numpy as np
import scipy  # It loads its slow submodules on first use.
import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.color import COLOR_SPACES

SIDE, PER_AXIS = 16, 9
# The borders of the bands of frequency, in cycles per pixel.
BANDS = (0.02, 0.07, 0.11, 0.16, 0.22, 0.29, 0.36, 0.44, 0.54, 0.75)
# On the 0–255 scale. It is below what rounding leaves, and keeps the logarithm of a flat patch finite.
FLAT_POWER = 0.01
PATCH_FEATURES = 2 * (len(BANDS) - 1) + 15
# In cycles per pixel, for luma and for chroma. The solver does best when it is told the noise's power in these bands.
MATCHED_BANDS = ((0.05, 0.16), (0.03, 0.12))


def orthogonal_planes(images: Tensor) -> Tensor:
    """``(..., 3, h, w)`` luma and chroma of RGB. Any other channels give their mean, and no chroma."""
    if images.shape[-3] == 3:
        return COLOR_SPACES["all"].split(images)
    return F.pad(images.mean(-3, keepdim=True), (0, 0, 0, 0, 0, 2))


def spread_patches(image: Tensor) -> Tensor:
    """``(P, C, SIDE, SIDE)``, evenly spread over ``(C, h, w)``. They overlap where the image is small."""
    for dim in (2, 1):
        starts = torch.linspace(0, image.shape[dim] - SIDE, PER_AXIS, device=image.device).round().long()
        image = image.index_select(dim, (starts[:, None] + torch.arange(SIDE, device=image.device)).flatten())
    return image.view(-1, PER_AXIS, SIDE, PER_AXIS, SIDE).permute(1, 3, 0, 2, 4).flatten(0, 1)


@cache
def _transform() -> tuple[Tensor, Tensor]:
    """The DCT's matrix, and the ``(SIDE², bands)`` weights that average its coefficients over each band."""
    radii = np.hypot(*np.indices((SIDE, SIDE))).reshape(-1, 1) / (2 * SIDE)
    inside = (radii >= BANDS[:-1]) & (radii < BANDS[1:])
    parts = scipy.fft.dct(np.eye(SIDE), axis=0, norm="ortho"), inside / inside.sum(0)
    with torch.inference_mode(False):
        matrix, weights = (torch.tensor(part, dtype=torch.float32, device="cpu") for part in parts)
    return matrix, weights


def _texture(luma: Tensor) -> list[Tensor]:
    """How unlike noise the differences are at two distances: how peaked, how directed and how lopsided."""
    features = []
    for plane in (luma, F.avg_pool2d(luma, 2)):
        down, across = plane.diff(dim=1), plane.diff(dim=2)
        down, across = down[..., 1:] + down[..., :-1], across[:, 1:] + across[:, :-1]
        down, across = (part - part.mean((1, 2), keepdim=True) for part in (down, across))
        squares = down.square() + across.square() + FLAT_POWER
        energy = squares.mean((1, 2))
        directed = (down.square() - across.square()).mean((1, 2)).hypot(2 * (down * across).mean((1, 2)))
        bend = plane[:, 1:-1, 1:-1] - F.avg_pool2d(plane, 3, 1)
        skew = (bend * bend.square()).mean((1, 2)) / (bend.square().mean((1, 2)) + FLAT_POWER) ** 1.5
        peaked = (energy.log() - squares.log().mean((1, 2))).sqrt()
        features += [2 * peaked - 2, 3 * directed / energy - 1, skew.asinh()]
    return features


def describe_patches(patches: Tensor) -> Tensor:
    """``(P, PATCH_FEATURES)`` from float32 patches on the CPU and on the 0–255 scale."""
    planes, (matrix, weights) = orthogonal_planes(patches), _transform()
    spectra = (matrix @ planes @ matrix.T).flatten(2)
    power = spectra.square() @ weights + FLAT_POWER
    luma, chroma = power[:, 0], power[:, 1:].mean(1)
    # A scene's colour follows its brightness, and a sensor's noise does not.
    shared = ((spectra[:, :1] * spectra[:, 1:]) @ weights).square().mean(1) / (luma * chroma)
    means = planes.mean((2, 3)) / 255
    others = [
        4 * means[:, 0] - 2,
        (means[:, 0].clamp_min(0) + 0.02).log() + 1,
        8 * means[:, 1:].norm(dim=1),
        2 * (patches < 0.5).float().mean((1, 2, 3)),
        2 * (patches > 254.5).float().mean((1, 2, 3)),
        (power[:, 1, 1:4] / power[:, 2, 1:4]).log().mean(1),
        *_texture(planes[:, 0]),
    ]
    parts = [0.4 * luma.log() - 1, 0.4 * chroma.log(), 3 * shared[:, 1:6:2].sqrt() - 1, torch.stack(others, 1)]
    return torch.cat(parts, 1).nan_to_num()


def matched_levels(noise: Tensor) -> Tensor:
    """The deviations of white luma and chroma with the power that ``(C, h, h)`` has in the `MATCHED_BANDS`."""
    side = noise.shape[-1]
    power = torch.view_as_real(torch.fft.rfft2(orthogonal_planes(noise), norm="ortho")).square().sum(-1)
    radii = torch.fft.fftfreq(side, device=noise.device)[:, None].hypot(torch.fft.rfftfreq(side, device=noise.device))
    luma, chroma = ((radii >= low) & (radii < high) for low, high in MATCHED_BANDS)
    return torch.stack([power[0, luma].mean(), power[1:, chroma].mean()]).sqrt()
