"""How a problem is to be solved, as against what the problem is."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..backends import Backend, choose_backend
from ..inference.loop import Iterate, infer
from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.kernels import Taps
from ..operators.sampling import Sampling
from ..priors import Prior
from ..priors.chroma import ChromaPrior

# The one solve is a last one, and so takes twice this.
QUICK_CHROMA_STEPS = 7


class Method(NamedTuple):
    """A solver's settings for one call."""

    prior: Prior
    iterations: int
    stopping: Stopping
    boundary: str
    backend: str
    tile: int | None
    ensemble: bool = False
    #: Inference on the leading planes. It takes the arguments of `infer`.
    infer: Callable[[Observation, Prior, Stopping, int], Iterator[Iterate]] = infer

    def make_backend(self, taps: Taps, precision: Tensor, sampling: Sampling | None = None) -> Backend:
        return choose_backend(self.backend, precision)(taps, self.boundary, precision, sampling)

    def solve_chroma(
        self, observation: Observation, luma: Tensor, luma_variances: Tensor, quick: bool = False
    ) -> Iterate:
        """Solve two chroma planes for each plane of ``luma``, whose edges guide them. ``quick`` is one short solve."""
        guided = ChromaPrior(self.prior.filters, luma, luma_variances, self.boundary)
        steps = QUICK_CHROMA_STEPS if quick else max(self.stopping.steps, guided.cg_steps)
        *_, last = infer(observation, guided, self.stopping._replace(steps=steps), 1 if quick else guided.iterations)
        return last
