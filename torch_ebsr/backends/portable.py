"""The "torch" backend: plain tensor operations, arranged for a CPU."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..operators import BlurDecimate
from ..operators.boundary import source_index
from ..operators.cg import Product, Stopping, descend, scaling
from ..operators.kernels import Array, Taps, as_tensor, separate
from ..operators.sampling import SampledBlur, Sampling
from ..utils.devices import constant
from ..utils.tensors import joined
from .base import Backend, Solved
from .factoring import Factored, couplings
from .flops import counted
from .stencil import Stencil

# A dense matrix for each axis costs more per pixel as the image grows. Past this side, convolution is cheaper.
MAX_MATRIX_SIDE = 1536
# On a CPU, one strip of a banded matrix covers about this many lines of the large image.
STRIP_SIDE = 64


class Banded:
    """Matrices ``(N, 1, rows, columns)`` in strips of rows, whose product skips what ``used`` marks as zero."""

    def __init__(self, matrix: Tensor, used: NDArray[np.bool_]) -> None:
        count = max(used.shape) // STRIP_SIDE if matrix.is_cpu else 1
        self.strips = []
        for rows in np.array_split(np.arange(len(used)), max(count, 1)):
            columns = np.flatnonzero(used[rows].any(0))
            span = slice(columns[0], columns[-1] + 1) if count > 1 and len(columns) else slice(None)
            self.strips.append((matrix[..., rows[0] : rows[-1] + 1, span], span))

    def __matmul__(self, x: Tensor) -> Tensor:
        return joined([strip @ x[..., span, :] for strip, span in self.strips], -2)


class SeparableBlur:
    """``A`` for separable kernels, as one matrix product for each axis with the boundary built in."""

    def __init__(self, factors: list[tuple[Array, Array]], taps: Taps, boundary: str, like: Tensor) -> None:
        matrices, masks = [], []
        for axis, first in enumerate((taps.top, taps.left)):
            weights, size = np.stack([pair[axis] for pair in factors]), like.shape[2 + axis]
            starts = np.arange(size)[:, None] * taps.scale + first
            index = source_index(starts + np.arange(weights.shape[1]), size * taps.scale, boundary)
            shape = (len(weights), 1, *index.shape)
            matrix = like.new_zeros(len(weights), 1, size, size * taps.scale)
            places, values = constant(index, torch.int64, like.device), as_tensor(weights, like)[:, None, None]
            matrices.append(matrix.scatter_add_(3, places.expand(shape), values.expand(shape)))
            masks.append(np.zeros(matrix.shape[2:], bool))
            np.put_along_axis(masks[-1], index, True, 1)
        self.vertical, self.horizontal = matrices
        # The product with the large image is the costly one.
        self._down, self._up = Banded(self.vertical, masks[0]), Banded(self.vertical.mT, masks[0].T)

    def __call__(self, x: Tensor) -> Tensor:
        return self._down @ x @ self.horizontal.mT

    def adjoint(self, y: Tensor) -> Tensor:
        return self._up @ (y @ self.horizontal)


class TorchBackend(Backend):
    """Conjugate gradients over `Stencil` and the quickest form of ``A``."""

    def __init__(self, taps: Taps, boundary: str, noise_precision: Tensor, sampling: Sampling | None = None) -> None:
        super().__init__(taps, boundary, noise_precision, sampling)
        precision = torch.finfo(noise_precision.dtype).eps
        factors = [pair for kernel in taps.weights if (pair := separate(kernel, precision))]
        self.quick_blur: SeparableBlur | BlurDecimate | SampledBlur = self.blur
        if (
            not sampling
            and len(factors) == len(taps)
            and max(noise_precision.shape[2:]) * taps.scale <= MAX_MATRIX_SIDE
        ):
            self.quick_blur = SeparableBlur(factors, taps, boundary, noise_precision)

    def predict(self, image: Tensor) -> Tensor:
        return self.quick_blur(image) if self.taps.tracked is None else self.blur(image)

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
        blur, precision = self.quick_blur, self.noise_precision
        stencil = Stencil(filters, variances, self.boundary)
        diagonal = stencil.diagonal()
        pixel_variances = (diagonal + self.data_diagonal).reciprocal_()
        precondition: Product = scaling(pixel_variances)
        if self.is_factored:
            precondition = Factored(stencil.planes, diagonal, self.data_diagonal, couplings(self.taps))

        def product(x: Tensor, target: Tensor) -> None:
            torch.add(stencil(x), blur.adjoint(blur(x) * precision), out=target)

        misfit = torch.zeros_like(precision) if observed is None else observed
        if start is None:
            residual = blur.adjoint(misfit * precision)
        else:
            residual = blur.adjoint((misfit - blur(start)) * precision) - stencil(start)
        if source is not None:
            residual = residual + source
        x, steps = descend(product, residual, precondition, stopping, 1)
        return Solved(x if start is None else x.add_(start), pixel_variances, steps)
