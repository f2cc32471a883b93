"""Running an outside network in tiles, but only when it must be: tiles change its scores a little."""

import warnings

import torch
from torch import Tensor, nn

from ...guides.network import TILE
from ...guides.tiles import OVERLAP, in_tiles

# The largest input that is run whole. It covers the usual benchmarks, up to DIV2K at ×2.
WHOLE_PIXELS = 1024 * 1024


class Tiled(nn.Module):
    """A network that gets its input in tiles if that is very large, or if its device runs out of memory.

    ``tile`` is as for the solver: a side in output pixels, 0 for none, or None for that rule.
    """

    def __init__(self, network: nn.Module, scale: int, tile: int | None) -> None:
        super().__init__()
        self.network, self.scale, self.tile = network, scale, tile

    def forward(self, small: Tensor) -> Tensor:
        if self.tile is not None:
            return in_tiles(self.network, small, self.scale, -(-self.tile // self.scale))
        side = TILE if small.shape[2:].numel() > WHOLE_PIXELS else 0
        while True:
            try:
                result = in_tiles(self.network, small, self.scale, side)
            except torch.OutOfMemoryError:
                side = min(side or 2 * TILE, max(small.shape[2:])) // 2
                if side < OVERLAP:
                    raise MemoryError("the network does not fit in memory, even in small tiles") from None
                continue
            if side:
                message = f"a network got tiles of {side * self.scale} pixels, which may change its scores a little"
                warnings.warn(f"{message}. --tile chooses their size, and 0 allows none", stacklevel=1)
            return result
