"""The settings of a training run."""

from dataclasses import dataclass
from typing import NamedTuple

from ..priors import AdaptivePrior, Prior, TwoGridPrior
from ..utils import checks


class Recipe(NamedTuple):
    """How one kind of prior is trained."""

    #: Gradients pass through this many iterations.
    tracked_iterations: int = 10
    #: Some batches first run without gradients, for up to this many iterations in all.
    longest_run: int = 30
    #: Above 0, the error bars are fitted more to detailed patches than to smooth ones.
    detail_power: float = 0.0


RECIPES: dict[type[Prior], Recipe] = {AdaptivePrior: Recipe(4, 15), TwoGridPrior: Recipe(3, 10, 1.0)}


def recipe_for(prior: Prior) -> Recipe:
    """That of the prior's class, or else the paper's."""
    return RECIPES.get(type(prior), Recipe())


@dataclass(frozen=True)
class Settings:
    """Everything that determines a training run, besides the images."""

    #: ``"foe"``, ``"adaptive"`` or ``"adaptive2"``.
    prior: str = "foe"
    objective: str = "reconstruction"
    #: With 0, only the error bars are calibrated.
    steps: int = 1000
    batch_size: int = 4
    #: A factor on all learning rates.
    rate: float = 1.0
    #: The share of the images that is held out.
    validation: float = 0.1
    #: The share of kernels that are too narrow to prevent aliasing.
    narrow_kernels: float = 0.15
    #: The share of patches that get stripes laid over them.
    stripes: float = 0.0
    seed: int = 0
    #: A prior's name or file to start from, in place of an untrained one.
    start: str | None = None
    #: The share of the steps, at the end, over which the learning rates fall to zero.
    decay: float = 0.7
    #: The iterations that gradients pass through. None is the prior's usual number.
    iterations: int | None = None
    #: The share of batches that run for longer, so that more iterations do no harm.
    long_runs: float = 0.15
    #: Keeps the weights so that a flipped or turned image is treated alike. Only ``"adaptive2"`` can do this.
    symmetric: bool = False
    #: The share of patches that are slightly blurred, as a camera's lens leaves them.
    soft: float = 0.0
    #: The side of all patches, for ``"adaptive2"``. None is 64, and 96 in a few batches.
    patch_size: int | None = None
    #: Measures a patch's error by its absolute values, so that the few largest errors count less.
    robust: bool = False
    #: Draws other batches without changing which images are held out, as a later stage should. None is ``seed``.
    batch_seed: int | None = None

    def __post_init__(self) -> None:
        checks.whole_number("steps", self.steps, 0)
        checks.whole_number("batch_size", self.batch_size, 1)
        checks.whole_number("seed", self.seed, 0)
        checks.positive_number("rate", self.rate)
        checks.flag("symmetric", self.symmetric)
        if checks.flag("robust", self.robust) and self.objective != "reconstruction":
            raise ValueError(f"robust goes with the objective 'reconstruction', not {self.objective!r}")
        if self.batch_seed is not None:
            checks.whole_number("batch_seed", self.batch_seed, 0)
        if self.iterations is not None:
            checks.whole_number("iterations", self.iterations, 2)
        if self.patch_size is not None:
            checks.whole_number("patch_size", self.patch_size, 32)
            if self.prior != "adaptive2":
                raise ValueError(f"patch_size goes with the prior 'adaptive2', not {self.prior!r}")
        if not 0 < self.validation < 1:
            raise ValueError(f"validation must be a share between 0 and 1, got {self.validation!r}")
        for name in ("narrow_kernels", "stripes", "soft", "decay", "long_runs"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be a share from 0 to 1, got {getattr(self, name)!r}")
