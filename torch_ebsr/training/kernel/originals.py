"""Random originals for the kernel network, varied so that their look says little about the kernel."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...operators.boundary import extend
from ...operators.kernels import Array
from ..degradations import add_stripes, random_patches

# Turning and stretching give textures in all directions. Each axis is scaled by a factor within this logarithm.
WARPED_SHARE, STRETCH = 0.5, 0.25
SOFT_SHARE, SHALLOW_SHARE = 0.28, 0.15
# Grain comes after an original's own blur, so it stays sharp.
GRAINY_SHARE = 0.4
NEGATIVE_SHARE = 0.25
# A network that has met no fine stripes takes them for the mark of a slanted blur.
STRIPED_SHARE, MOST_STRIPED_REGIONS = 0.25, 4


def random_turn(random: Generator) -> Array:
    """The matrix of a rotation in the plane."""
    angle = random.uniform(0, 2 * np.pi)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _patch(image: Tensor, side: int, random: Generator) -> Tensor:
    """``(1, side, side)`` from an image, which is continued by mirror images where it is too small."""
    if random.random() < WARPED_SHARE:
        extent = side / np.array(image.shape[::-1])
        stretch = np.exp(random.uniform(-STRETCH, STRETCH, 2))
        matrix = extent[:, None] * (random_turn(random) * stretch @ random_turn(random))
        middle = random.uniform(-1, 1, 2) * np.maximum(1 - extent, 0)
        grid = F.affine_grid(torch.tensor(np.c_[matrix, middle]).to(image)[None], [1, 1, side, side], False)
        image = F.grid_sample(image[None, None], grid, "bicubic", "reflection", False)[0, 0]
    elif min(image.shape) < side:
        rows, columns = (max(side - size, 0) for size in image.shape)
        image = extend(image, (rows, rows), (columns, columns), "symmetric")
    return random_patches([image], 1, side, random)[0]


def random_region(side: int, share: float, random: Generator) -> Tensor:
    """``(side, side)``: a smooth mask that covers about that share."""
    depth = torch.tensor(random.standard_normal((1, 1, 4, 4)), dtype=torch.float32)
    depth = F.interpolate(depth - depth.quantile(1 - share), (side, side), mode="bilinear")
    return (4 * depth[0, 0]).clamp(0, 1)


def softened(patch: Tensor, random: Generator) -> Tensor:
    """``(H, H)`` as a softer lens would have taken it, or with much of it out of focus, or as it is."""
    soft, shallow = random.random() < SOFT_SHARE, random.random() < SHALLOW_SHARE
    if not (soft or shallow):
        return patch
    exponent = -2 * np.pi**2 * (torch.fft.fftfreq(len(patch))[:, None] ** 2 + torch.fft.rfftfreq(len(patch)) ** 2)
    spectrum = torch.fft.rfft2(patch)
    if soft:
        sigma = random.uniform(0.3, 0.75)
        # Cameras and editors sharpen, which restores the middle frequencies but not the highest.
        sharpening = random.uniform(0, 1.2) * (random.random() < 0.5)
        lens = (exponent * sigma**2 * (1 + sharpening)).exp()
        spectrum = spectrum * (lens * (1 + sharpening * (1 - lens)))
        patch = torch.fft.irfft2(spectrum, patch.shape)
    if shallow:
        background = torch.fft.irfft2(spectrum * (exponent * random.uniform(1.5, 6) ** 2).clamp_min(-30).exp())
        patch = patch.lerp(background, random_region(len(patch), random.uniform(0.4, 0.8), random))
    return patch


def random_original(image: Tensor, side: int, random: Generator) -> Tensor:
    """``(side, side)`` from a grey image, under another tone curve, and perhaps striped, softer or grainy."""
    patch = _patch(image, side, random).clamp_min(0) / 255
    patch = (255 * random.uniform(0.65, 1.1) * (patch + 0.02) ** np.exp(random.uniform(-0.4, 0.4))).clamp_max(255)
    if random.random() < NEGATIVE_SHARE:
        patch = 255 - patch
    if random.random() < STRIPED_SHARE:
        stripes = [add_stripes(patch, random) - patch for _ in range(random.integers(MOST_STRIPED_REGIONS) + 1)]
        for pattern in stripes:
            patch = patch + random.uniform(1, 2) * random_region(side, random.uniform(0.15, 0.6), random) * pattern
    patch = softened(patch[0].clamp(0, 255), random)
    if random.random() < GRAINY_SHARE:
        grain = torch.from_numpy(random.standard_normal(patch.shape, dtype=np.float32))
        patch = patch + np.exp(random.uniform(np.log(0.4), np.log(4))) * grain
    return patch
