"""The settings of a training run."""

from dataclasses import dataclass
from typing import NamedTuple

from ..priors import AdaptivePrior, ColourPrior, Prior, TwoGridPrior
from ..utils import checks


class Recipe(NamedTuple):
    """How one kind of prior is trained."""

    #: The usual iterations of a batch, and how many at their start take no gradients.
    iterations: int = 10
    untracked: int = 0
    #: Some batches first run without gradients, for up to this many iterations in all.
    longest_run: int = 30
    #: Above 0, the error bars are fitted more to detailed patches than to smooth ones.
    detail_power: float = 0.0
    #: Whether it meets the whole mix of problems, and whether it meets them in colour.
    is_mixed: bool = False
    sees_colour: bool = False
    #: The default `Settings.rate` for a prior that has been trained before.
    tuning_rate: float = 1.0
    validation_batches: int = 24
    #: Above 0, the limit of `rough_gradients` for one patch, times its side.
    gradient_limit: float = 0.0


RECIPES: dict[type[Prior], Recipe] = {
    AdaptivePrior: Recipe(4, 0, 15, tuning_rate=0.1),
    TwoGridPrior: Recipe(3, 0, 10, 1.0, is_mixed=True, tuning_rate=0.05),
    ColourPrior: Recipe(
        3, 1, 8, 1.0, is_mixed=True, sees_colour=True, tuning_rate=0.05, validation_batches=48, gradient_limit=0.6
    ),
}


def recipe_for(prior: Prior) -> Recipe:
    """That of the prior's class, or else the paper's."""
    return RECIPES.get(type(prior), Recipe())


@dataclass(frozen=True)
class Settings:
    """Everything that determines a training run, besides the images."""

    #: The name of a shipped prior, whose kind is trained. None is that of ``start``, or else ``"foe"``.
    prior: str | None = None
    #: ``"reconstruction"`` or ``"contrastive-divergence"``. None is the one that suits ``start``, or else the first.
    objective: str | None = None
    #: With 0, only the error bars are calibrated. None is 1000, or as many as fit into ``minutes``.
    steps: int | None = None
    batch_size: int = 4
    #: A factor on all learning rates. None is 1, or less for a network that has been trained before.
    rate: float | None = None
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
    #: Keeps the weights so that a flipped or turned image is treated alike. Only the two-grid priors can do this.
    symmetric: bool = False
    #: The share of patches that are slightly blurred, as a camera's lens leaves them.
    soft: float = 0.0
    #: The side of all patches, for the two-grid priors. None is 64, and 96 in a few batches.
    patch_size: int | None = None
    #: Measures a patch's error by its absolute values, so that the few largest errors count less.
    robust: bool = False
    #: Draws other batches without changing which images are held out. None is ``seed`` plus the earlier stages.
    batch_seed: int | None = None
    #: A limit on the time of the steps. The learning rates fall so as to end with it.
    minutes: float | None = None
    #: The path of a `Degradation`, which then makes every input, or describes those of ``inputs``.
    degradation: str | None = None
    #: A folder with the input of each image, under the image's name.
    inputs: str | None = None
    #: That of the ``inputs``. None is the degradation's.
    scale: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("steps", 0), ("batch_seed", 0), ("iterations", 2), ("patch_size", 32), ("scale", 1)):
            if getattr(self, name) is not None:
                checks.whole_number(name, getattr(self, name), least)
        for name in ("rate", "minutes"):
            if getattr(self, name) is not None:
                checks.positive_number(name, getattr(self, name))
        checks.whole_number("batch_size", self.batch_size, 1)
        checks.whole_number("seed", self.seed, 0)
        checks.flag("symmetric", self.symmetric)
        is_own = self.degradation is not None or self.inputs is not None
        if (checks.flag("robust", self.robust) or is_own) and self.objective == "contrastive-divergence":
            name = "a degradation or a folder of inputs" if is_own else "robust"
            raise ValueError(f"{name} goes with the objective 'reconstruction', not {self.objective!r}")
        if self.patch_size is not None and self.prior in ("foe", "adaptive") and not is_own:
            raise ValueError(f"patch_size goes with a two-grid prior or your own degradation, not {self.prior!r}")
        if self.inputs is not None and self.scale is None and self.degradation is None:
            raise ValueError("inputs need their scale, or a degradation that has it")
        if self.scale is not None and self.inputs is None:
            raise ValueError("scale goes with inputs: to train at one scale without them, give a degradation")
        if not 0 < self.validation < 1:
            raise ValueError(f"validation must be a share between 0 and 1, got {self.validation!r}")
        for name in ("narrow_kernels", "stripes", "soft", "decay", "long_runs"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be a share from 0 to 1, got {getattr(self, name)!r}")
