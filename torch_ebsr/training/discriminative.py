"""The loss for training a prior through the solver."""

from collections.abc import Iterator, Sequence

import torch
from numpy.random import Generator
from torch import Tensor

from ..inference.loop import Iterate, infer
from ..observations import Observation
from ..operators.reduction import Reduction
from ..priors import Prior, TwoGridPrior
from ..priors.schedule import BURST_ITERATIONS
from ..utils import distributed
from .degradations import BOUNDARY, ROUNDING_STD, random_batch
from .problems import Example, random_example
from .settings import Settings, recipe_for

# Added to a patch's squared error before the logarithm, so that flat patches do not outweigh the rest.
ERROR_FLOOR = 10.0
# The robust loss is quadratic for errors below this, and its floor is one more than this squared.
ROBUST_KNEE = 2.0
TOLERANCE = 5e-3
_VALIDATION = Settings(narrow_kernels=0)


def _example(prior: Prior, images: Sequence[Tensor], settings: Settings, random: Generator, part: slice) -> Example:
    """Only a prior that reads where the data lie is trained on more than single frames."""
    if isinstance(prior, TwoGridPrior):
        return random_example(prior, images, settings, random, part)
    batch = random_batch(images, settings.batch_size, random, settings.narrow_kernels, settings.stripes, settings.soft)
    batch = batch.part(part, prior.raw_filters.device)
    operator = Reduction(batch.taps, BOUNDARY, batch.observed)
    return Example(batch.sharp, Observation(batch.observed, operator, batch.noise_std**-2, batch.noise_std))


def _iterates(prior: Prior, example: Example, iterations: int) -> Iterator[Iterate]:
    return infer(example.observation, prior, prior.schedule.stated(iterations, None, TOLERANCE), track_evidence=False)


def _squared_error(state: Iterate, example: Example) -> Tensor:
    return (state.image - example.sharp).square().mean((1, 2, 3))


def reconstruction_loss(prior: Prior, images: Sequence[Tensor], settings: Settings, random: Generator) -> Tensor:
    """The mean log squared error on this process's part of a random batch. Only the last iterations are tracked."""
    example = _example(prior, images, settings, random, distributed.my_slice())
    recipe = recipe_for(prior)
    tracked, is_long = settings.iterations or recipe.tracked_iterations, random.random() < settings.long_runs
    untracked = int(random.integers(1, max(recipe.longest_run - tracked, 2))) if is_long else 0
    if example.observation.frames is not None:
        # A burst is solved with more iterations than a single frame, so it is trained with more.
        untracked = max(untracked, int(random.integers(max(BURST_ITERATIONS - tracked, 0) + 1)))
    # One more is asked for than is taken: the stiff last solve would cost much and teach nothing.
    iterates = _iterates(prior, example, untracked + tracked + 1)
    with torch.no_grad():
        for _ in range(untracked):
            next(iterates)
    states = [next(iterates) for _ in range(tracked)]
    if settings.robust:
        absolute = ((states[-1].image - example.sharp).square() + ROBUST_KNEE**2).sqrt().mean((1, 2, 3))
        return (absolute.square() + 1).log().mean()
    return (_squared_error(states[-1], example) + ERROR_FLOOR).log().mean()


@torch.no_grad()
def validation_psnr(prior: Prior, images: Sequence[Tensor], random: Generator, batches: int = 24) -> float:
    """Mean PSNR over random problems like those of training."""
    errors = []
    for _ in range(batches):
        example = _example(prior, images, _VALIDATION, random, slice(None))
        *_, state = _iterates(prior, example, prior.schedule.iterations)
        errors.append(_squared_error(state, example))
    # A flat patch comes back exactly, and would make the mean infinite.
    return float(10 * (255**2 / torch.cat(errors).clamp_min(ROUNDING_STD**2)).log10().mean())
