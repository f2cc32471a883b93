"""What the solver needs from a prior."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..observations.base import Traits
from ..operators import Operator
from ..operators.kernels import Taps
from ..operators.symmetry import Ties
from ..utils.records import check_version
from .schedule import Schedule

# Of state dicts.
FORMAT_VERSION = 1
# Under another operator than a blur, a network is told at least this noise. It learned that a clean image is nearly
# right, which it is not while much of it has never been measured.
GENERAL_NOISE_STD = 1.5


class Estimate(NamedTuple):
    """What a prior may read, on the 0–255 scale: ``x`` and ``v`` as ``(N, 1, H, W)``, and σ as ``(N, 1, 1, 1)``."""

    image: Tensor
    #: Returns ``v``. It is a call because a ``v`` with gradients costs time that not every prior needs to spend.
    pixel_variances: Callable[[], Tensor]
    noise_std: Tensor
    operator: Operator
    #: What the prior returned beside γ last time. None at first.
    memory: Any = None
    #: `Observation.frames`.
    frames: Tensor | None = None
    #: Returns `inference.loop.evidence`, which says where the data lie and how they differ from the image.
    evidence: Callable[[], Tensor] | None = None
    traits: Traits = Traits()
    #: Of luma planes, it returns what is known so far of their ``(N, 2, H, W)`` chroma.
    chroma: Callable[[], Tensor] | None = None

    @property
    def boundary(self) -> str:
        """How the image continues past its edge."""
        return self.operator.boundary

    @property
    def degradation(self) -> Tensor:
        """`describe_degradation`. Several frames are described as one at a smaller scale."""
        noise_std = self.noise_std.clamp_min(GENERAL_NOISE_STD) if self.traits.is_general else self.noise_std
        described = describe_degradation(self.operator, noise_std)
        if self.frames is None:
            return described
        scale = (self.operator.scale * self.frames**-0.25).clamp(1, 4)
        return torch.cat([described[:, :2], 2 * (scale.log()[:, None] - 0.9)], 1)


def dct_filters() -> Tensor:
    """The eight non-constant 3×3 DCT basis functions, with unit norm."""
    steps = torch.arange(3, dtype=torch.float32, device="cpu")
    basis = torch.cos(math.pi / 3 * steps[:, None] * (steps + 0.5))
    basis = basis / basis.norm(dim=1, keepdim=True)
    return torch.einsum("ai,bj->abij", basis, basis).reshape(9, 3, 3)[1:].clone()


def describe_degradation(operator: Operator, noise_std: Tensor) -> Tensor:
    """Noise level, kernel width and scale as ``(N, 3)`` numbers near zero, held within the ranges of training."""
    blur = operator.description.expand(len(noise_std), -1)
    return torch.cat([noise_std.reshape(-1, 1).clamp_max(20).asinh() - 1, blur], 1)


def _check_version(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    check_version("the state dict", int(state.get(f"{prefix}format_version", FORMAT_VERSION)), FORMAT_VERSION)


class Prior(nn.Module, ABC):
    """Zero-mean 3×3 filters ``K_l``, and the rule for the variances γ of their responses.

    A subclass passes its filters to this constructor and implements `forward`.
    """

    #: How the loop runs with this prior, unless the solver is told otherwise.
    schedule = Schedule()
    #: Under photon noise, the upper triangle of the matrix in place of `calibration`, from scripts/photons.py.
    photon_calibration: tuple[tuple[float, ...], ...] = ((0.5, 0, 0, 0, 0, 0), *[(0,)] * 5)
    #: `Penalty.in_color`, which only the wrapper for joint solves sets.
    in_color = False
    #: The prior may work on blocks with this side, in output pixels. Tiles are cut between them.
    block_side = 2
    #: The output pixels of context that it needs on each side of a cut.
    context = 12

    #: The matrix of `spread_factor` with which error bars held on held-out training images.
    calibration: Tensor

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        if filters.ndim != 3 or filters.shape[1:] != (3, 3):
            raise ValueError(f"filters must have shape (L, 3, 3), got {tuple(filters.shape)}")
        self.raw_filters = nn.Parameter(filters.clone())
        self.log_initial_variance = nn.Parameter(torch.full((len(filters),), math.log(800.0)))
        self.register_buffer("calibration", torch.zeros(6, 6))
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.register_load_state_dict_pre_hook(_check_version)
        #: How the prior was trained, as plain values.
        self.provenance: dict[str, Any] = {}

    @property
    def filters(self) -> Tensor:
        """``(L, 3, 3)``, with zero mean and unit norm."""
        centred = self.raw_filters - self.raw_filters.mean((1, 2), keepdim=True)
        return centred / centred.norm(dim=(1, 2), keepdim=True)

    def apply(self, fn: Callable[[nn.Module], None]) -> "Prior":
        """Do nothing, so that ``model.apply(init)`` on a model that holds a solver leaves the trained weights alone."""
        return self

    def matching(self, like: Tensor) -> "Prior":
        """This prior on the device and dtype of ``like``: itself, or a view whose gradients still reach it."""
        if (self.raw_filters.device, self.raw_filters.dtype) == (like.device, like.dtype):
            return self
        converted = {
            id(tensor): tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
            for tensor in (*self.parameters(), *self.buffers())
        }
        return copy.deepcopy(self, converted)

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        """γ for the first iteration, which starts from the interpolated ``image``."""
        count, _, height, width = image.shape
        return self.log_initial_variance.exp()[:, None, None].expand(count, -1, height, width)

    def least_noise_estimate(self, taps: Taps) -> float:
        """An estimate of a plane's noise under these kernels is raised to this, on the 0–255 scale."""
        return 0.0

    def ties(self) -> dict[str, Ties]:
        """For each parameter's name, what must hold for the prior to treat all flips and turns of an image alike."""
        return {}

    def centre(self, memory: Any) -> Tensor | None:
        """The prior's mean ``m``, which goes with the γ that `forward` returned beside ``memory``. None is zero."""
        return None

    def chroma_prior(self, luma: Tensor, variances: Tensor, boundary: str, memory: Any) -> "Prior | None":
        """The prior for the chroma of ``luma``, whose γ `forward` returned beside ``memory``. None is the usual one."""
        return None

    @abstractmethod
    def forward(self, estimate: Estimate) -> tuple[Tensor, Any]:
        """The next γ, as ``(N, L, H, W)``, and anything that the next call is to get as ``estimate.memory``."""
