"""The size of a JPEG's errors: those of quantisation, and the noise that the image had before.

Blocks follow the model of `levels.white`: a power-law spectrum of unknown slope and strength, seen through the kernel,
plus white noise. But each coefficient is known only to lie in its cell. Most high frequencies are stored as zero, which
says that they were small, and not that there was no noise.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...observations.jpeg import Errors
from ...operators.blocks import BLOCK, DCT
from ...operators.kernels import Array, Taps, as_tensor
from ..levels.white import CLIPPED_EVIDENCE, CLIPPED_SHARE, SLOPE_LOG_ODDS, noise_margin, patch_covariances

MAX_BLOCKS = 512
STRENGTHS = np.geomspace(0.1, 1e4, 14)
NOISE_LEVELS = np.array([0.0, 1.5, 2.5, 4.0, 6.0, 9.0, 13.0, 20.0, 30.0])
# Cells up to this many steps from zero get their exact probability. Further ones are narrow beside the Gaussian.
EXACT_CELLS = 2
# The levels are weighed as if this many blocks were independent, so that the result falls between those that fit.
INDEPENDENT_BLOCKS = 20
CEILING_SLACK = 1.25
# Texture passes for weak noise more easily when it is quantised. Any noise must earn this log-likelihood per block.
EXTRA_MARGIN = 0.2
# Ripples and grass are rough along one axis only, and would pass for noise once the other is stored as zeros. Their
# spectra are that of the middle slope, times these powers of the two frequencies' ratio.
STREAKS = (-2.0, 2.0)


@lru_cache(maxsize=64)
def _spectra(weights: bytes, width: int, scale: int, streaks: bool) -> tuple[Array, Array]:
    """A block's ``(models, 63)`` variances under each slope and strength, and the models' log odds."""
    covariances = patch_covariances(np.frombuffer(weights).reshape(-1, width), scale, (BLOCK, BLOCK))
    spectra = np.maximum(((DCT[1:] @ covariances) * DCT[1:]).sum(2), 1e-30)
    down, across = np.indices((BLOCK, BLOCK)).reshape(2, -1)[:, 1:] + 1
    leanings = np.array(STREAKS if streaks else [])
    spectra = np.concatenate([spectra, spectra[2] * (down / across) ** leanings[:, None]])
    spectra /= spectra.mean(1, keepdims=True)
    odds = np.append(SLOPE_LOG_ODDS, np.ones_like(leanings)).repeat(len(STRENGTHS))
    return np.maximum(spectra[:, None] * STRENGTHS[:, None], 1e-6).reshape(-1, BLOCK**2 - 1), odds


def _ceiling(is_zero: Tensor, steps: Tensor) -> Tensor:
    """The most noise that leaves each frequency its share of zeros. A regular pattern fills only some frequencies."""
    share = is_zero.sum(1, keepdim=True).to(steps.dtype) / (is_zero.shape[1] + 1)
    return CEILING_SLACK * (steps / (math.sqrt(8) * share.erfinv()).clamp_min(1e-6)).amin((1, 2))


def estimate_errors(
    coefficients: Tensor,
    steps: Tensor,
    taps: Taps,
    noise_std: Tensor | None,
    clipped: Tensor | None = None,
    streaks: bool = False,
) -> Errors:
    """From ``(N, blocks, 64)`` coefficients and their ``(N, 1, 64)`` steps.

    A given ``(N,)`` noise level is kept. ``clipped`` is each block's share of clipped pixels. With ``streaks`` the
    blocks may also be `STREAKS`.
    """
    stride = math.ceil(coefficients.shape[1] / MAX_BLOCKS)
    coefficients, steps = coefficients[:, ::stride, 1:].detach(), steps[..., 1:]
    models = [_spectra(kernel.tobytes(), kernel.shape[1], taps.scale, streaks) for kernel in taps.weights]
    signal = as_tensor(np.stack([spectra for spectra, _ in models]), steps)
    levels = as_tensor(NOISE_LEVELS, steps).expand(len(steps), -1) if noise_std is None else noise_std[:, None]
    # (N, levels · models, 63), in units of the step.
    variances = ((signal[:, None] + levels[..., None, None].square()).flatten(1, 2) / steps.square()).clamp_min(1e-8)
    edges = [(0.5 * (cell + 0.5) ** 2 / variances).clamp_max(36) for cell in range(EXACT_CELLS)]
    tails = [torch.ones_like(variances), *(torch.erfc(edge.sqrt()) for edge in edges)]
    cell = (coefficients / steps).abs().round()
    far = (cell >= EXACT_CELLS).to(cell.dtype)
    features = [*((cell == index).to(cell.dtype) for index in range(EXACT_CELLS)), far, far * cell.square()]
    wide = variances + 1 / 12
    weights = [
        *((tails[index] - tails[index + 1]).clamp_min(1e-9).log() for index in range(EXACT_CELLS)),
        -0.5 * (math.pi / 2 * wide).log(),
        -0.5 / wide,
    ]
    terms = (torch.cat(features, 2) @ torch.cat(weights, 2).mT).unflatten(2, (levels.shape[1], -1))
    terms = terms + as_tensor(models[0][1], terms)
    peak = terms.amax(-1, keepdim=True)
    odds = (terms - peak).clamp_min(-50).exp()
    total = odds.sum(-1, keepdim=True)
    scores = (total.log() + peak)[..., 0]
    if clipped is not None:
        is_clipped = clipped[:, ::stride, None] >= CLIPPED_SHARE
        scores = scores.maximum(torch.where(is_clipped, scores[..., :1] - CLIPPED_EVIDENCE, -1e30))
    scores = scores.mean(1) - noise_margin(levels.clamp_min(1e-3).log(), taps.scale) - EXTRA_MARGIN * levels.sign()
    if noise_std is None:
        scores = scores.masked_fill(levels > _ceiling(cell == 0, steps)[:, None], -1e30)
    belief = (INDEPENDENT_BLOCKS * scores).softmax(1)

    # The variance of a Gaussian inside the cell around zero. In any other cell the error is taken as uniform.
    cut = 2 * (edges[0] / math.pi).sqrt() * (-edges[0]).exp() / (1 - tails[1])
    inside = torch.where(variances > 10, 1 / 12, variances * (1 - cut))
    expected = (odds / total * belief[:, None, :, None]).flatten(2) @ inside
    squares = torch.where(cell == 0, expected, 1 / 12) * steps.square()
    return Errors(squares.mean((1, 2)).sqrt(), (belief * levels).sum(1), (cell > 0).sum(2).to(steps.dtype).mean(1))
