"""Data in which some pixels may be clipped or wild. Each of those has a variance of its own, learned as γ is."""

from dataclasses import dataclass, replace

from torch import Tensor

from .base import Observation

# A suspect pixel starts with this much more noise, on the 0–255 scale. It never has more, or a lamp would vanish.
MOST_STD = 200.0
# After each solve it has this multiple of its residual as its further noise.
CAUTION = 2.5


@dataclass(frozen=True, eq=False)
class WithOutliers(Observation):
    """``usual`` is the observation in which every pixel is trusted, and which has stand-ins for wild values."""

    usual: Observation
    suspect: Tensor
    #: How far each value lies from its stand-in.
    excess: Tensor

    @classmethod
    def of(cls, usual: Observation, suspect: Tensor, excess: Tensor) -> "WithOutliers":
        trusting = cls(usual.values, usual.operator, usual.precision, usual.noise_std, usual, suspect, excess)
        return trusting._weighed(usual, MOST_STD**2)

    def _weighed(self, usual: Observation, variance: Tensor | float) -> "WithOutliers":
        precision = usual.precision / (1 + usual.precision * variance * self.suspect)
        return replace(self, values=usual.values + self.excess, precision=precision, usual=usual)

    def first_guess(self) -> Tensor:
        return self.usual.first_guess()

    def renewed(self, predicted: Tensor) -> "WithOutliers":
        usual = self.usual.renewed(predicted)
        residual = usual.values + self.excess - predicted
        return self._weighed(usual, (CAUTION * residual).square().clamp_max(MOST_STD**2))
