"""``A``, which blurs and decimates, with its explicit adjoint."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .boundary import extend, fold
from .kernels import Taps

# Multiplications per output-grid pixel above which an FFT beats direct convolution.
FFT_THRESHOLD = 24


def fft_length(size: int) -> int:
    """The next length of the form (8 to 16) · 2^k with only small prime factors."""
    unit = 1 << max(size.bit_length() - 4, 0)
    return next(factor * unit for factor in (8, 9, 10, 12, 14, 15, 16) if factor * unit >= size)


def _by_phases(y: Tensor, weight: Tensor, stride: int, groups: int) -> Tensor:
    """`conv_transpose2d` as one convolution for each phase of the result, which is several times quicker on a CPU."""
    rows, columns = weight.shape[2:]
    phases = F.pixel_unshuffle(F.pad(weight, (0, -columns % stride, 0, -rows % stride)), stride).flip(2, 3)
    padding = (phases.shape[2] - 1, phases.shape[3] - 1)
    result = F.pixel_shuffle(F.conv2d(y, phases.flatten(0, 1)[:, None], padding=padding, groups=groups), stride)
    return result[..., : result.shape[2] - -rows % stride, : result.shape[3] - -columns % stride]


class BlurDecimate(nn.Module):
    """``A``: blur, then keep every ``scale``-th pixel. ``(N, C, s·h, s·w) -> (N, C, h, w)``.

    ``taps`` comes from `torch_ebsr.operators.kernels.place_kernel`, and holds one kernel or ``N``.
    """

    weight: Tensor

    def __init__(self, taps: Taps, boundary: str = "symmetric") -> None:
        super().__init__()
        self.scale = taps.scale
        self.margins = taps.margins
        self.boundary = boundary
        self.use_fft = taps.weights[0].size > FFT_THRESHOLD * taps.scale**2
        self.register_buffer(
            "weight", (torch.from_numpy(taps.weights.copy()) if taps.tracked is None else taps.tracked).unsqueeze(1)
        )

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = extend(x, *self.margins, self.boundary)
        if self.use_fft:
            return self._fft(x, adjoint=False)[..., : height : self.scale, : width : self.scale]
        return self._direct(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""
        if self.use_fft:
            height, width = (self.scale * size for size in y.shape[-2:])
            x = y.new_zeros(*y.shape[:2], height + sum(self.margins[0]), width + sum(self.margins[1]))
            x[..., : height : self.scale, : width : self.scale] = y
            x = self._fft(x, adjoint=True)
        else:
            x = self._direct(y, adjoint=True)
        return fold(x, *self.margins, self.boundary)

    def _direct(self, x: Tensor, adjoint: bool) -> Tensor:
        if self.weight.shape[2:] == (1, 1):  # No blur. A convolution would take ten times as long.
            return x * self.weight.to(x)
        # Images that have a kernel of their own become groups; all other planes become the batch.
        groups = len(self.weight)
        planes = x.reshape(groups, -1, *x.shape[-2:]).transpose(0, 1)
        transposed = _by_phases if x.is_cpu and self.scale > 1 else F.conv_transpose2d
        result = (transposed if adjoint else F.conv2d)(planes, self.weight.to(x), stride=self.scale, groups=groups)
        return result.transpose(0, 1).reshape(*x.shape[:2], *result.shape[-2:])

    def _fft(self, x: Tensor, adjoint: bool) -> Tensor:
        height, width = x.shape[-2:]
        size = (fft_length(height), fft_length(width))
        response = torch.fft.rfft2(self.weight.to(x), size)
        # The lazy `conj` is silently ignored inside an operator that a compiled graph calls.
        spectrum = torch.fft.rfft2(x, size) * (response if adjoint else response.conj_physical())
        return torch.fft.irfft2(spectrum, size)[..., :height, :width]
