"""Layers that treat all flips and turns alike, and so store only an eighth of their weights."""

import math
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..operators.symmetry import Action, Ties
from ..utils.devices import constant
from ..utils.tensors import is_ordinary

# For each module, a copy of its free weights and the layers that were assembled from them, for at most so many amounts.
_KEPT: "WeakKeyDictionary[nn.Module, tuple[bytearray, dict[tuple[Any, ...], Tensor]]]" = WeakKeyDictionary()
MOST_KEPT = 6


class TiedLayers(nn.Module):
    """``count`` layers of one shape, each with a basic set of weights and ``variations`` that can be added to it.

    ``axes`` says how the outputs turn, how the inputs do, and, for a convolution, how the taps do.
    """

    places: Tensor
    factors: Tensor

    def __init__(self, axes: Sequence[Action], variations: int, count: int = 1) -> None:
        super().__init__()
        ties = Ties.of(*axes)
        leaders, places = ties.leaders.unique(return_inverse=True)
        self.shape = tuple(action.shape[1] for action in axes)
        self.register_buffer("places", places, persistent=False)
        # With these factors `spread` keeps lengths, and `gathered` is both its adjoint and its inverse.
        self.register_buffer("factors", ties.signs / ties.counts.float().sqrt(), persistent=False)
        self.free = nn.Parameter(torch.zeros(1 + variations, count, len(leaders)))
        bound = math.sqrt(len(places) / len(leaders) / math.prod(self.shape[1:]))
        nn.init.uniform_(self.free[0], -bound, bound)

    def spread(self, free: Tensor) -> Tensor:
        """``(..., free weights)`` as whole layers, ``(..., *shape)``."""
        return (free.index_select(-1, self.places) * self.factors).unflatten(-1, self.shape)

    def gathered(self, layers: Tensor) -> Tensor:
        """The free weights that `spread` takes nearest to ``layers``."""
        flat = layers.flatten(-len(self.shape)) * self.factors
        return flat.new_zeros(*flat.shape[:-1], self.free.shape[-1]).index_add_(-1, self.places, flat)

    def forward(self, amounts: Sequence[float]) -> Tensor:
        """``(count, *shape)``: the layers' weights, with these amounts of the variations."""
        if len(amounts) != len(self.free) - 1:
            raise ValueError(f"the layers have {len(self.free) - 1} variations, got {len(amounts)} amounts")
        if (self.free.requires_grad and torch.is_grad_enabled()) or not is_ordinary(self.free):
            return self._assembled(amounts)
        # The values are compared, because a change through ``.data`` leaves no other trace.
        known, layers = _KEPT.get(self, (bytearray(), {}))
        if known != (current := self.free.detach().flatten().view(torch.uint8).numpy().data):
            _KEPT[self] = bytearray(current), (layers := {})
        if (kept := layers.get(key := (self.free.dtype, *amounts))) is None:
            if len(layers) >= MOST_KEPT:
                layers.clear()
            with torch.inference_mode(False), torch.no_grad():
                layers[key] = kept = self._assembled(amounts).clone()
            vars(kept)["derived"] = {}
        return kept

    def _assembled(self, amounts: Sequence[float]) -> Tensor:
        shares = constant([1.0, *amounts], self.free.dtype, self.free.device)
        return self.spread(torch.tensordot(shares, self.free, 1))


def derived(weight: Tensor, make: Callable[[Tensor], NDArray[Any]]) -> NDArray[Any]:
    """``make(weight)``. For a part of what `TiedLayers` has kept, it is made only once."""
    known = getattr(weight._base, "derived", {})
    if (key := (make, weight.storage_offset(), weight.shape, weight.stride())) not in known:
        known[key] = make(weight)
    return known[key]
