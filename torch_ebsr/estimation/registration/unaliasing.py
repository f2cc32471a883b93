"""Removing the error that aliasing leaves in a registration.

Aliases do not move as the scene does, so two frames never quite match. A rough fusion of all the frames on a finer grid
has no aliases, and each frame is registered to that again.
"""

import torch
from torch import Tensor

from ...backends import solve
from ...observations import Observation
from ...operators.cg import Stopping
from ...operators.interpolation import interpolate
from ...operators.kernels import place_kernel
from ...operators.penalty import Penalty
from ...operators.reduction import Reduction
from ...operators.sampling import Sampling
from ...priors.base import dct_filters
from .global_motion import refine
from .warping import Warper, grid_of, positions, robust_weights, smoothed

# In larger frames the errors average out, and fewer frames do not fill the finer grid.
MAX_UNALIASED_PIXELS, LEAST_UNALIASED_FRAMES = 2**16, 4
SCALE, ROUNDS = 2, 3
# The fusion absorbs part of each frame's error, so a step goes this many times as far as it suggests.
OVERSHOOT = 1.5
SOLVE = Stopping(steps=12, tolerance=1e-2)
# The variances of the DCT filters' responses, in units of the noise's.
VARIANCES = (150.0, 25.0, 150.0, 25.0, 8.0, 25.0, 8.0, 8.0)


def without_aliasing(motion: Tensor, frames: Tensor, model: str) -> Tensor:
    """Better matrices for ``(F, h, w)`` frames of equal exposure, of which the first is the reference."""
    taps, grid = place_kernel("none", SCALE, "corner"), grid_of(frames)
    scene, observed = interpolate(frames[None, :1], taps), frames.flatten(0, 1)[None, None]
    variances = frames.new_tensor(VARIANCES)[:, None, None].expand(1, -1, *scene.shape[2:])
    for _ in range(ROUNDS):
        x, y = (SCALE * positions(motion, grid)).unbind(1)
        inside = (x >= 0) & (y >= 0) & (x <= scene.shape[3] - 1) & (y <= scene.shape[2] - 1)
        sampling = Sampling(y.flatten(0, 1)[None], x.flatten(0, 1)[None], (scene.shape[2], scene.shape[3]))
        weights = robust_weights(smoothed((sampling(scene) - observed).view_as(frames)), inside).sqrt()
        operator = Reduction(taps, "symmetric", observed, sampling)
        observation = Observation(observed, operator, weights.view_as(observed), noise_std=frames.new_ones(1))
        scene = solve(observation, Penalty(dct_filters().to(frames), variances, "symmetric"), SOLVE, scene).image
        motion = motion.lerp(refine(motion, Warper(scene[0, 0], SCALE), frames, model, 1), OVERSHOOT)
    # The fusion may have drifted from the reference.
    motion = torch.linalg.solve_ex(motion[:1], motion).result
    motion[0] = torch.eye(3, dtype=frames.dtype, device=frames.device)
    return motion / motion[:, 2:, 2:]
