"""What the loop needs to know of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..operators import Operator

# Below this, on the 0–255 scale, the linear systems become too stiff for float32 and gain nothing.
MIN_NOISE_STD = 0.1
#: The lowest and the highest value of each plane, as ``(N, 1, 1, 1)``. Either may be infinite.
Bounds = tuple[Tensor, Tensor]
Kind = TypeVar("Kind", bound="Observation")


class Traits(NamedTuple):
    """How the data differ from ``A x`` plus white noise under a blur, for a prior that has learned to allow for it."""

    is_compressed: bool = False
    #: Whether the noise is a camera's, for which white noise only stands in.
    is_correlated: bool = False
    #: Whether ``A`` is another operator than a blur of each plane.
    is_general: bool = False
    #: ``(N,)``: the `Blur.doubts` about estimated kernels. None is zero.
    doubts: Tensor | None = None
    #: How many pixels the middle of the largest hole lies from any data, or 0 if there is no large one.
    hole_depth: int = 0
    #: Whether no pixel of the data has all three colours.
    is_mosaic: bool = False


@dataclass(frozen=True, eq=False)
class Observation:
    """``y = A x + noise`` for ``N`` planes on the 0–255 scale, where the noise is Gaussian with precision τ.

    Data whose errors are not of that kind have a subclass that stands in for it: after each solve, `renewed` gives
    the ``y`` and τ that suit the image found so far.
    """

    #: ``y``, in the shape that the operator gives.
    values: Tensor
    operator: Operator
    #: τ, which broadcasts to ``y``. It is zero at values that are missing.
    precision: Tensor
    #: ``(N, 1, 1, 1)``: the noise level that the prior is told.
    noise_std: Tensor
    #: ``(N, 1, H, W)``: where the first solve starts, if that is not the operator's own first guess.
    start: Tensor | None = field(default=None, kw_only=True)
    #: The image is known to lie between these.
    bounds: Bounds | None = field(default=None, kw_only=True)
    traits: Traits = field(default=Traits(), kw_only=True)
    #: Of luma planes, it returns a first guess at their ``(N, 2, H, W)`` chroma.
    chroma: Callable[[], Tensor] | None = field(default=None, kw_only=True)
    #: What has been worked out from ``A`` and τ.
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def diagonal(self) -> Tensor:
        """The diagonal of ``Aᵀ τ A``. It has its gradients even if a solve, which records none, asks first."""
        if "diagonal" not in self._derived:
            with torch.enable_grad():
                self._derived["diagonal"] = self.operator.diagonal(self.precision)
        return self._derived["diagonal"]

    @property
    def frames(self) -> Tensor | None:
        """``(N,)``: how many frames' worth of data each plane has. None stands for one."""
        return None

    def with_values(self: Kind, values: Tensor) -> Kind:
        """This observation with another ``y``. Unlike `dataclasses.replace`, it keeps what has been worked out."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), values=values)
        return other

    def without_data(self: Kind) -> Kind:
        """This observation with ``y = 0``, for solves with the same ``W`` and another right side."""
        return self.with_values(torch.zeros_like(self.values))

    def first_guess(self) -> Tensor:
        """The ``(N, 1, H, W)`` image that the first solve starts from."""
        return self.operator.first_guess(self.values) if self.start is None else self.start

    def renewed(self, predicted: Tensor) -> "Observation":
        """The observation for the next solve, given ``A x`` for the last solve's image."""
        return self

    def adjusted(self, image: Tensor) -> Tensor:
        """A solve's image, with whatever the Gaussian that stood in for these data is known to get wrong put right."""
        return image

    def softening(self, noise_std: float) -> Tensor:
        """The factor by which τ falls if the noise is taken to be at least ``noise_std``."""
        return 1 / (self.precision * noise_std**2).clamp_min(1)

    def softened(self, noise_std: float) -> tuple["Observation", Tensor]:
        """The plain observation whose τ has fallen by the `softening`, and that factor."""
        if noise_std not in self._derived:
            factor = self.softening(noise_std)
            soft = Observation(self.values, self.operator, self.precision * factor, self.noise_std, traits=self.traits)
            self._derived[noise_std] = soft, factor
        soft, factor = self._derived[noise_std]
        return soft.with_values(self.values), factor

    def stabilised_image(self, image: Tensor, contrast: float = 1.0) -> tuple[Tensor, Tensor | None]:
        """The image on a scale on which its noise is `noise_std` throughout, and the size of that scale's steps.

        The priors were trained under uniform noise, and so see this. None stands for steps of 1. ``contrast`` is
        `Schedule.denoising_contrast`.
        """
        return image, None

    def stabilised_residual(self, residual: Tensor) -> tuple["Observation", Tensor]:
        """The observation and a residual of its data, on that scale."""
        return self, residual
