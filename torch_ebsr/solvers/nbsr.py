"""`NBSRSolver`: the Gibbs sampler that the paper compares itself with."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor

from ..degradation.conflicts import refuse_conflicts
from ..degradation.value import Degradation
from ..inference.gibbs import gibbs_mean
from ..inference.loop import Iterate
from ..observations import Observation
from ..operators.kernels import KernelLike
from ..operators.sizes import ScaleLike
from ..priors import MixturePrior, Prior
from ..priors.schedule import Schedule
from ..utils import checks
from ..utils.progress import Progress
from .arguments import Argument
from .pieces import Plan
from .single import EBSRSolver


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

    samples = Argument(partial(checks.whole_number, least=1))
    burn_in = Argument(partial(checks.whole_number, least=0))
    seed = Argument(partial(checks.whole_number, least=0))

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike | None = None,
        *,
        prior: str | os.PathLike[str] | Prior = "gsm",
        samples: int = 100,
        burn_in: int = 10,
        seed: int = 0,
        cg_steps: int = 40,
        **options: Any,
    ) -> None:
        options = {"jpeg": None, "noise_model": "white"} | options
        super().__init__(scale, kernel, prior=prior, cg_steps=cg_steps, **options)
        self.samples, self.burn_in, self.seed = samples, burn_in, seed
        self._refuse({})
        if not isinstance(self.prior, MixturePrior):
            raise ValueError(
                f"NBSR needs a prior trained by contrastive divergence, such as 'gsm', got {self.prior_name!r}"
            )

    def _refuse(self, features: dict[str, Any]) -> None:
        given = {name: self._arguments[name] for name in ("iterations", "tile", "ensemble", "differentiable")}
        refuse_conflicts({"NBSR": True, "jpeg": any(self.jpeg), **given, **features})

    def settings(self) -> dict[str, Any]:
        chain = {"samples": self.samples, "burn_in": self.burn_in, "seed": self.seed}
        return {**super().settings(), "iterations": self.burn_in + self.samples, "tile": 0, **chain}

    def _plan(self, found: Degradation, like: Tensor, progress: Progress) -> Plan:
        self._refuse({"uneven noise": not all(noise.is_even for noise in found.noises())})
        sample_noise = all(noise.estimated for noise in found.noises())

        def sweeps(observation: Observation, prior: Prior, schedule: Schedule) -> Iterator[Iterate]:
            assert isinstance(prior, MixturePrior)
            self._refuse({"bounds": observation.bounds})
            return gibbs_mean(
                observation, prior, schedule, burn_in=self.burn_in, sample_noise=sample_noise, seed=self.seed
            )

        plan = super()._plan(found, like, progress)
        return plan._replace(infer=sweeps, schedule=plan.schedule.stated(self.burn_in + self.samples), tile=0)
