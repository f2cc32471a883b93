"""What the kernel network is shown of an image: its steepest edges in each direction, and its spectrum.

Mirroring and transposing take the directions of the gradient into four *sectors* of 45°. Sector ``s`` becomes sector 0
by a mirror if ``s & 1``, and a transposition if ``s & 2``. The same change takes any sector ``t`` to ``t ^ s``.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

SECTORS = 4
# The side of the window around an edge, and that of the waves which measure its spectrum.
WINDOW, WAVE = 13, 9
# Each square of this side offers its steepest pixel as an edge. So many are kept for each half of a sector.
CELL, EDGES = 3, 20
# An image whose values span less than this, of 255, is stretched to it.
LEAST_SPAN = 100.0
# On the 0–255 scale. It keeps the logarithm of a flat window finite.
LEAST_ENERGY = 0.02

# In cycles for each WAVE pixels. Of two opposite frequencies, one is listed.
CYCLES = [
    (down, across)
    for down in range(WAVE // 2 + 1)
    for across in range(-(WAVE // 2), WAVE // 2 + 1)
    if (down, across) > (0, 0) and np.hypot(down, across) < 0.575 * WAVE
]
EDGE_FEATURES, SPECTRUM_FEATURES = 3 * len(CYCLES) + WINDOW**2 + 2, 2 * len(CYCLES) + 2


class Features(NamedTuple):
    """Of ``N`` images."""

    #: ``(N, SECTORS, 2, EDGES, EDGE_FEATURES)``, each turned into sector 0. The half nearer to an axis is first.
    edges: Tensor
    #: ``(N, SECTORS, 2, EDGES)``: true where the image had too few edges in that direction.
    missing: Tensor
    #: ``(N, SECTORS, SPECTRUM_FEATURES)``: of the whole image, as it is once that sector has been turned into sector 0.
    spectrum: Tensor


def _waves() -> Tensor:
    """``(2 F, WAVE²)``: tapered, zero-mean cosines, then sines, which a blurred photograph excites about equally."""
    cycles, pixels = np.array(CYCLES), np.indices((WAVE, WAVE)).reshape(2, -1) - WAVE // 2
    taper = np.cos(np.pi * pixels / WAVE).prod(0)
    waves = np.exp(2j * np.pi / WAVE * cycles @ pixels)
    waves = taper * (waves - (waves @ taper)[:, None] / taper.sum()) / np.linalg.norm(taper)
    waves *= np.minimum(2 * np.hypot(*cycles.T) / WAVE, 1)[:, None] ** 2
    return torch.tensor(np.concatenate([waves.real, waves.imag]), dtype=torch.float32, device="cpu")


WAVES = _waves()


@cache
def _turned_cycles() -> list[list[int]]:
    """For each sector, where its change takes each of the frequencies."""
    index = {(sign * down, sign * across): at for at, (down, across) in enumerate(CYCLES) for sign in (1, -1)}
    changes = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]])
    return [[index[down, across] for down, across in turned] for turned in CYCLES @ changes]


def _energies(responses: Tensor) -> Tensor:
    cosines, sines = responses.square().chunk(2, -1)
    return cosines + sines + LEAST_ENERGY


def _shape_and_level(logarithms: Tensor) -> Tensor:
    """Log energies less their mean, and then that mean, which varies far more."""
    level = logarithms.mean(-1, keepdim=True)
    return torch.cat([logarithms - level, 0.5 * level], -1)


def window_energies(tiles: Tensor) -> Tensor:
    """``(N, windows, F)``: the energy at each of `CYCLES`, all over the tiles ``(N, T, h, w)``."""
    windows = tiles.unfold(2, WAVE, CELL).unfold(3, WAVE, CELL).reshape(len(tiles), -1, WAVE**2)
    return _energies(F.linear(windows, WAVES))


def _spectrum(tiles: Tensor) -> Tensor:
    energies = window_energies(tiles)
    turned = torch.tensor(_turned_cycles(), device=tiles.device)
    # The mean of the logarithm follows the quiet windows, and so the noise. The other follows the strong edges.
    means = energies.log().mean(1), energies.mean(1).log()
    return torch.cat([_shape_and_level(part[:, turned]) for part in means], 2)


def _candidates(tiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The steepest pixel of each cell, as its index in the flattened tiles, and Sobel's gradient there."""
    radius, (count, height, width) = WINDOW // 2, tiles.shape[1:]
    inner = F.pad(tiles, (1 - radius,) * 4)
    down, across = inner[..., 2:, :] - inner[..., :-2, :], inner[..., 2:] - inner[..., :-2]
    down = down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:]
    across = across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :]
    _, steepest = F.max_pool2d(down**2 + across**2, CELL, ceil_mode=True, return_indices=True)
    indices = torch.arange(count * height * width, device=tiles.device).view(count, height, width)
    indices, down, across = (
        part.expand_as(down).flatten(2).gather(2, steepest.flatten(2)).flatten(1)
        for part in (F.pad(indices, (-radius,) * 4), down, across)
    )
    return indices, down, across


