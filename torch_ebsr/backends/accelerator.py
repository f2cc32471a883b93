"""The "accelerator" backend: plain tensor operations, arranged for the fewest kernel launches.

A GPU finishes each of these operations sooner than Python can issue the next, so their number sets the time. With a
separable kernel one CG step takes 13, or 10 if τ is uniform. The factored preconditioner adds one, and so does the
circular boundary.
"""

from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.boundary import margin_lines, repeated_pixels
from ..operators.cg import ACCELERATOR_CHECK_INTERVAL, Product, Stopping, descend, scaling, with_margins
from ..operators.kernels import Array
from ..utils.devices import constant
from .base import Solved
from .factoring import MultipliedOut, couplings
from .flops import counted
from .portable import SeparableBlur, TorchBackend
from .stencil import OFFSETS

if TYPE_CHECKING:
    from ..priors.variance_network import VarianceNetwork


def _pair_places() -> Array:
    """``(81, 25 · 9)``: where the product of two taps goes, among the stencil's offsets and the 3×3 positions of γ."""
    first, second = np.indices((3, 3, 3, 3)).reshape(2, 2, -1)
    places = np.zeros((81, 5, 5, 3, 3))
    places[(np.arange(81), *(second - first + 2), *(2 - first))] = 1
    return places.reshape(81, -1)


def _mirroring() -> Array:
    """``(2, 15, 15)``: for each end of an axis, the map that folds 5 offsets on 3 outer lines into the image."""
    offsets, lines = np.indices((5, 3)).reshape(2, -1)
    own, other = np.maximum(lines, 1), np.maximum(lines + offsets - 2, 1)
    start = np.eye(15)[3 * (other - own + 2) + own]
    return np.stack([start, start[::-1, ::-1]])


_PAIR_PLACES, _MIRRORING = _pair_places(), _mirroring()


def _margin(x: Tensor) -> int:
    """How far the stencil reaches in a flat plane."""
    return 2 * x.shape[3] + 2


class AcceleratorBackend(TorchBackend):
    """The boundary is folded into the stencil, so that applying it is a product and a sum."""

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

    def _margin_added(self, planes: Tensor) -> Tensor:
        """Add the margin to the pixels that it repeats, in place, and leave it out."""
        for dim, outside, inside in margin_lines(self.boundary):
            planes.select(dim, inside).add_(planes.select(dim, outside))
        return planes[..., 1:-1, 1:-1]

    def _folded(self, planes: Tensor) -> Tensor:
        """The stencil on the image itself, made in place. Unless the image wraps, it weighs no pixel outside."""
        if self.boundary == "circular":
            return self._margin_added(planes)
        matrices = constant(_MIRRORING, planes.dtype, planes.device)
        for dim, (first, matrix) in product((-2, -1), zip((0, -3), matrices, strict=True)):
            edge = planes.narrow(dim, first, 3).movedim((dim - 2, dim), (-2, -1))
            edge.copy_((edge.flatten(-2) @ matrix).unflatten(-1, (5, 3)))
        return planes[..., 1:-1, 1:-1]

    def _apply_stencil(self, planes: Tensor, x: Tensor, target: Tensor) -> None:
        """In memory, each plane of ``x`` has `_margin` zeros before it and after it."""
        height, width = x.shape[2:]
        if self.boundary == "circular":
            windows = self._extended(x).unfold(2, height, 1).unfold(3, width, 1)
        else:
            strides, first = (*x.stride()[:2], width, 1, width, 1), int(x.storage_offset()) - _margin(x)
            windows = x.as_strided((*x.shape[:2], 5, 5, height, width), strides, first)
        torch.sum(planes * windows, (2, 3), out=target)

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
        diagonal = self._margin_added(planes[:, :, 2, 2].clone())
        pixel_variances = (diagonal + self.data_diagonal).reciprocal_()
        precondition: Product = scaling(pixel_variances)
        if self.is_factored:
            unfolded = planes.flatten(2, 3).movedim(2, 0)[-len(OFFSETS) :]
            precondition = MultipliedOut(unfolded, diagonal, self.data_diagonal, couplings(self.taps))
        planes = self._folded(planes)
        sides = max(tensor.shape[1] for tensor in (observed, source, start) if tensor is not None)
        excess = variances.new_empty(len(variances), sides, *variances.shape[2:])
        first = with_margins(excess.shape, excess, _margin(excess))
        self._product(planes, first if start is None else first.copy_(start), excess, observed)
        if source is not None:
            excess -= source
        step = self._stepper(planes, sides)
        error, steps = descend(step, excess, precondition, stopping, ACCELERATOR_CHECK_INTERVAL, _margin(excess))
        return Solved(error.neg_() if start is None else start - error, pixel_variances, steps)

    def response_energy(self, filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor) -> Tensor:
        a, b, c = weights[..., None, None]
        x, v = (self._extended(part)[..., 1:-1, 1:-1] for part in (image, pixel_variances))
        return F.conv2d(v, (filters.square() * b)[:, None], c.flatten()).addcmul(
            F.conv2d(x, filters[:, None]).square(), a
        )

    def run_network(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        return network.at_once(padded, memory)
