"""`NBSRSolver`: the Gibbs sampler that the paper compares itself with."""

import os
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..degradation.conflicts import refuse_conflicts
from ..degradation.value import Degradation
from ..inference.gibbs import gibbs_mean
from ..inference.loop import Iterate
from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.kernels import KernelLike
from ..operators.sizes import ScaleLike
from ..priors import MixturePrior, Prior
from ..utils import checks
from ..utils.progress import Progress
from .pieces import Plan
from .single import EBSRSolver

FIXED = {"iterations", "tile", "jpeg", "ensemble", "differentiable"}


class NBSRSolver(EBSRSolver):
    """The posterior mean by Gibbs sampling under the scale-mixture prior, with the noise level sampled too.

    It is called like `EBSRSolver`. The chain has a generator of its own, so results repeat. `solve` reports the mean
    of the sampled noise levels and the last sweep's variances, on which `sample` and `posterior_std` are conditioned.

    Args:
        prior: ``"gsm"``, or a prior trained by contrastive divergence.
        samples: The number of draws that are averaged.
        burn_in: The number of sweeps before those.
        seed: For the chain.
        options: As for `EBSRSolver`, apart from ``iterations``, ``tile``, ``jpeg``, ``ensemble`` and
            ``differentiable``.
    """

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike = "bicubic",
        *,
        prior: str | os.PathLike[str] | Prior = "gsm",
        samples: int = 100,
        burn_in: int = 10,
        seed: int = 0,
        cg_steps: int = 40,
        **options: Any,
    ) -> None:
        samples, burn_in = checks.whole_number("samples", samples, 1), checks.whole_number("burn_in", burn_in, 0)
        refuse_conflicts({"NBSR", *options})
        super().__init__(scale, kernel, prior=prior, iterations=burn_in + samples, tile=0, cg_steps=cg_steps, **options)
        if not isinstance(self.prior, MixturePrior):
            raise ValueError(
                f"NBSR needs a prior trained by contrastive divergence, such as 'gsm', got {self.prior_name!r}"
            )
        self.samples, self.burn_in = samples, burn_in
        self.seed = checks.whole_number("seed", seed, 0)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "samples": self.samples, "burn_in": self.burn_in, "seed": self.seed}

    def _arguments(self) -> dict[str, Any]:
        chain = {name: getattr(self, name, 1) for name in ("samples", "burn_in", "seed")}
        return {name: value for name, value in super()._arguments().items() if name not in FIXED} | chain

    def _plan(self, found: Degradation, like: Tensor, progress: Progress) -> Plan:
        refuse_conflicts({"NBSR", *("uneven noise" for noise in found.noises() if not noise.is_even)})
        sample_noise = all(noise.estimated for noise in found.noises())

        def sweeps(observation: Observation, prior: Prior, stopping: Stopping, _: int) -> Iterator[Iterate]:
            assert isinstance(prior, MixturePrior)
            refuse_conflicts({"NBSR", "bounds" * bool(observation.bounds)})
            data = (observation.values, observation.noise_std, observation.backend)
            chain: dict[str, Any] = {"samples": self.samples, "burn_in": self.burn_in, "seed": self.seed}
            return gibbs_mean(*data, prior, stopping, sample_noise=sample_noise, **chain)

        return super()._plan(found, like, progress)._replace(infer=sweeps)
