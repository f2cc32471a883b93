"""Whether a network does better than the solver, tested one scale down, where the answer is known."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..inference.implicit import posterior_mean
from ..inference.loop import Iterate, infer
from ..observations import Observation
from ..operators.cg import Stopping
from ..operators.kernels import place_kernel
from ..operators.reduction import Reduction
from ..operators.resize import resize
from ..priors import Prior

# The test reads this much of the middle, and needs a reduction with the second side. It is repeated
# until the reductions have this many pixels.
TESTED_SIDE, LEAST_SIDE, WANTED_PIXELS = 192, 5, 2000
# What rounding leaves, on the 0–255 scale.
NOISE_STD = 0.3
# The steps of that back-projection, and the pull of the share towards zero.
LINEAR_STEPS, CAUTION = 5, 0.1
# So small a test understates a good network. Its weight rises from 0 to 1 between these shares.
USELESS, GOOD = 0.22, 0.52


def allowed(state: Iterate, change: Tensor, stopping: Stopping) -> Tensor:
    """How far a posterior's mean moves if its prior's does by ``change``: the part that the data do not contradict."""
    penalty = state.penalty._replace(centre=change)
    return posterior_mean(state.observation.without_data(), penalty, stopping, change).image


@torch.no_grad()
def skill(enlarge: Callable[[Tensor], Tensor], scale: int, prior: Prior, clean: Tensor) -> Tensor:
    """The weight, from 0 to 1, of a network that enlarges by ``scale``, on a ``(1, C, h, w)`` image from 0 to 1.

    The image is reduced, and enlarged again by both. The share of their difference that best mends the solver's error
    follows by least squares. What back-projection would do too is left out, because a small, aliased image favours it.
    """
    rows, columns = (min(side, TESTED_SIDE) // scale - 1 for side in clean.shape[2:])
    if min(rows, columns) < LEAST_SIDE:
        return clean.new_ones(())
    top, left = (clean.shape[2] - scale * (rows + 1)) // 2, (clean.shape[3] - scale * (columns + 1)) // 2
    # Each shift by part of a pixel aliases in another way, and so adds to the little that a small image tells.
    shifts = range(min(max(WANTED_PIXELS // (rows * columns), 1), scale))
    crops = [clean[..., top + shift :, left + shift :][..., : scale * rows, : scale * columns] for shift in shifts]
    clean = torch.cat(crops).clamp(0, 1)
    small = resize(clean, (rows, columns))
    truth, values, drawn = (255 * (image.mean(1, keepdim=True) - 0.5) for image in (clean, small, enlarge(small)))
    noise_std = values.new_full((len(values), 1, 1, 1), NOISE_STD)
    operator = Reduction(place_kernel("bicubic", scale), "symmetric", values)
    *_, state = infer(Observation(values, operator, noise_std**-2, noise_std), prior, prior.schedule)
    linear = resize(values, size := (scale * rows, scale * columns))
    for _ in range(LINEAR_STEPS):
        linear = linear + resize(values - resize(linear, (rows, columns)), size)
    moves = [allowed(state, image - state.image, prior.schedule.plain_stopping) for image in (drawn, linear)]
    change, plain, error = (F.pad(part, (-scale,) * 4).flatten() for part in (*moves, truth - state.image))
    own = change - plain * (change @ plain / (plain @ plain).clamp_min(1e-6))
    share = own @ error / (own @ own + CAUTION * change @ change).clamp_min(1e-6)
    return ((share - USELESS) / (GOOD - USELESS)).clamp(0, 1)
