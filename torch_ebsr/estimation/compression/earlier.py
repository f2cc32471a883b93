"""Finding the coarser compression that a JPEG had before it was saved again, with or without a crop in between.

On the earlier grid, the coefficients still lie near multiples of the earlier steps. The later compression has
scattered them by a share of its own steps, so only the low frequencies, where those are small, give evidence.

Every coarser standard table is tried on all 64 grids, also transposed in case the picture was turned. Each grid is
judged against the histogram of all grids, so that the picture's own content cancels. The evidence must come from
several frequencies, because the straight lines of a drawing can imitate a few.
"""

import math

import numpy as np
from torch import Tensor

from ...observations.compression import STANDARD_TABLES, Compression
from ...operators.blocks import BLOCK, DCT
from ...operators.kernels import Array, as_tensor

WINDOWS, LEVELS, BINS_PER_LEVEL = 512, 128, 2
LOW = np.array([BLOCK * down + across for down in range(6) for across in range(6 - down)][1:])
# The scatter comes from the decoders' rounding, and from this share of the later step.
ROUNDING_STD, STEP_SHARE, OUTLIERS = 0.45, 0.35, 0.1
# In deviations of the scatter. Smaller coefficients may be zeros. Those of one later step must count, because they
# are what speaks against a table that is twice as coarse.
LEAST_COEFFICIENT = 2.6
# A finer step leaves no gaps to see.
LEAST_STEP = 3.3
# The log-likelihood by which a table must beat no earlier compression, and how many frequencies must each give it 1.
EVIDENCE, AGREEING = 45.0, 7


def _histograms(windows: Tensor) -> Tensor:
    """``(F, grids, bins)``: the magnitudes at the `LOW` frequencies. The first bin also takes those beyond the last."""
    blocks = windows.unfold(1, BLOCK, 1).unfold(2, BLOCK, 1).reshape(-1, BLOCK**2, BLOCK**2)
    bins = (BINS_PER_LEVEL * (blocks @ as_tensor(DCT[LOW].T, blocks)).abs()).round().long().permute(2, 1, 0)
    counts = blocks.new_zeros(*bins.shape[:2], BINS_PER_LEVEL * LEVELS)
    return counts.scatter_add_(2, bins * (bins < counts.shape[2]), blocks.new_ones(bins.shape))


def _evidence(counts: Tensor, tables: Array, later: Compression) -> Tensor:
    """``(F, grids, tables)``: the log of how much likelier the histograms are under each table than under none."""
    scatter = np.hypot(ROUNDING_STD, STEP_SHARE * later.tables[0].ravel()[LOW])[:, None, None]
    values = as_tensor(np.arange(counts.shape[2])[:, None] / BINS_PER_LEVEL / scatter, counts)
    steps = as_tensor(tables[:, 0].reshape(len(tables), -1).T[LOW, None] / scatter, counts)
    error = values - steps * (values / steps).round().clamp_min(1)
    ratios = (1 - OUTLIERS) * steps / math.sqrt(2 * math.pi) * (-error.square().clamp_max(60) / 2).exp() + OUTLIERS
    counts = counts * (values.mT >= LEAST_COEFFICIENT)
    # Small magnitudes are common on any grid, and would favour small steps. So a grid is judged against all grids.
    usual = counts.sum(1, keepdim=True) + 1e-6
    by_chance = usual / usual.sum(2, keepdim=True) @ ratios
    return counts @ (ratios / by_chance).log() * (steps >= LEAST_STEP)


def find_earlier_tables(windows: Tensor, later: Compression) -> Compression | None:
    """From ``(n, 15, 15)`` pixels of luma on the CPU, which start a whole number of blocks from the image's corner."""
    coarser = STANDARD_TABLES[: later.quality]
    # A picture may have been turned between the two compressions, which transposes the table.
    tables = np.concatenate([coarser, coarser.swapaxes(2, 3)])
    evidence = _evidence(_histograms(windows.float()), tables, later)
    grid, table = divmod(int(evidence.sum(0).argmax()), len(tables))
    best = evidence[:, grid, table]
    if best.sum() < EVIDENCE or (best > 1).sum() < AGREEING:
        return None
    row, column = divmod(grid, BLOCK)
    return Compression(tables[table], None, (-row % BLOCK, -column % BLOCK))