def edge_windows(tiles: Tensor) -> tuple[Tensor, Tensor]:
    """The windows around the steepest edges of each half sector, and which of them are missing.

    Each is mirrored and transposed until its brightness rises to the right, and less steeply downwards.
    """
    centres, down, across = _candidates(tiles)
    steepness, transposed = down**2 + across**2, down.abs() > across.abs()
    diagonal = (down * across).abs() > 8**-0.5 * steepness
    half_sector = 4 * transposed + 2 * ((down < 0) ^ (across < 0)) + diagonal
    sorted_out = steepness[:, None] * (half_sector[:, None] == torch.arange(2 * SECTORS, device=tiles.device)[:, None])
    kept, chosen = sorted_out.topk(min(EDGES, steepness.shape[1]), sorted=False)

    step_down, step_across = torch.where(down < 0, -1, 1) * tiles.shape[-1], torch.where(across < 0, -1, 1)
    centres, row, column = (
        part.gather(1, chosen.flatten(1))[..., None, None]
        for part in (centres, step_across.where(transposed, step_down), step_down.where(transposed, step_across))
    )
    offsets = torch.arange(WINDOW, device=tiles.device) - WINDOW // 2
    windows = tiles.flatten(1).gather(1, (centres + row * offsets[:, None] + column * offsets).flatten(1))
    return windows.view(len(tiles), SECTORS, 2, -1, WINDOW, WINDOW), (kept == 0).unflatten(1, (SECTORS, 2))


def _described(windows: Tensor) -> Tensor:
    """Each window's responses and pixels, divided by their contrast so that shape stands apart from height."""
    responses = F.linear(F.pad(windows, ((WAVE - WINDOW) // 2,) * 4).flatten(-2), WAVES)
    energies = _energies(responses)
    pixels = (windows - windows.mean((-2, -1), keepdim=True)).flatten(-2)
    contrast = (pixels.square().mean(-1, keepdim=True) + 1).sqrt()
    shapes = responses * energies.mean(-1, keepdim=True).rsqrt()
    return torch.cat([shapes, 0.6 * _shape_and_level(energies.log()), pixels / (2 * contrast), contrast.log() - 3], -1)


def read_features(tiles: Tensor) -> Features:
    """From float32 tiles ``(N, T, h, w)`` of ``N`` grey images, on the CPU and on the 0–255 scale."""
    low, high = tiles.amin((1, 2, 3), keepdim=True), tiles.amax((1, 2, 3), keepdim=True)
    tiles = (tiles - low) * (LEAST_SPAN / (high - low).clamp(1e-3, LEAST_SPAN))
    windows, missing = edge_windows(tiles)
    return Features(_described(windows), missing, _spectrum(tiles))
