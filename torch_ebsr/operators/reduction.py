"""The operator of super-resolution and deblurring: a blur, and then decimation or a burst's sampling."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from ..utils.tensors import is_ordinary
from .base import Operator
from .blur import BlurDecimate
from .interpolation import interpolate
from .kernels import Array, Taps, has_gaps, separate
from .penalty import OFFSETS
from .sampling import SUPPORT, Sampling
from .separable import MAX_MATRIX_SIDE, SeparableBlur

# Planning takes a large share of a call on so few pixels, so the operator is kept for the next one.
MOST_KEPT_PIXELS = 2**16


class Reduction(Operator):
    """Each plane is blurred by its kernel of ``taps``, and every ``scale``-th pixel is kept.

    ``like`` has the shape ``(N, 1, h, w)``, the dtype and the device of the data. With a ``sampling``, the blurred
    image is read at its positions instead, and its pixel ``scale · i`` is input pixel ``i``.
    """

    scale: int

    def __init__(self, taps: Taps, boundary: str, like: Tensor, sampling: Sampling | None = None) -> None:
        count, _, height, width = like.shape
        if len(taps) not in (1, count):
            raise ValueError(f"got {len(taps)} kernels for {count} planes")
        if sampling and ((len(sampling.corners), *sampling.shape) != (count, height, width)):
            raise ValueError(f"a sampling needs a position for each value of the data, which is {tuple(like.shape)}")
        if sampling and min(sampling.size) < SUPPORT:
            raise ValueError(f"a sampling needs a grid of at least {SUPPORT}×{SUPPORT}, got {sampling.size}")
        self.taps, self.boundary, self.sampling, self.scale = taps, boundary, sampling, taps.scale
        self.data_shape, self.like = (count, 1, height, width), like.new_empty(0)
        #: The taps of the convolution in ``A``, and the size of its result.
        self.blur_taps = replace(taps, scale=1) if sampling else taps
        self.blur_size = sampling.size if sampling else (height, width)
        self.blurs = bool(taps.blurring.any())
        self.has_gaps = self.blurs and has_gaps(taps)

    def _convolution(self, taps: Taps) -> BlurDecimate:
        operator = BlurDecimate(taps, self.boundary)
        with torch.enable_grad():
            operator.weight = taps.tensor(self.like).unsqueeze(1)
        return operator

    @cached_property
    def blur(self) -> SeparableBlur | BlurDecimate:
        """The convolution in ``A``, in its quickest form."""
        taps, is_small = self.blur_taps, max(self.blur_size) * self.scale <= MAX_MATRIX_SIDE
        if is_small and not self.sampling and taps.tracked is None and taps.weights[0].size > 1:
            factors = [pair for kernel in taps.weights if (pair := separate(kernel, torch.finfo(self.like.dtype).eps))]
            if len(factors) == len(taps):
                return SeparableBlur(factors, taps, self.boundary, self.blur_size, self.like)
        return self._convolution(taps)

    def _unsampled(self, y: Tensor) -> Tensor:
        return self.sampling.adjoint(y) if self.sampling else y

    def __call__(self, x: Tensor) -> Tensor:
        return self.sampling(self.blur(x)) if self.sampling else self.blur(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.blur.adjoint(self._unsampled(y))

    @cached_property
    def _squared(self) -> BlurDecimate:
        return self._convolution(self.blur_taps.squared())

    @cached_property
    def _unit_diagonal(self) -> Tensor:
        ones = self.like.new_ones(self.data_shape)
        ones = self.sampling.adjoint(ones) if self.sampling else ones[: len(self.taps)]
        return self._squared.adjoint(ones).clamp_min(0)

    def diagonal(self, precision: Tensor) -> Tensor:
        """``(A∘A)ᵀ τ``. An FFT leaves rounding errors of either sign."""
        if precision.shape[2:] == (1, 1):
            return precision * self._unit_diagonal
        return self._squared.adjoint(self._unsampled(precision.expand(self.data_shape))).clamp_min(0)

    def first_guess(self, y: Tensor) -> Tensor:
        return interpolate(y, self.taps, self.boundary)

    @property
    def energies(self) -> Tensor:
        return self.taps.energies(self.like)

    @cached_property
    def correlations(self) -> Array:
        """The kernel's autocorrelation, as if every pixel were sampled."""
        weights, (_, height, width) = self.taps.weights, self.taps.weights.shape
        padded = np.pad(weights, ((0, 0), (0, 2), (2, 2)))
        shifted = [padded[:, down : down + height, 2 + right : 2 + right + width] for down, right in OFFSETS]
        sums = (np.stack(shifted, 1) * weights[:, None]).sum((2, 3))
        return sums / sums[:, :1]


@lru_cache(maxsize=16)
def _kept(
    weights: bytes, place: tuple[int, ...], boundary: str, shape: torch.Size, dtype: torch.dtype, _: bool
) -> Reduction:
    taps = Taps(np.frombuffer(weights).reshape(place[3:]), *place[:3])  # type: ignore[arg-type]
    return Reduction(taps, boundary, torch.empty(shape, dtype=dtype, device="cpu"))


def reduction(taps: Taps, boundary: str, like: Tensor) -> Reduction:
    """A `Reduction`, which for a small image on the CPU may be one that has done its planning before."""
    if taps.tracked is not None or like.numel() * taps.scale**2 > MOST_KEPT_PIXELS or not is_ordinary(like):
        return Reduction(taps, boundary, like)
    place = (taps.top, taps.left, taps.scale, *taps.weights.shape)
    # What is made in inference mode cannot serve autograd later.
    return _kept(taps.weights.tobytes(), place, boundary, like.shape, like.dtype, torch.is_inference_mode_enabled())
