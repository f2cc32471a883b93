"""What a backend computes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators import BlurDecimate, FilterBank
from ..operators.cg import Stopping
from ..operators.kernels import Taps
from ..operators.sampling import SampledBlur, Sampling, undecimated
from ..utils import checks

if TYPE_CHECKING:
    from ..priors.two_grid_network import TwoGridNetwork
    from ..priors.variance_network import VarianceNetwork


class Solved(NamedTuple):
    """The solutions ``(N, R, H, W)``, ``v = 1 / diag(W)`` as ``(N, 1, H, W)``, and the CG steps ``(N, R)``."""

    image: Tensor
    pixel_variances: Tensor
    steps: Tensor


class Backend(ABC):
    """Solves with ``W = Aᵀ diag(τ) A + Σ_l K_lᵀ diag(1/γ_l) K_l`` for ``N`` planes.

    ``noise_precision`` (τ) is ``(N, 1, h, w)``. It is zero at input pixels that are to be ignored. With a
    ``sampling``, ``A`` reads the blurred image at its positions, in place of every ``scale``-th pixel.
    """

    #: Whether `solve` may use the preconditioner of `torch_ebsr.backends.factoring`, in place of the diagonal.
    is_factored = False

    def __init__(self, taps: Taps, boundary: str, noise_precision: Tensor, sampling: Sampling | None = None) -> None:
        if noise_precision.ndim != 4 or noise_precision.shape[1] != 1 or len(taps) not in (1, len(noise_precision)):
            shape = tuple(noise_precision.shape)
            raise ValueError(f"noise_precision must be (N, 1, h, w) for 1 or N kernels, got {shape} for {len(taps)}")
        self.taps = taps
        self.boundary = boundary
        self.noise_precision = noise_precision
        self.sampling = sampling
        #: Its maker may set this if τ is the same at every pixel of each plane, which allows a shortcut.
        self.is_uniform = False
        self.blur = self.operator(taps)
        self._softened: dict[float, tuple[Backend, Tensor]] = {}

    def operator(self, taps: Taps) -> BlurDecimate | SampledBlur:
        operator = (
            SampledBlur(taps, self.boundary, self.sampling) if self.sampling else BlurDecimate(taps, self.boundary)
        )
        convolution = operator.blur if isinstance(operator, SampledBlur) else operator
        convolution.weight = taps.tensor(self.noise_precision).unsqueeze(1)
        return operator

    @property
    def blur_taps(self) -> Taps:
        """The taps of the convolution in ``A``."""
        return undecimated(self.taps) if self.sampling else self.taps

    @property
    def blur_size(self) -> tuple[int, int]:
        """The size of that convolution's result."""
        return self.sampling.size if self.sampling else (self.noise_precision.shape[2], self.noise_precision.shape[3])

    @cached_property
    def data_diagonal(self) -> Tensor:
        """``(A∘A)ᵀ τ``, or for samples between pixels nearly that. An FFT leaves rounding errors of either sign."""
        with torch.set_grad_enabled(self.noise_precision.requires_grad or self.taps.tracked is not None):
            return self.operator(self.taps.squared()).adjoint(self.noise_precision).clamp_min(0)

    def predict(self, image: Tensor) -> Tensor:
        """``A x``, in the way that suits this backend."""
        return self.blur(image)

    def on_input_grid(self, image: Tensor) -> Tensor:
        """``x`` blurred and decimated, which for one frame is ``A x``."""
        if isinstance(self.blur, SampledBlur):
            return self.blur.blur(image)[..., :: self.taps.scale, :: self.taps.scale]
        return self.blur(image)

    def with_precision(self, noise_precision: Tensor) -> "Backend":
        """This backend with another τ."""
        noise_precision = checks.broadcast("noise_precision", noise_precision, self.noise_precision.shape)
        other = copy.copy(self)
        other.noise_precision, other._softened, other.is_uniform = noise_precision, {}, False
        vars(other).pop("data_diagonal", None)
        return other

    def factored(self) -> "Backend":
        """This backend with the better preconditioner, whose steps cost a third more and go twice as far or more."""
        other = self.with_precision(self.noise_precision)
        other.is_factored, other.is_uniform, other.data_diagonal = True, self.is_uniform, self.data_diagonal
        return other

    def scaled(self, factor: Tensor) -> "Backend":
        """This backend with τ multiplied by ``factor``, for each plane or each pixel."""
        return self.with_precision(self.noise_precision * factor)

    def softened(self, noise_std: float) -> tuple["Backend", Tensor]:
        """This backend with τ capped at that of ``noise_std``, and the factor by which each pixel's τ fell."""
        if noise_std not in self._softened:
            factor = 1 / (self.noise_precision * noise_std**2).clamp_min(1)
            soft = self.scaled(factor)
            if self.is_uniform:
                soft.is_uniform, soft.data_diagonal = True, self.data_diagonal * factor[..., :1, :1]
            self._softened[noise_std] = soft, factor
        return self._softened[noise_std]

    @abstractmethod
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
        """Solve ``W x = Aᵀ τ observed + source`` by conjugate gradients from ``start``, recording no graph.

        ``filters`` is ``(L, 3, 3)`` and ``variances`` (γ) is ``(N, L, H, W)``. The other three hold ``R`` right-hand
        sides on their second axis and default to zero. The first residual is formed from ``observed − A start``,
        because the difference of the two products with ``Aᵀ τ`` loses too many digits in float32.
        """

    def empty(self, *shape: int) -> Tensor:
        """A large tensor of this backend's dtype and device, got in the quickest way."""
        return self.noise_precision.new_empty(shape)

    def pixel_variances(self, filters: Tensor, variances: Tensor) -> Tensor:
        """``v = 1 / diag(W)``."""
        return 1 / (self.data_diagonal + FilterBank(filters.square(), self.boundary).adjoint(1 / variances))

    def run_network(self, network: "VarianceNetwork", padded: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """`VarianceNetwork.at_once`, in the way that suits this backend."""
        return network.in_strips(padded, memory)

    def run_two_grids(
        self, network: "TwoGridNetwork", padded: Tensor, evidence: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`TwoGridNetwork.in_strips`, in the way that suits this backend. The next call may overwrite the features."""
        return network.in_strips(self, padded, evidence, memory)

    def linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        """`F.linear` on ``(N, H, W, C)``. On many CPUs, torch's convolutions are quicker than its matrix products."""
        if not x.is_cpu or x.requires_grad or (weight.requires_grad and torch.is_grad_enabled()):
            return F.linear(x, weight, bias)
        return F.conv2d(x.permute(0, 3, 1, 2), weight[..., None, None], bias).permute(0, 2, 3, 1)

    def run_blocks(self, features: Tensor, weights: Sequence[Tensor], biases: Tensor) -> Tensor:
        """Residual blocks on ``(N, H, W, C)``. Each is two 3×3 layers with a ReLU between them.

        ``weights`` holds ``(C, C, 3, 3)`` for each layer, and ``biases`` is ``(N, layers, C)``, or ``(N, blocks, C)``
        if only each block's first layer has one.
        """
        features, biases = features.permute(0, 3, 1, 2), biases[..., None, None]
        for block, (first, *second) in enumerate(biases.unflatten(1, (len(weights) // 2, -1)).movedim(0, 2)):
            hidden = F.conv2d(features, weights[2 * block], padding=1).add_(first).relu_()
            features = sum(second, F.conv2d(hidden, weights[2 * block + 1], padding=1).add_(features))
        return features.permute(0, 2, 3, 1)

    def response_energy(self, filters: Tensor, image: Tensor, pixel_variances: Tensor, weights: Tensor) -> Tensor:
        """``a_l (K_l x)² + b_l (K_l∘K_l) v + c_l``, where ``a``, ``b`` and ``c`` are the rows of ``weights``."""
        a, b, c = weights[..., None, None]
        responses = FilterBank(filters * a.sqrt(), self.boundary)(image)
        spread = FilterBank(filters.square() * b, self.boundary)(pixel_variances)
        return spread.add_(c).addcmul_(responses, responses)
