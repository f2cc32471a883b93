"""Whether small images show a JPEG's grid at all, so that the search for its tables can leave the others out."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators.blocks import BLOCK, DCT
from ...operators.kernels import as_tensor

# A larger image is searched in any case, which takes little beside solving it.
MOST_PIXELS = 96**2
# A coefficient counts as a zero the more, the further it is below this.
ZERO = 0.7
# The grid in the corner must have this many standard deviations more zeros than others have, or any grid the second.
IN_THE_CORNER, ANYWHERE = 3.5, 5.4


def may_be_compressed(luma: Tensor) -> list[bool]:
    """For each of the planes ``(N, h, w)`` on the 0–255 scale."""
    rows, columns = ((side - BLOCK + 1) // BLOCK for side in luma.shape[1:])
    if luma.shape[1:].numel() > MOST_PIXELS or min(rows, columns) < 1:
        return [True] * len(luma)
    basis = as_tensor(DCT[1:], luma).view(-1, 1, BLOCK, BLOCK)
    parts = luma[:, None, : BLOCK * rows + 7, : BLOCK * columns + 7].split(MOST_PIXELS // luma.shape[1:].numel())
    zeros = torch.cat([(ZERO - F.conv2d(part, basis).abs_()).relu_().sum(1) for part in parts])
    zeros = zeros.view(-1, rows, BLOCK, columns, BLOCK).sum((1, 3)).flatten(1)
    ordered = zeros.sort(1).values
    # A grid that shares one axis with the true one has more zeros too, so the spread is taken from the lower ranks.
    median, spread = ordered[:, 32], (ordered[:, 40] - ordered[:, 8]) / 1.47
    return ((zeros[:, 0] > median + IN_THE_CORNER * spread) | (ordered[:, -1] > median + ANYWHERE * spread)).tolist()
