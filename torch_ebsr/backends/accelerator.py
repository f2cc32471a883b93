"""The "accelerator" backend: plain tensor operations, arranged for the fewest kernel launches.

A GPU finishes each of these operations sooner than Python can issue the next, so their number sets the time. With a
separable kernel one CG step takes 14, or 11 if τ is uniform, and one more with the factored preconditioner.
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.boundary import repeated_pixels
from ..operators.cg import ACCELERATOR_CHECK_INTERVAL, Product, Stopping, descend, scaling
from ..operators.kernels import Array
from ..utils.devices import constant
from .base import Solved
from .factoring import MultipliedOut, couplings
from .flops import counted
from .portable import SeparableBlur, TorchBackend

if TYPE_CHECKING:
    from ..priors.variance_network import VarianceNetwork


def _pair_places() -> Array:
    """``(81, 25 · 9)``: where the product of two taps goes, among the stencil's offsets and the 3×3 positions of γ."""
    first, second = np.indices((3, 3, 3, 3)).reshape(2, 2, -1)
    places = np.zeros((81, 5, 5, 3, 3))
    places[(np.arange(81), *(second - first + 2), *(2 - first))] = 1
    return places.reshape(81, -1)


_PAIR_PLACES = _pair_places()


class AcceleratorBackend(TorchBackend):
    """The boundary is folded into the stencil, so that applying it is a gather, a product and a sum."""

    @cached_property
    def _extension(self) -> Tensor:
        """The pixel that each pixel of the image with a margin of two repeats."""
        sizes = [side * self.blur_taps.scale for side in self.blur_size]
        rows, columns = (repeated_pixels(-2, size + 2, size, self.boundary) for size in sizes)
        starts, places = (
            constant(part, torch.int64, self.noise_precision.device) for part in (rows * sizes[1], columns)
        )
        return (starts[:, None] + places).flatten()

    def _extended(self, x: Tensor) -> Tensor:
        return x.flatten(2).index_select(2, self._extension).unflatten(2, (x.shape[2] + 4, x.shape[3] + 4))

    def _stencil(self, filters: Tensor, variances: Tensor) -> Tensor:
        """``Σ_l K_lᵀ diag(1/γ_l) K_l`` on the image with a margin of one, as ``(N, 1, 5, 5, H + 2, W + 2)``."""
        taps = filters.flatten(1)
        weights = (taps[:, :, None] * taps[:, None]).flatten(1) @ constant(_PAIR_PLACES, taps.dtype, taps.device)
        planes = F.conv2d(variances.reciprocal(), weights.view(-1, 25, 3, 3).transpose(0, 1), padding=2)
        return planes.unflatten(1, (1, 5, 5))

    def _folded(self, planes: Tensor) -> Tensor:
        """Add the margin of a stencil, or of its middle plane alone, to the pixels that it repeats, in place."""
        wraps = self.boundary == "circular"
        for dim in (-2, -1):
            for outside, inside in ((0, -2 if wraps else 1), (-1, 1 if wraps else -2)):
                source, target = (planes.narrow(dim, line, 1) for line in (outside, inside))
                # The neighbours of a pixel outside lie one step nearer to the pixel that it repeats.
                if not wraps and planes.shape[2] > 1:
                    source, target = source.narrow(dim - 2, 1 + outside, 4), target.narrow(dim - 2, -outside, 4)
                target.add_(source)
        return planes[..., 1:-1, 1:-1]

    def _apply_stencil(self, planes: Tensor, x: Tensor, target: Tensor) -> None:
        height, width = x.shape[2:]
        torch.sum(planes * self._extended(x).unfold(2, height, 1).unfold(3, width, 1), (2, 3), out=target)

    def _product(self, planes: Tensor, x: Tensor, target: Tensor, observed: Tensor | None = None) -> None:
        """Put ``W x − Aᵀ τ observed`` in ``target``."""
        self._apply_stencil(planes, x, target)
        misfit = (self.quick_blur(x) if observed is None else self.quick_blur(x) - observed) * self.noise_precision
        if isinstance(self.quick_blur, SeparableBlur) and x.shape[1] == 1:
            vertical = self.quick_blur.vertical[:, 0].mT.expand(len(x), -1, -1)
            target[:, 0].baddbmm_(vertical, (misfit @ self.quick_blur.horizontal)[:, 0])
        else:
            target.add_(self.quick_blur.adjoint(misfit))

    def _stepper(self, planes: Tensor, sides: int) -> Product:
        """`_product` without data. Under a uniform τ, ``Aᵀ τ A`` is one matrix for each axis."""
        blur = self.quick_blur
        if not (self.is_uniform and isinstance(blur, SeparableBlur) and sides == 1):
            return partial(self._product, planes)
        vertical = (blur.vertical.mT @ blur.vertical * self.noise_precision[..., :1, :1])[:, 0]
        horizontal = blur.horizontal.mT @ blur.horizontal

        def step(x: Tensor, target: Tensor) -> None:
            self._apply_stencil(planes, x, target)
            target[:, 0].baddbmm_(vertical, (x @ horizontal)[:, 0])

        return step

    @counted
    @torch.no_grad()
    def solve(
        self,
        filters: Tensor,
        variances: Tensor,
        stopping: Stopping,
        *,
        observed: Tensor | None = None,
        source: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Solved:
        """A system is tested against the tolerance only every `ACCELERATOR_CHECK_INTERVAL` steps."""
        planes = self._stencil(filters, variances)
        diagonal = self._folded(planes[:, :, 2:3, 2:3].clone())[:, :, 0, 0]
        pixel_variances = (diagonal + self.data_diagonal).reciprocal_()
        precondition: Product = scaling(pixel_variances)
        margin = 0
        if self.is_factored:
            unfolded = planes.movedim((2, 3), (0, 1))
            precondition = MultipliedOut(unfolded, diagonal, self.data_diagonal, couplings(self.taps))
            margin = precondition.margin
        planes = self._folded(planes)
        sides = max(tensor.shape[1] for tensor in (observed, source, start) if tensor is not None)
        excess = variances.new_empty(len(variances), sides, *variances.shape[2:])
        self._product(planes, torch.zeros_like(excess) if start is None else start.expand_as(excess), excess, observed)
        if source is not None:
            excess -= source
        product = self._stepper(planes, sides)
        error, steps = descend(product, excess, precondition, stopping, ACCELERATOR_CHECK_INTERVAL, margin)
        return Solved(error.neg_() if start is None else start - error, pixel_variances, steps)

    def response_energy(self, filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor) -> Tensor:
        a, b, c = weights[..., None, None]
        x, v = (self._extended(part)[..., 1:-1, 1:-1] for part in (image, pixel_variances))
        return F.conv2d(v, (filters.square() * b)[:, None], c.flatten()).addcmul(
            F.conv2d(x, filters[:, None]).square(), a
        )

    def run_network(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        return network.at_once(padded, memory)
