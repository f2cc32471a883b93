"""Finding the block grid, the tables and the chroma subsampling in a decoded JPEG.

On the right grid, each DCT coefficient is a whole multiple of its step, apart from the decoder's rounding. Most high
frequencies are zero, which gives the grid away (Nikoukhah, Anger, Ehret, Colom, Morel and von Gioi, 2019).
Frequencies that were always rounded to zero take their step from the nearest standard table. The subsampling is the
layout under which chroma needs the fewest coefficients.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...observations.compression import STANDARD_TABLES, Compression
from ...operators.blocks import BLOCK, DCT, stored_samples
from ...operators.boundary import middle
from ...operators.kernels import Array, as_tensor
from .clipping import find_despite_clipping
from .earlier import WINDOWS, find_earlier_tables

GRID_WINDOWS, TABLE_BLOCKS, CHROMA_SIDE = 96, 1024, 256
# The deviation of a coefficient from its multiple, and the share of coefficients that clipping moved further.
ROUNDING_STD, OUTLIERS = 0.4, 0.05
# Smaller coefficients may be zeros, which fit any step.
LEAST_COEFFICIENT = 1.5
BINS_PER_LEVEL, LEVELS, MAX_STEP = 4, 1024, 255
# The log-likelihood by which a step of its own must beat the standard table's, and a table must beat no compression,
# in all and for each coefficient.
OWN_STEP_MARGIN, EVIDENCE, EVIDENCE_EACH = 8.0, 25.0, 0.15
# A grid must have this many standard deviations more zeros than the grids that share no line with it.
GRID_SIGNIFICANCE = 5.0
# Rarer layouts must describe the chroma more briefly by these factors. A crop of over half a block is one of them.
SUBSAMPLINGS, SHIFT_HANDICAP = {(2, 2): 1.0, (1, 1): 1.2, (1, 2): 1.2, (2, 1): 1.2}, 1.03
_FREQUENCIES = torch.arange(BLOCK**2, device="cpu")


def _windows(plane: Tensor, side: int, offset: tuple[int, int], most: int) -> Tensor:
    """Up to ``most`` windows that start on the block grid and are not flat, spread over the plane."""
    plane = plane[-offset[0] % BLOCK :, -offset[1] % BLOCK :]
    if min(plane.shape) < side:
        return plane.new_zeros(0, side, side)
    windows = plane.unfold(0, side, BLOCK).unfold(1, side, BLOCK)
    stride = max(1, math.isqrt(windows.shape[0] * windows.shape[1] // (4 * most)))
    windows = windows[::stride, ::stride].flatten(0, 1)
    # NaN marks a clipped pixel, and fails this comparison.
    windows = windows[windows.amax((1, 2)) - windows.amin((1, 2)) > 2]
    return windows[:: math.ceil(len(windows) / most) or 1].cpu()


def _coefficients(blocks: Tensor) -> Tensor:
    return blocks.flatten(-2) @ as_tensor(DCT.T, blocks)


def _find_offset(luma: Tensor) -> tuple[int, int] | None:
    windows = _windows(luma, 2 * BLOCK - 1, (0, 0), GRID_WINDOWS)
    zeros = (_coefficients(windows.unfold(1, BLOCK, 1).unfold(2, BLOCK, 1)).abs() < 0.5).sum((0, 3)).numpy()
    row, column = divmod(int(zeros.argmax()), BLOCK)
    others = np.delete(np.delete(zeros, row, 0), column, 1)
    if zeros.max() - others.mean() <= GRID_SIGNIFICANCE * others.std():
        return None
    return -row % BLOCK, -column % BLOCK


@cache
def _log_ratios() -> Tensor:
    """``(bins, steps)``: how much likelier a magnitude is under each step than without quantisation."""
    values, steps = np.arange(BINS_PER_LEVEL * LEVELS)[:, None] / BINS_PER_LEVEL, np.arange(1, MAX_STEP + 1)
    error = (values - steps * np.maximum(np.round(values / steps), 1)) / ROUNDING_STD
    density = np.maximum(steps / ROUNDING_STD / math.sqrt(2 * math.pi), 1) * np.exp(-np.minimum(error**2 / 2, 30))
    ratios = np.log((1 - OUTLIERS) * density + OUTLIERS) * (values >= LEAST_COEFFICIENT) * (steps > 1)
    return torch.from_numpy(ratios.astype(np.float32))


def _step_evidence(plane: Tensor, offset: tuple[int, int]) -> tuple[Array, int]:
    """``(64, steps)`` log-likelihood ratios, and the number of coefficients that they come from."""
    blocks = _coefficients(_windows(plane, BLOCK, offset, TABLE_BLOCKS)).abs().float()
    # A drawing repeats its blocks, and each counts once. The mean is left out of that, and of the evidence's count.
    blocks = blocks[np.unique(blocks[:, 1:].sum(1).mul(8).round().numpy(), return_index=True)[1]]
    bins = (BINS_PER_LEVEL * blocks).round().long().clamp_max(BINS_PER_LEVEL * LEVELS - 1)
    counts = torch.bincount((bins * BLOCK**2 + _FREQUENCIES).flatten(), minlength=len(_log_ratios()) * BLOCK**2)
    counts = counts.view(-1, BLOCK**2)
    used = counts.any(1)
    evidence = (counts[used].T.float() @ _log_ratios()[used]).double().numpy()
    return evidence, int((blocks[:, 1:] >= LEAST_COEFFICIENT).sum())


def _fit(evidence: Array, tables: Array) -> Array:
    """The evidence for each step of ``(..., 8, 8)`` tables."""
    steps = tables.reshape(*tables.shape[:-2], -1).round().clip(1, MAX_STEP).astype(np.int64)
    return evidence[np.arange(BLOCK**2), steps - 1]


def _best_table(evidence: Array, family: Array) -> tuple[Array, int]:
    """The table with the most evidence, and the member of ``family`` that fills in where there is none."""
    own, support = evidence.argmax(1) + 1.0, evidence.max(1)
    fits = _fit(evidence, family).sum(1)
    member, known = int(fits.argmax()), support > OWN_STEP_MARGIN
    if (support - _fit(evidence, family[member]).clip(min=0) > OWN_STEP_MARGIN)[1:].sum() <= 2 + known.sum() / 4:
        return family[member], member
    # Cameras and editors have tables of their own.
    member = int(np.abs(np.log(family.reshape(len(family), -1) / own))[:, known].sum(1).argmin())
    return np.where(known, own, family[member].ravel()).reshape(BLOCK, BLOCK), member


def _find_tables(luma: Tensor, offset: tuple[int, int]) -> Compression | None:
    evidence, count = _step_evidence(luma, offset)
    # A picture that was given a quarter turn has its table transposed.
    upright, turned = STANDARD_TABLES[:, 0], STANDARD_TABLES[:, 0].swapaxes(1, 2)
    lead = _fit(evidence, turned).sum(1).max() - _fit(evidence, upright).sum(1).max()
    table, member = _best_table(evidence, turned if lead > OWN_STEP_MARGIN else upright)
    if _fit(evidence, table)[1:].sum() < max(EVIDENCE, EVIDENCE_EACH * count):
        return None
    return Compression(np.stack([table, STANDARD_TABLES[member, 1]]))


def _description_length(values: Tensor) -> Tensor:
    """Roughly the digits that it takes to write down what rounding does not explain, for each value."""
    return (values.abs() / LEAST_COEFFICIENT).clamp_min(1).log().mean()


def _find_chroma_grid(chroma: Tensor, offset: tuple[int, int], given: Compression) -> Compression:
    """The subsampling, and the place in its larger blocks, that describe the chroma most briefly."""
    chroma = middle(chroma, (CHROMA_SIDE, CHROMA_SIDE), 2 * BLOCK).cpu()
    costs = {}
    for factors in [given.subsampling] if given.subsampling else SUBSAMPLINGS:
        samples = stored_samples(chroma, factors, offset)
        enlarged = F.interpolate(samples[None], scale_factor=factors, mode="bilinear")[0]
        enlarged = enlarged[:, offset[0] % factors[0] :, offset[1] % factors[1] :]
        unexplained = _description_length(2 * (enlarged[:, : chroma.shape[1], : chroma.shape[2]] - chroma))
        for shifts in product(*(range(1 if given.offset else factor) for factor in factors)):
            start = (offset[0] + BLOCK * shifts[0], offset[1] + BLOCK * shifts[1])
            cut = samples[:, -(start[0] // factors[0]) % BLOCK :, -(start[1] // factors[1]) % BLOCK :]
            if min(cut.shape[1:]) >= BLOCK:
                levels = _coefficients(cut.unfold(1, BLOCK, BLOCK).unfold(2, BLOCK, BLOCK))[..., 1:]
                length = float(unexplained + _description_length(levels) / math.prod(factors))
                costs[factors, start] = length * SUBSAMPLINGS.get(factors, 1) * SHIFT_HANDICAP ** any(shifts)
    best = min(costs, key=lambda key: costs[key], default=(given.subsampling or (2, 2), offset))
    return Compression(given.tables, *best)


def _with_chroma_table(chroma: Tensor, found: Compression) -> Compression:
    assert found.subsampling and found.offset
    start = (found.offset[0] // found.subsampling[0], found.offset[1] // found.subsampling[1])
    planes = stored_samples(chroma, found.subsampling, found.offset)
    evidence = np.sum([_step_evidence(plane, start)[0] for plane in planes], 0)
    table, _ = _best_table(evidence, STANDARD_TABLES[:, 1])
    if _fit(evidence, table)[1:].sum() < _fit(evidence, found.tables[1])[1:].sum() + EVIDENCE:
        return found
    return replace(found, tables=np.stack([found.tables[0], table]))


def find_compression(planes: Tensor, clipped: Tensor, given: Compression | None = None) -> Compression | None:
    """Complete what is ``given`` of one image's compression, or find all of it. None means that there was none.

    ``planes`` is Y, or Y, Cb and Cr, as ``(·, h, w)`` in JPEG's own levels, with 0 for mid-grey. ``clipped`` is
    ``(h, w)``, and true where the decoder may have clipped a channel.
    """
    # Clipping moves a block's coefficients, so such blocks are used only where the others do not suffice.
    luma = planes[0].masked_fill(clipped, torch.nan)
    offset = first = (given and given.offset) or _find_offset(luma) or _find_offset(planes[0]) or (0, 0)
    found = given or _find_tables(luma, offset) or _find_tables(planes[0], offset)
    if found is None and clipped.any():
        # Large flat areas can mislead the search for the grid, and most pictures were never cropped.
        for offset in dict.fromkeys([first, (0, 0)]):
            if found := find_despite_clipping(_windows(planes[0], BLOCK, offset, TABLE_BLOCKS)):
                break
    if found is None:
        return None
    if len(planes) == 1:
        return Compression(found.tables, None, offset)
    if not (found.subsampling and found.offset):
        found = _find_chroma_grid(planes[1:], offset, found)
    return found if given or found.is_standard else _with_chroma_table(planes[1:], found)


def find_coarsest(planes: Tensor, clipped: Tensor, last: Compression) -> Compression:
    """A coarser compression from before the ``last``, or else that one. Arguments are as in `find_compression`."""
    windows = _windows(planes[0].masked_fill(clipped, torch.nan), 2 * BLOCK - 1, (0, 0), WINDOWS)
    found = find_earlier_tables(windows, last)
    if found is None or len(planes) == 1:
        return found or last
    assert found.offset
    return _find_chroma_grid(planes[1:], found.offset, Compression(found.tables))
