"""One matrix for each frame, by Lucas–Kanade registration from coarse to fine.

It is the inverse compositional form (Baker and Matthews, 2004), with robust weights and each frame's exposure fitted.
"""

import math

import torch
from torch import Tensor

from .warping import Warper, exposure, gradients, grid_of, project, robust_weights

#: The entries of a matrix, in row order, that each model may change.
MODELS = {"translation": (2, 5), "affine": (0, 1, 2, 3, 4, 5), "homography": (0, 1, 2, 3, 4, 5, 6, 7)}
STEPS = 5
# More points than this add time and no accuracy.
MAX_POINTS = 2**15
# Levels smaller than this hold too little for more than a shift, unless they are the finest.
FULL_MODEL_SIDE = 24
SEARCH_SIDE = 128


def match(warper: Warper, frames: Tensor, positions: Tensor, rounds: int = 2) -> tuple[Tensor, Tensor, Tensor]:
    """`exposure` of ``(F, h, w)`` frames that lie at ``positions``, without the pixels that do not fit."""
    warped, inside = warper(positions)
    found = exposure(frames, warped, inside.to(frames.dtype))
    for _ in range(rounds):
        found = exposure(frames, warped, robust_weights(warped - found[0] * frames - found[1], inside))
    return found


def _large_shifts(reference: Tensor, frames: Tensor) -> Tensor:
    """``(F, 2)``: the peak of the phase correlation, or zero where that fits no better."""
    rows, columns = (torch.hann_window(size, dtype=frames.dtype, device=frames.device) for size in reference.shape)
    images = torch.cat([reference[None], frames])
    spectra = torch.fft.rfft2((images - images.mean((1, 2), keepdim=True)) * rows.outer(columns))
    cross = spectra[:1] * spectra[1:].conj_physical()
    peak = torch.fft.irfft2(cross / (cross.abs() + 1e-6).sqrt(), reference.shape).flatten(1).argmax(1)
    size = frames.new_tensor(reference.shape[::-1])
    shifts = (grid_of(reference).flatten(1).T[peak] + size // 2) % size - size // 2
    warper, grid = Warper(reference), grid_of(reference)
    moved, still = (match(warper, frames, grid + part * shifts[..., None, None], 0)[2][:, 0] for part in (1, 0))
    return shifts * (moved > still)


def refine(matrices: Tensor, warper: Warper, frames: Tensor, model: str, steps: int = STEPS) -> Tensor:
    """Improve the matrices that take the pixels of ``(F, h, w)`` frames to the reference that ``warper`` reads."""
    entries = MODELS[model]
    stride = math.ceil(math.sqrt(frames[0].numel() / MAX_POINTS))
    grid, half = grid_of(frames, stride), max(frames.shape[1:]) / 2
    # The steps are taken in coordinates from about -1 to 1, where the normal equations are well conditioned.
    last = frames.new_tensor(frames.shape[:0:-1])[:, None, None] - 1
    middle = [(size - 1) / 2 for size in frames.shape[:0:-1]]
    to_pixels = frames.new_tensor([[half, 0, middle[0]], [0, half, middle[1]], [0, 0, 1]])
    to_unit = frames.new_tensor([[1, 0, -middle[0]], [0, 1, -middle[1]], [0, 0, half]]) / half
    x, y = project(to_unit, grid)
    dx, dy = (half * gradients(frames)[..., ::stride, ::stride]).unbind(1)
    frames, radial = frames[:, ::stride, ::stride], -(dx * x + dy * y)
    columns = [dx * x, dx * y, dx, dy * x, dy * y, dy, radial * x, radial * y]
    jacobian = torch.stack([columns[entry] for entry in entries], 1).flatten(2)
    identity = torch.eye(9, dtype=frames.dtype, device=frames.device)
    # The edge rows were smoothed with a mirror image, which does not move with the scene.
    interior = ((grid > 0) & (grid < last)).all(0)
    weights = None
    for _ in range(steps):
        warped, inside = warper(project(matrices, grid))
        gain, offset, _ = exposure(frames, warped, inside.to(frames.dtype) if weights is None else weights)
        residual = (warped - offset) / gain - frames
        weights = robust_weights(residual, inside & interior)
        weighted = jacobian * weights.flatten(1)[:, None]
        normal = weighted @ jacobian.mT
        damping = 1e-5 * normal.diagonal(0, 1, 2).amax(1)[:, None, None] + 1
        normal = normal + damping * identity[: len(entries), : len(entries)]
        step = torch.linalg.solve_ex(normal, weighted @ residual.flatten(1)[..., None]).result[..., 0]
        change = (step.nan_to_num(0).clamp(-0.2, 0.2) @ identity[list(entries)]).view(-1, 3, 3)
        matrices = matrices - matrices @ to_pixels @ change @ to_unit
    return matrices / matrices[:, 2:, 2:]


def global_motion(references: list[Tensor], frames: list[Tensor], model: str) -> Tensor:
    """``(F, 3, 3)`` matrices from each frame's ``(x, y, 1)`` to the reference's, given the `pyramid` of both."""
    matrices = torch.eye(3, dtype=frames[0].dtype, device=frames[0].device).repeat(len(frames[0]), 1, 1)
    coarsest = len(frames) - 1
    search = next((level for level, image in enumerate(references) if max(image.shape) <= SEARCH_SIDE), coarsest)
    matrices[:, :2, 2] = _large_shifts(references[search], frames[search]) / 2 ** (coarsest - search)
    doubled = matrices.new_tensor([[1, 1, 2], [1, 1, 2], [0.5, 0.5, 1]])
    for level in range(coarsest, -1, -1):
        is_small = level and min(references[level].shape) < FULL_MODEL_SIDE
        matrices = refine(matrices, Warper(references[level]), frames[level], "translation" if is_small else model)
        if level:
            matrices = matrices * doubled
    return matrices
