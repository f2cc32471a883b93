"""What the solve and the priors need to know of ``A``."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from torch import Tensor

from .kernels import Array, as_tensor
from .penalty import OFFSETS


class Operator(ABC):
    """A linear map ``A`` from planes ``(N, R, H, W)`` to data ``(N / coupled, R, h, w)``, with its explicit adjoint.

    The second axis holds right-hand sides that do not interact, such as the draws of a sampler.
    """

    #: How many consecutive planes share their data, and so form one system.
    coupled = 1
    #: How the prior's filters continue the image past its edge.
    boundary = "symmetric"
    #: The pixels of the image along each axis for one value of the data, as far as a prior is to be told.
    scale: float = 1
    #: Whether it blurs more than a bicubic reduction does, and whether its spectrum has gaps as that of shake has.
    blurs = has_gaps = False

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """``A x``."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""

    @abstractmethod
    def diagonal(self, precision: Tensor) -> Tensor:
        """The diagonal of ``Aᵀ τ A`` as ``(N, 1, H, W)``, or nearly that. τ broadcasts to the data."""

    @abstractmethod
    def first_guess(self, y: Tensor) -> Tensor:
        """A quick image for the data ``y``, from which the first solve starts."""

    @property
    @abstractmethod
    def energies(self) -> Tensor:
        """``(1 or N,)``: the sum of the squares in a typical row of ``A``. A wide kernel has a small one."""

    @cached_property
    def description(self) -> Tensor:
        """``(1 or N, 2)``: a kernel's width and the scale, as numbers near zero within the ranges of training."""
        width = self.energies[:, None].log().clamp(-5.2, 0)
        offsets = as_tensor([-1.2, 2 * (math.log(min(self.scale, 4)) - 0.9)], width)
        return offsets.addcmul(width, as_tensor([-0.5, 0], width))

    def described_as(self, description: Tensor) -> "Operator":
        """This operator with another `description`, as for a prior that is shown only some of its planes."""
        other = copy.copy(self)
        other.description = description
        return other

    @property
    def correlations(self) -> Array:
        """``(1 or N, offsets)``: the entries of ``AᵀA`` at the penalty's `OFFSETS`, in units of its diagonal."""
        return np.eye(1, len(OFFSETS))
