"""What the loop needs to know of the data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from ..backends import Backend

# Below this, on the 0–255 scale, the linear systems become too stiff for float32 and gain nothing.
MIN_NOISE_STD = 0.1
#: The lowest and the highest value of each plane, as ``(N, 1, 1, 1)``. Either may be infinite.
Bounds = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    """``y = A x + noise`` for ``N`` planes on the 0–255 scale, where the noise is Gaussian with precision τ.

    Data whose errors are not of that kind stand in for it: after each solve, `renewed` gives the ``y`` and τ that
    suit the image found so far.
    """

    #: ``y``, as ``(N, 1, h, w)``.
    values: Tensor
    #: Holds ``A`` as ``blur``, ``Aᵀ`` as ``blur.adjoint`` and τ as ``noise_precision``, and solves with them.
    backend: Backend
    #: ``(N, 1, 1, 1)``: the noise level that the prior is told.
    noise_std: Tensor
    #: The image is known to lie between these.
    bounds: Bounds | None = field(default=None, kw_only=True)

    @property
    def frames(self) -> Tensor | None:
        """``(N,)``: how many frames' worth of data each plane has. None stands for one."""
        return None

    @abstractmethod
    def first_guess(self) -> Tensor:
        """The ``(N, 1, H, W)`` image that the first solve starts from."""

    def renewed(self, predicted: Tensor) -> "Observation":
        """The observation for the next solve, given ``A x`` for the last solve's image."""
        return self

    def adjusted(self, image: Tensor) -> Tensor:
        """A solve's image, with whatever the Gaussian that stood in for these data is known to get wrong put right."""
        return image

    def softened(self, noise_std: float) -> tuple[Backend, Tensor]:
        """The backend as if the noise were at least ``noise_std``, and the factor by which each pixel's τ fell."""
        return self.backend.softened(noise_std)

    def evened_image(self, image: Tensor, contrast: float = 1.0) -> tuple[Tensor, Tensor | None]:
        """The image on a scale on which its noise is `noise_std` throughout, and the size of that scale's steps.

        The priors were trained under even noise, and so see this. None stands for steps of 1. ``contrast`` is
        `Prior.denoising_contrast`.
        """
        return image, None

    def evened_misfit(self, misfit: Tensor, noise_std: float) -> tuple[Backend, Tensor]:
        """The `softened` backend and a misfit of the data, on that scale."""
        return self.softened(noise_std)[0], misfit
