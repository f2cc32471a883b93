"""What both kinds of registration share: pyramids, warping, and the exposure of a frame."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.boundary import extend
from ...operators.resize import resize

COARSEST_SIDE = 14


def smoothed(x: Tensor) -> Tensor:
    """Blur the last two axes with (1, 2, 1) / 4, which removes the frequencies that alias most."""
    x = extend(x, (1, 1), (1, 1), "symmetric")
    x = x[..., 1:-1, :].lerp(x[..., :-2, :].lerp(x[..., 2:, :], 0.5), 0.5)
    return x[..., 1:-1].lerp(x[..., :-2].lerp(x[..., 2:], 0.5), 0.5)


def pyramid(x: Tensor) -> list[Tensor]:
    """Smoothed copies from fine to coarse. Pixel ``i`` of level ``l`` lies at ``2ˡ i``."""
    levels = [smoothed(x)]
    while min(levels[-1].shape[-2:]) >= 2 * COARSEST_SIDE:
        levels.append(smoothed(smoothed(levels[-1])[..., ::2, ::2]))
    return levels


def gradients(x: Tensor) -> Tensor:
    """``(..., 2, h, w)``: the derivatives of ``(..., h, w)`` along x and y."""
    x = extend(x, (1, 1), (1, 1), "replicate")
    return torch.stack([x[..., 1:-1, 2:] - x[..., 1:-1, :-2], x[..., 2:, 1:-1] - x[..., :-2, 1:-1]], -3) / 2


def pixel_grid(rows: Tensor, columns: Tensor) -> Tensor:
    """``(..., 2, h, w)``: the x and y of each pixel, from ``(..., h)`` rows and ``(..., w)`` columns."""
    return torch.stack(torch.broadcast_tensors(columns[..., None, :], rows[..., :, None]), -3)


def grid_of(x: Tensor, stride: int = 1) -> Tensor:
    """`pixel_grid` for the last two axes of ``x``."""
    rows, columns = (torch.arange(0, size, stride, dtype=x.dtype, device=x.device) for size in x.shape[-2:])
    return pixel_grid(rows, columns)


def project(matrices: Tensor, grid: Tensor) -> Tensor:
    """Where ``(..., 3, 3)`` matrices take the points of a `pixel_grid`."""
    # Not a matrix product, which a GPU may round to TF32.
    columns = matrices[..., None, None].unbind(-3)
    moved = columns[0] * grid[..., :1, :, :] + columns[1] * grid[..., 1:, :, :] + columns[2]
    return moved[..., :2, :, :] / moved[..., 2:, :, :].clamp_min(1e-3)


def positions(motion: Tensor, grid: Tensor) -> Tensor:
    """Where the pixels of a `pixel_grid`, for all ``F`` frames or for each, lie in the reference: ``(F, 2, ·, ·)``."""
    if motion.ndim == 3:
        return project(motion, grid)
    index = (grid[..., 1, :, :].long() * motion.shape[3] + grid[..., 0, :, :].long()).flatten(-2)
    steps = motion.flatten(2).gather(2, index.view(-1, 1, index.shape[-1]).expand(len(motion), 2, -1))
    return grid + steps.unflatten(2, grid.shape[-2:])


class Warper:
    """Reads one ``(h, w)`` image at many positions. Enlarging it once makes bilinear reads nearly as exact as cubic."""

    def __init__(self, image: Tensor, zoom: int = 1) -> None:
        """The image has ``zoom`` pixels for each unit of the positions."""
        self.zoom = zoom
        self.size = image.new_tensor(image.shape[::-1])[:, None, None]
        self.enlarged = resize(image, (2 * image.shape[0], 2 * image.shape[1]))

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The values at ``(F, 2, h, w)`` positions, and whether each lies inside the image."""
        positions = self.zoom * positions
        unit = ((2 * positions + 1) / self.size - 1).clamp(-1 + 0.5 / self.size, 1 - 0.5 / self.size)
        values = F.grid_sample(self.enlarged.expand(len(unit), 1, -1, -1), unit.movedim(1, -1), align_corners=False)
        return values[:, 0], ((positions >= 0) & (positions <= self.size - 1)).all(1)


def robust_weights(residual: Tensor, inside: Tensor) -> Tensor:
    """Cauchy weights for ``(F, h, w)`` residuals, on the scale of each frame's median."""
    sizes = residual.abs().where(inside, torch.nan)[:, ::2, ::2].flatten(1)
    scale = 3.5 * sizes.nanquantile(0.5, 1, interpolation="lower").nan_to_num(0).clamp_min(0.3)[:, None, None]
    return inside / (1 + (residual / scale).square())


def exposure(frames: Tensor, warped: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gain and offset that take each frame to the warped reference, and their correlation, as ``(F, 1, 1)``."""
    weights = weights / weights.sum((1, 2), keepdim=True).clamp_min(1e-6)

    def mean(x: Tensor) -> Tensor:
        return (weights * x).sum((1, 2), keepdim=True)

    means = mean(frames), mean(warped)
    first, second = frames - means[0], warped - means[1]
    # The added level keeps the gain of a flat frame at 1.
    spreads = (mean(first.square()) + 1).sqrt(), (mean(second.square()) + 1).sqrt()
    gain = (spreads[1] / spreads[0]).clamp(1 / 8, 8)
    return gain, means[1] - gain * means[0], (mean(first * second) + 1) / (spreads[0] * spreads[1])
