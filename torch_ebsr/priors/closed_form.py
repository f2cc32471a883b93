"""The paper's variance rule, which "dct" and "foe" share."""

import torch
from torch import Tensor, nn

from .base import Estimate, Prior, dct_filters


class ClosedFormPrior(Prior):
    """``γ_l = a_l (K_l x)² + b_l (K_l∘K_l) v + c_l``, with gains ``a``, ``b`` and floors ``c``.

    As constructed it is the "dct" prior: DCT filters, gains of ``L`` and floors of ``3 L``.
    """

    # The floors were set for enlarging, and leave noise where nothing else smooths it.
    denoising_contrast = 2.5
    photon_calibration = (0.006, 0.079, 0.759, 0.03, 0.469, -0.039, 0.079, 0.015, -0.277, 0.077, -0.353, 0.108)

    def __init__(self, filters: Tensor | None = None) -> None:
        super().__init__(dct_filters() if filters is None else filters)
        count = len(self.raw_filters)
        self.log_weights = nn.Parameter((count * torch.tensor([[1.0], [1.0], [3.0]])).log().repeat(1, count))

    def forward(self, estimate: Estimate) -> tuple[Tensor, None]:
        weights = self.log_weights.exp()
        return estimate.backend.response_energy(self.filters, estimate.image, estimate.pixel_variances(), weights), None
