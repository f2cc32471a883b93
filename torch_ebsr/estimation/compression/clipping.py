"""Finding a JPEG's quality in text and drawings on pure white or black, where every block with detail is clipped.

Each standard table is tried in turn: the coefficients are rounded to it, and the clipped pixels take the values that
result. Under the right table, this soon gives back the other pixels exactly.
"""

import math

import torch
from torch import Tensor

from ...observations.compression import STANDARD_TABLES, Compression
from ...operators.blocks import DCT
from ...operators.kernels import as_tensor

# Up to this many blocks are tried, and at least this many, and this share, must match.
BLOCKS, LEAST_MATCHES, LEAST_SHARE = 40, 4, 0.2
# Any table fits a block that has fewer unclipped pixels or no such step in it, and better qualities fit any block.
LEAST_UNCLIPPED, LEAST_EDGE, BEST_QUALITY = 20, 48, 92
ROUNDS = 5
# The mean squared error that the decoder's rounding explains.
TOLERANCE = 0.4


def find_despite_clipping(blocks: Tensor) -> Compression | None:
    """From ``(blocks, 8, 8)`` pixels of luma, with 0 for mid-grey."""
    blocks = blocks.flatten(1).float().unique(dim=0)
    blocks = blocks[((blocks.abs() < 126).sum(1) >= LEAST_UNCLIPPED) & (blocks.diff().abs().amax(1) > LEAST_EDGE)]
    guess = blocks = blocks[:: math.ceil(len(blocks) / BLOCKS) or 1]
    basis, steps = as_tensor(DCT, blocks), as_tensor(STANDARD_TABLES[:BEST_QUALITY, 0], blocks).flatten(1)[:, None]
    low, high = blocks.masked_fill(blocks < -127.5, -torch.inf), blocks.masked_fill(blocks > 126.5, torch.inf)
    for _ in range(ROUNDS):
        decoded = ((guess @ basis.T / steps).round() * steps) @ basis
        guess = decoded.clamp(low, high)
    matches = ((guess - decoded).square().sum(2) < TOLERANCE * (blocks.abs() < 126).sum(1)).sum(1)
    if matches.max() < max(LEAST_MATCHES, LEAST_SHARE * len(blocks)):
        return None
    return Compression(int(matches.argmax()) + 1)
