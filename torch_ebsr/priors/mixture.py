"""The paper's generative prior: a Field of Experts with finite Gaussian scale mixtures."""

import torch
from torch import Tensor, nn

from ..operators import FilterBank
from .closed_form import ClosedFormPrior

# The logarithms of the mixtures' variances, for unit-norm filters on the 0–255 scale.
LOG_VARIANCES = (-1.0, 1.0, 3.0, 4.5, 6.0, 7.5, 9.0, 11.0, 13.0)


class MixturePrior(ClosedFormPrior):
    """``p(x) ∝ Π_l Π_i Σ_j β_lj N((K_l x)_i; 0, s_j)``.

    The Gibbs sampler uses the mixtures. `EBSRSolver` takes only the filters, with the untrained closed-form rule,
    as the paper does.
    """

    def __init__(self) -> None:
        super().__init__()
        start = 0.5 * torch.tensor(LOG_VARIANCES).clamp_max(9)
        self.log_mixture = nn.Parameter(start.repeat(len(self.raw_filters), 1))

    def _log_components(self, image: Tensor, boundary: str) -> Tensor:
        """``log β_lj N((K_l x)_i; 0, s_j)`` up to a constant, as ``(J, N, L, H, W)``."""
        log_variances = image.new_tensor(LOG_VARIANCES).view(-1, 1, 1, 1, 1)
        heights = self.log_mixture.log_softmax(1).T[:, None, :, None, None] - 0.5 * log_variances
        return torch.addcmul(heights, FilterBank(self.filters, boundary)(image).square(), -0.5 / log_variances.exp())

    def energy(self, image: Tensor, boundary: str) -> Tensor:
        """``−log p(x)`` per pixel, up to the normaliser, for each of ``(N, 1, H, W)``."""
        return -self._log_components(image, boundary).logsumexp(0).sum(1).mean((1, 2))

    def draw_variances(self, image: Tensor, boundary: str, uniform: Tensor) -> Tensor:
        """Draw each response's mixture component given the image, by inverting ``uniform``. Returns its variance."""
        weights = self._log_components(image, boundary)
        weights = weights.sub_(weights.amax(0)).clamp_min_(-60).exp_()
        for index in range(1, len(weights)):
            weights[index] += weights[index - 1]
        component = weights[:-1].lt_(uniform * weights[-1]).sum(0)
        return image.new_tensor(LOG_VARIANCES).exp()[component.long()]
