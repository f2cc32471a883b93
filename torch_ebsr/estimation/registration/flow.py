"""Dense optical flow, from coarse to fine.

It minimises a robust brightness error plus the total variation of the flow's departure from a global motion (after
Brox, Bruhn, Papenberg and Weickert, 2004). Each warp linearises the error, and solves for a step.
"""

import torch.nn.functional as F
from torch import Tensor

from ...operators.cg import Stopping, conjugate_gradient
from .warping import Warper, gradients, grid_of, project, smoothed

WARPS = 4
SOLVE = Stopping(steps=25, tolerance=1e-2)
# The weight of the total variation, in levels. Below the two floors, in levels and in pixels per pixel, the penalties
# are quadratic.
SMOOTHNESS, ERROR_FLOOR, SLOPE_FLOOR = 6.0, 1.0, 0.01


def _improve(flow: Tensor, base: Tensor, warper: Warper, frames: Tensor) -> Tensor:
    """One warp. The pixels of ``(F, h, w)`` frames lie at ``base + flow`` in the reference that ``warper`` reads."""
    warped, inside = warper(base + flow)
    slopes, error = gradients((warped + frames) / 2), (warped - frames)[:, None]
    data = inside[:, None] * (smoothed(error.square()) + ERROR_FLOOR**2).rsqrt()
    squares = (flow.diff(dim=dim).square().sum(1, keepdim=True) for dim in (2, 3))
    down, across = (SMOOTHNESS * (square + SLOPE_FLOOR**2).rsqrt() for square in squares)

    def roughness(field: Tensor) -> Tensor:
        vertical, horizontal = F.pad(down * field.diff(dim=2), (0, 0, 1, 1)), F.pad(across * field.diff(dim=3), (1, 1))
        return vertical.diff(dim=2).add_(horizontal.diff(dim=3)).neg_()

    def apply(step: Tensor) -> Tensor:
        field = step.view_as(flow)
        return roughness(field).addcmul_(weighted, (slopes * field).sum(1, keepdim=True)).view_as(step)

    weighted = data * slopes
    diagonal = weighted * slopes + F.pad(down, (0, 0, 1, 0)) + F.pad(down, (0, 0, 0, 1))
    diagonal = diagonal + F.pad(across, (1, 0)) + F.pad(across, (0, 1))
    # Both components are one system, so they go into one plane.
    right, scaling = (part.flatten(1, 2)[:, None] for part in (-weighted * error - roughness(flow), 1 / diagonal))
    return flow + conjugate_gradient(apply, right, scaling, SOLVE)[0].view_as(flow).clamp(-1, 1)


def dense_flow(references: list[Tensor], frames: list[Tensor], matrices: Tensor) -> Tensor:
    """``(F, 2, h, w)``: the step in x and y from each frame's pixels to the same points of the reference.

    ``references`` and ``frames`` are pyramids with equal exposure, and ``matrices`` is the global motion.
    """
    flow = frames[-1].new_zeros(len(matrices), 2, *frames[-1].shape[1:])
    for level in range(len(frames) - 1, -1, -1):
        grid, warper = grid_of(frames[level]), Warper(references[level])
        base = project(matrices, 2**level * grid) / 2**level
        for _ in range(WARPS):
            flow = _improve(flow, base, warper, frames[level])
        if level:
            height, width = frames[level - 1].shape[1:]
            finer = F.interpolate(flow, [2 * side - 1 for side in flow.shape[2:]], mode="bilinear", align_corners=True)
            flow = 2 * F.pad(finer, (0, 1, 0, 1), "replicate")[..., :height, :width]
    return base + flow - grid
