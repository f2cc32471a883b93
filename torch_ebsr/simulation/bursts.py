"""Simulated bursts. They share no code with the solver's operator, so a fault in it cannot cancel out."""

import math

import numpy as np
import torch
from torch import Tensor

from ..operators.boundary import extend

MAX_TURN_DEGREES = 1.0
# In input pixels, along each axis.
MAX_SHIFT = 1.5


def random_motion(frames: int, size: tuple[int, int], random: np.random.Generator) -> Tensor:
    """``(F, 3, 3)``: a turn about the middle and a shift, for each frame of ``size`` but frame ``F // 2``.

    Each matrix maps a frame's ``(x, y, 1)`` to the reference frame's, in input pixels from the first pixel's centre.
    """
    draws = random.uniform(-1, 1, (frames, 3))
    draws[frames // 2] = 0
    angle, middle = np.radians(MAX_TURN_DEGREES * draws[:, 0]), (np.array(size[::-1]) - 1) / 2
    motion = np.tile(np.eye(3), (frames, 1, 1))
    motion[:, :2, :2] = np.moveaxis(np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]), -1, 0)
    motion[:, :2, 2] = middle - motion[:, :2, :2] @ middle + MAX_SHIFT * draws[:, 1:]
    return torch.from_numpy(motion)


def photograph(scene: Tensor, motion: Tensor, scale: int, sigma: float) -> Tensor:
    """The frames ``(N, F, C, h, w)`` of a scene ``(N, C, scale·h, scale·w)`` that is mirrored at its edges.

    Each pixel is the mean of the scene under a Gaussian of ``sigma`` scene pixels, centred where the motion puts it.
    Nothing is interpolated.
    """
    height, width = (size // scale for size in scene.shape[-2:])
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    grid = torch.stack([columns, rows, torch.ones_like(rows)]).double()
    places = scale * torch.einsum("fij,jhw->fihw", motion[:, :2].double(), grid) + (scale - 1) / 2
    reach = math.ceil(4 * sigma)
    offsets = torch.arange(-reach, reach + 2)
    margin = reach + 2 + math.ceil(float((places - scale * grid[:2]).abs().max()))
    strips = extend(scene, (margin, margin), (margin, margin), "symmetric").unfold(-1, len(offsets), 1)
    frames = []
    for place in places:
        corner = place.floor().long()
        across, down = (-0.5 * ((offsets - (place - corner)[..., None]) / sigma) ** 2).softmax(-1).to(scene)
        left, top = corner + margin - reach
        frames.append(sum(down[..., k] * (strips[:, :, top + k, left] * across).sum(-1) for k in range(len(offsets))))
    return torch.stack(frames, 1)  # type: ignore[arg-type]
