"""The "accelerator" backend: plain tensor operations, arranged for the fewest kernel launches.

A GPU finishes each of these operations sooner than Python can issue the next, so their number sets the time. With a
separable kernel one CG step takes 14, or 11 if τ is uniform.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.boundary import repeated_pixels
from ..operators.cg import ACCELERATOR_CHECK_INTERVAL, Stopping
from ..operators.kernels import Array
from ..utils.devices import constant, may_read
from .base import Solved
from .flops import counted
from .portable import SeparableBlur, TorchBackend

if TYPE_CHECKING:
    from ..priors.variance_network import VarianceNetwork

# Added to the dot products, so that a system which is already solved divides zero by this.
GUARD = 1e-30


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

    def _stencil(self, filters: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """``Σ_l K_lᵀ diag(1/γ_l) K_l`` as ``(N, 1, 5, 5, H, W)``, and `Stencil.diagonal`."""
        taps = filters.flatten(1)
        weights = (taps[:, :, None] * taps[:, None]).flatten(1) @ constant(_PAIR_PLACES, taps.dtype, taps.device)
        planes = F.conv2d(variances.reciprocal(), weights.view(-1, 25, 3, 3).transpose(0, 1), padding=2)
        diagonal, planes = planes[:, 12:13].clone(), planes.unflatten(1, (1, 5, 5))
        wraps = self.boundary == "circular"
        for dim in (-2, -1):
            for outside, inside in ((0, -2 if wraps else 1), (-1, 1 if wraps else -2)):
                diagonal.select(dim, inside).add_(diagonal.select(dim, outside))
                source, target = (planes.narrow(dim, line, 1) for line in (outside, inside))
                if not wraps:  # The neighbours of a pixel outside lie one step nearer to the pixel that it repeats.
                    source, target = source.narrow(dim - 2, 1 + outside, 4), target.narrow(dim - 2, -outside, 4)
                target.add_(source)
        return planes[..., 1:-1, 1:-1], diagonal[..., 1:-1, 1:-1]

    def _apply_stencil(self, planes: Tensor, x: Tensor, target: Tensor) -> None:
        height, width = x.shape[2:]
        torch.sum(planes * self._extended(x).unfold(2, height, 1).unfold(3, width, 1), (2, 3), out=target)

    def _negated_product(self, planes: Tensor, x: Tensor, target: Tensor, observed: Tensor | None = None) -> None:
        """Put ``Aᵀ τ observed − W x`` in ``target``."""
        self._apply_stencil(planes, x, target)
        misfit = (self.quick_blur(x) if observed is None else self.quick_blur(x) - observed) * self.noise_precision
        if isinstance(self.quick_blur, SeparableBlur) and x.shape[1] == 1:
            vertical = self.quick_blur.vertical[:, 0].mT.expand(len(x), -1, -1)
            target[:, 0].baddbmm_(vertical, (misfit @ self.quick_blur.horizontal)[:, 0], beta=-1, alpha=-1)
        else:
            target.add_(self.quick_blur.adjoint(misfit)).neg_()

    def _stepper(self, planes: Tensor, sides: int) -> Callable[[Tensor, Tensor], None]:
        """`_negated_product` without data. Under a uniform τ, ``Aᵀ τ A`` is one matrix for each axis."""
        blur = self.quick_blur
        if not (self.is_uniform and isinstance(blur, SeparableBlur) and sides == 1):
            return partial(self._negated_product, planes)
        vertical = (blur.vertical.mT @ blur.vertical * self.noise_precision[..., :1, :1])[:, 0]
        horizontal = blur.horizontal.mT @ blur.horizontal

        def step(x: Tensor, target: Tensor) -> None:
            self._apply_stencil(planes, x, target)
            target[:, 0].baddbmm_(vertical, (x @ horizontal)[:, 0], beta=-1, alpha=-1)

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
        """CG with the direction divided by ``r · z``, so that the next is this plus ``z / (r · z)``, in one launch.

        A system is tested against the tolerance only every `ACCELERATOR_CHECK_INTERVAL` steps.
        """
        planes, diagonal = self._stencil(filters, variances)
        pixel_variances = (diagonal + self.data_diagonal).reciprocal_()
        sides = max(tensor.shape[1] for tensor in (observed, source, start) if tensor is not None)
        vectors = variances.new_zeros(4, len(variances), sides, *variances.shape[2:])
        correction, residual, direction, product = vectors
        guard = constant(GUARD, vectors.dtype, vectors.device)

        def dots(several: Tensor, one: Tensor) -> Tensor:
            rows, column = several.flatten(1, 2).flatten(2).transpose(0, 1), one.view(-1, one[0, 0].numel(), 1)
            return torch.baddbmm(guard, rows, column).transpose(0, 1).view(-1, *one.shape[:2], 1, 1)

        self._negated_product(planes, correction if start is None else start.expand_as(residual), residual, observed)
        if source is not None:
            residual += source
        norm = torch.linalg.vector_norm(residual, torch.inf, (2, 3), keepdim=True).clamp_min_(GUARD)
        descent = residual.div_(norm) * pixel_variances
        energy = first_energy = dots(residual[None], descent)[0]
        active, interval = energy > 2 * GUARD, ACCELERATOR_CHECK_INTERVAL
        steps, negated_product = active * stopping.steps, self._stepper(planes, sides)
        for step in range(stopping.steps):
            if stopping.tolerance and step % interval == 0 and 0 < step <= stopping.steps - interval:
                active = active & (energy > first_energy * max(stopping.tolerance, torch.finfo(norm.dtype).eps) ** 2)
                steps = steps.where(active, steps.clamp_max(step))
                if may_read(active) and not active.any():
                    break
                vectors[1:].mul_(active)
                descent.mul_(active)
            direction.addcdiv_(descent, energy)
            negated_product(direction, product)
            slope, negated_curvature = dots(vectors[1::2], direction)
            vectors[:2].addcmul_(vectors[2:], slope / negated_curvature, value=-1)
            if step + 1 < stopping.steps:
                energy = dots(residual[None], torch.mul(residual, pixel_variances, out=descent))[0]
        image = correction * norm if start is None else start.addcmul(correction, norm)
        return Solved(image, pixel_variances, steps[..., 0, 0])

    def response_energy(self, filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor) -> Tensor:
        a, b, c = weights[..., None, None]
        x, v = (self._extended(part)[..., 1:-1, 1:-1] for part in (image, pixel_variances))
        return F.conv2d(v, (filters.square() * b)[:, None], c.flatten()).addcmul(
            F.conv2d(x, filters[:, None]).square(), a
        )

    def run_network(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        return network.at_once(padded, memory)
