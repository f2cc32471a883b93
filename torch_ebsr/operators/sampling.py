"""``P``, which reads an image at any positions by cubic interpolation."""

from functools import cached_property

import torch
from torch import Tensor

SUPPORT = 4
# Keys' cubic with a = -0.5: the weights of four neighbours as polynomials in the distance from the second.
_POLYNOMIALS = ((0.0, 1.0, 0.0, 0.0), (-0.5, 0.0, 0.5, 0.0), (1.0, -2.5, 2.0, -0.5), (-0.5, 1.5, -1.5, 0.5))


def _axis(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The first of four pixels inside the axis, and their weights. Pixels beyond its ends repeat the last one."""
    position = position.clamp(0, size - 1)
    before = position.floor()
    distance = position - before
    weights = torch.stack([torch.ones_like(distance), distance, distance**2, distance**3], -1)
    weights = weights @ position.new_tensor(_POLYNOMIALS)
    pixels = before.long()[..., None] + torch.arange(-1, SUPPORT - 1, device=position.device)
    first = pixels[..., :1].clamp(0, size - SUPPORT)
    return first[..., 0], torch.zeros_like(weights).scatter_add_(-1, pixels.clamp(0, size - 1) - first, weights)


class Sampling:
    """``(N, R, H, W) -> (N, R, h, w)``, at ``(N, h, w)`` rows and columns of a grid that is at least 4×4."""

    def __init__(self, rows: Tensor, columns: Tensor, size: tuple[int, int]) -> None:
        self.size, self.shape = size, rows.shape[1:]
        firsts, weights = zip(_axis(rows.flatten(1), size[0]), _axis(columns.flatten(1), size[1]), strict=True)
        #: ``(N, samples, 2)``: the first row and column that each sample reads.
        self.corners = torch.stack(firsts, -1)
        #: ``(N, samples, 2, 4)``: the weights of its rows and of its columns.
        self.weights = torch.stack(weights, -2)

    @cached_property
    def _taps(self) -> tuple[Tensor, Tensor]:
        """The flat index and the weight of each sample's 16 pixels."""
        steps = torch.arange(SUPPORT, device=self.corners.device)
        first = self.corners[..., :1] * self.size[1] + self.corners[..., 1:]
        weights = self.weights[..., 0, :, None] * self.weights[..., 1, None, :]
        index = first + (steps[:, None] * self.size[1] + steps).flatten()
        return index.flatten(1)[:, None], weights.flatten(2)[:, None]

    def __call__(self, x: Tensor) -> Tensor:
        index, weights = self._taps
        read = x.flatten(2).gather(2, index.expand(-1, x.shape[1], -1)).unflatten(2, (-1, SUPPORT**2))
        return (read * weights).sum(-1).unflatten(2, self.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        index, weights = self._taps
        spread = (y.flatten(2)[..., None] * weights).flatten(2)
        x = y.new_zeros(*y.shape[:2], self.size[0] * self.size[1])
        return x.scatter_add_(2, index.expand_as(spread), spread).unflatten(2, self.size)
