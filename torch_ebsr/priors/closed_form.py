"""The paper's variance rule, which "dct" and "foe" share."""

from typing import Any

import torch
from torch import Tensor, nn

from ..backends import response_energy
from .base import Estimate, Prior, dct_filters
from .schedule import Schedule


class ClosedFormPrior(Prior):
    """``γ_l = a_l (K_l x)² + b_l (K_l∘K_l) v + c_l``, with gains ``a``, ``b`` and floors ``c``.

    As constructed it is the "dct" prior: DCT filters, gains of ``L`` and floors of ``3 L``.
    """

    # The floors were set for enlarging, and leave noise where nothing else smooths it.
    schedule = Schedule(denoising_contrast=2.5, oversmoothing=0.2)
    photon_calibration = (
        (-0.2977, 0.3758, 1.3, -0.0971, 0.1355, 0.2251),
        (0.0312, -0.2087, 0.0676, -0.0051, -0.0948),
        (-0.6957, 0.6761, 0.2756, -0.0983),
        (0.0389, 0.0844, -0.0742),
        (-0.0627, 0.1223),
        (-0.0619,),
    )

    def __init__(self, filters: Tensor | None = None) -> None:
        super().__init__(dct_filters() if filters is None else filters)
        count = len(self.raw_filters)
        self.log_weights = nn.Parameter((count * torch.tensor([[1.0], [1.0], [3.0]])).log().repeat(1, count))

    def forward(self, estimate: Estimate) -> tuple[Tensor, Any]:
        is_known = estimate.memory and not torch.is_grad_enabled()
        filters, weights = known = estimate.memory if is_known else (self.filters, self.log_weights.exp())
        return response_energy(filters, estimate.image, estimate.pixel_variances(), weights, estimate.boundary), known
