"""Solving the training problems through the real solver, and the loss on its result."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..degradation.batch import Batch
from ..degradation.finding import find_degradation
from ..degradation.measured import Measured
from ..inference.implicit import rough_gradients
from ..inference.loop import Iterate, infer
from ..observations import Observation
from ..operators.grid import Grid
from ..priors import Prior
from ..priors.schedule import BURST_ITERATIONS, OPERATOR_ITERATIONS, Schedule
from ..solvers.pieces import Plan
from ..solvers.solve import Solve
from ..utils import distributed
from .data import Data
from .problems import ROUNDING_STD, Kind, Problem, mixed_problem, plain_problem
from .settings import Settings, recipe_for

# Added to a patch's squared error before the logarithm, so that flat patches do not outweigh the rest.
ERROR_FLOOR = 10.0
# The robust loss is quadratic for errors below this, and its floor is one more than this squared.
ROBUST_KNEE = 2.0
TOLERANCE = 5e-3
# The last solve of chroma may take this many times the steps. A gradient is that of the finished solve, and an
# unfinished one would look too noisy, and ask for ever smaller variances.
CHROMA_STEP_FACTOR = 5
_VALIDATION = Settings(narrow_kernels=0)


def random_problem(
    prior: Prior, data: Data, settings: Settings, random: Generator, part: slice = slice(None), kind: Kind | None = None
) -> Problem:
    """One of those that this prior is trained on, on its device. If it meets the mix, the ``kind`` can be given."""
    is_plain = not (recipe_for(prior).is_mixed or data.pairs or data.degradation)
    problem = (
        plain_problem(data, settings, random, part) if is_plain else mixed_problem(data, settings, random, part, kind)
    )
    like = prior.raw_filters
    dtype = like.dtype.to_complex() if problem.observed.is_complex() else like.dtype
    return problem._replace(sharp=problem.sharp.to(like), observed=problem.observed.to(like.device, dtype))


def solve_of(problem: Problem, plan: Plan) -> Solve:
    """The call that a solver would make."""
    sharp, observed, told, _, operator, color = problem
    if operator:
        measured = Measured(observed, operator, told.noise_std, None, 255, None)
        return Solve(measured, measured.found, plan)
    grid = Grid((observed.shape[-2], observed.shape[-1]), (sharp.shape[2], sharp.shape[3]), told.align)
    batch = Batch(observed, told, grid, 255, color)
    return Solve(batch, find_degradation(batch, told), plan)


def usual_plan(prior: Prior, problem: Problem) -> Plan:
    """That of a solver with nothing set, but without tiles."""
    least = BURST_ITERATIONS if problem.told.motion else OPERATOR_ITERATIONS if problem.operator else 0
    iterations = max(prior.schedule.iterations, least)
    return Plan(prior, prior.schedule.stated(iterations), tile=0)


def _partly_tracked(tracked: int, observation: Observation, prior: Prior, schedule: Schedule) -> Iterator[Iterate]:
    """`infer`, with gradients through the last iterations only."""
    # One more is asked for than is taken: the stiff last solve would cost much and teach nothing.
    iterates = infer(observation, prior, schedule._replace(iterations=schedule.iterations + 1), track_evidence=False)
    for left in range(schedule.iterations, 0, -1):
        with torch.set_grad_enabled(left <= tracked):
            state = next(iterates)
        yield state


def _finished(observation: Observation, prior: Prior, schedule: Schedule) -> Iterator[Iterate]:
    """`infer` for chroma, with gradients through its last solve."""
    schedule = schedule._replace(tolerance=None, last_factor=CHROMA_STEP_FACTOR)
    iterates = infer(observation, prior, schedule, track_evidence=False)
    with torch.no_grad():
        next(iterates)
    return iterates


def patch_losses(errors: Tensor, robust: bool, floor: float = ERROR_FLOOR) -> Tensor:
    """The logarithm of each patch's squared error, or of the square of its absolute error."""
    if robust:
        return ((errors.square() + ROBUST_KNEE**2).sqrt().mean((1, 2, 3)).square() + 1).log()
    return (errors.square().mean((1, 2, 3)) + floor).log()


def tracked_errors(prior: Prior, problem: Problem, settings: Settings, random: Generator) -> Tensor:
    """`Problem.errors` of the solver's result, with gradients for the prior."""
    recipe = recipe_for(prior)
    iterations = settings.iterations or recipe.iterations
    tracked, plan = iterations - recipe.untracked, usual_plan(prior, problem)
    if random.random() < settings.long_runs:
        iterations += int(random.integers(1, max(recipe.longest_run - iterations, 2)))
    if plan.schedule.iterations > prior.schedule.iterations:
        # What is solved with more iterations than a single frame is trained with more.
        iterations = max(iterations, int(random.integers(recipe.iterations, plan.schedule.iterations + 1)))
    schedule = plan.schedule.stated(iterations, tolerance=TOLERANCE)
    plan = plan._replace(schedule=schedule, infer=partial(_partly_tracked, tracked), infer_chroma=_finished)
    with rough_gradients(recipe.gradient_limit / (len(problem.sharp) * problem.sharp.shape[-1])):
        return problem.errors(solve_of(problem, plan).mean())


def reconstruction_loss(prior: Prior, data: Data, settings: Settings, random: Generator) -> Tensor:
    """The mean loss on this process's part of a random batch."""
    problem = random_problem(prior, data, settings, random, distributed.my_slice())
    return patch_losses(tracked_errors(prior, problem, settings, random), settings.robust).mean()


def validation_problems(prior: Prior, data: Data, settings: Settings) -> list[Problem]:
    """Problems like those of training. They are the same in every run that holds out the same images."""
    random, count = np.random.default_rng(settings.seed), recipe_for(prior).validation_batches
    return [random_problem(prior, data, _VALIDATION, random) for _ in range(count)]


@torch.no_grad()
def validation_psnr(prior: Prior, problems: Sequence[Problem]) -> float:
    """The mean PSNR of the solver's results."""
    results = (problem.errors(solve_of(problem, usual_plan(prior, problem)).mean()) for problem in problems)
    errors = torch.cat([result.square().mean((1, 2, 3)) for result in results])
    # A flat patch comes back exactly, and would make the mean infinite.
    return round(float(10 * (255**2 / errors.clamp_min(ROUNDING_STD**2)).log10().mean()), 3)
