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
from ...utils.devices import may_read
from ..levels.white import (
    CLIPPED_EVIDENCE,
    CLIPPED_SHARE,
    FAINT,
    SLOPE_LOG_ODDS,
    log_sum_exp_,
    noise_margin,
    patch_covariances,
)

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
# Of each model, and which of them are as rough along one axis as along the other.
LOG_ODDS = np.append(SLOPE_LOG_ODDS, np.ones(len(STREAKS))).repeat(len(STRENGTHS))
EVEN, STREAKY = slice(len(SLOPE_LOG_ODDS) * len(STRENGTHS)), slice(-len(STREAKS) * len(STRENGTHS), None)


@lru_cache(maxsize=64)
def _spectra(weights: bytes, width: int, scale: int) -> Array:
    """A block's ``(models, 63)`` variances under each slope and strength. Those of the `STREAKS` come last."""
    covariances = patch_covariances(np.frombuffer(weights).reshape(-1, width), scale, (BLOCK, BLOCK))
    spectra = np.maximum(((DCT[1:] @ covariances) * DCT[1:]).sum(2), 1e-30)
    down, across = np.indices((BLOCK, BLOCK)).reshape(2, -1)[:, 1:] + 1
    spectra = np.concatenate([spectra, spectra[2] * (down / across) ** np.array(STREAKS)[:, None]])
    spectra /= spectra.mean(1, keepdims=True)
    return np.maximum(spectra[:, None] * STRENGTHS[:, None], 1e-6).reshape(-1, BLOCK**2 - 1)


def _ceiling(is_zero: Tensor, steps: Tensor) -> Tensor:
    """The most noise that leaves each frequency its share of zeros. A regular pattern fills only some frequencies."""
    share = is_zero.sum(1, keepdim=True).to(steps.dtype) / (is_zero.shape[1] + 1)
    return CEILING_SLACK * (steps / (math.sqrt(8) * share.erfinv()).clamp_min(1e-6)).amin((1, 2))


class QuantisedBlocks:
    """Some of ``(N, blocks, 64)`` coefficients, with their ``(N, 1, 64)`` steps and each plane's kernel."""

    def __init__(self, coefficients: Tensor, steps: Tensor, taps: Taps) -> None:
        self.stride, self.steps, self.scale = math.ceil(coefficients.shape[1] / MAX_BLOCKS), steps[..., 1:], taps.scale
        self.cells = (coefficients[:, :: self.stride, 1:].detach() / self.steps).abs().round()
        spectra = [_spectra(kernel.tobytes(), kernel.shape[1], taps.scale) for kernel in taps.weights]
        self.signal = as_tensor(np.stack(spectra), steps)

    def _fits(self, levels: Tensor, models: slice) -> tuple[Tensor, Tensor]:
        """For ``(N, levels)`` of noise: the log odds ``(N, blocks, levels, models)`` of these models.

        Beside them, the ``(N, levels · models, 63)`` mean squares within the cell around zero, in units of the step.
        """
        variances = (self.signal[:, None, models] + levels[..., None, None].square()).flatten(1, 2)
        variances, cells = (variances / self.steps.square()).clamp_min(1e-8), self.cells
        edges = [(0.5 * (cell + 0.5) ** 2 / variances).clamp_max(36) for cell in range(EXACT_CELLS)]
        tails = [torch.ones_like(variances), *(torch.erfc(edge.sqrt()) for edge in edges)]
        far, wide = (cells >= EXACT_CELLS).to(cells.dtype), variances + 1 / 12
        features = [*((cells == index).to(cells.dtype) for index in range(EXACT_CELLS)), far, far * cells.square()]
        weights = [
            *((tails[index] - tails[index + 1]).clamp_min(1e-9).log() for index in range(EXACT_CELLS)),
            -0.5 * (math.pi / 2 * wide).log(),
            -0.5 / wide,
        ]
        terms = (torch.cat(features, 2) @ torch.cat(weights, 2).mT).unflatten(2, (levels.shape[1], -1))
        cut = 2 * (edges[0] / math.pi).sqrt() * (-edges[0]).exp() / (1 - tails[1])
        return terms + as_tensor(LOG_ODDS[models], terms), torch.where(variances > 10, 1 / 12, variances * (1 - cut))

    def noise(self, clipped: Tensor) -> Tensor:
        """``(N,)``: the noise before compression. ``clipped`` is each block's share of clipped pixels."""
        levels = as_tensor(NOISE_LEVELS, self.steps).expand(len(self.steps), -1)
        margins = noise_margin(levels.clamp_min(1e-3).log(), self.scale) + EXTRA_MARGIN * levels.sign()
        is_too_high = levels > _ceiling(self.cells == 0, self.steps)[:, None]
        is_clipped = clipped[:, :: self.stride, None] >= CLIPPED_SHARE

        def believed(scores: Tensor) -> Tensor:
            scores = scores.maximum(torch.where(is_clipped, scores[..., :1] - CLIPPED_EVIDENCE, -1e30))
            scores = (scores.mean(1) - margins).masked_fill(is_too_high, -1e30)
            return ((INDEPENDENT_BLOCKS * scores).softmax(1) * levels).sum(1)

        noise = believed(scores := log_sum_exp_(self._fits(levels, EVEN)[0]))
        if may_read(noise) and not (noise > FAINT).any():
            return noise
        # With the streaks or without, some texture passes for noise, but seldom the same.
        scores = scores.logaddexp(log_sum_exp_(self._fits(levels, STREAKY)[0]))
        return noise.minimum(believed(scores).clamp_min(FAINT))

    def errors(self, noise_std: Tensor) -> Errors:
        """Under ``(N,)`` noise. In any other cell than that around zero, the error is taken as uniform."""
        terms, inside = self._fits(noise_std[:, None], EVEN)
        terms = terms[:, :, 0]
        chances = (terms - terms.amax(-1, keepdim=True)).clamp_min(-50).softmax(-1)
        squares = torch.where(self.cells == 0, chances @ inside, 1 / 12) * self.steps.square()
        return Errors(squares.mean((1, 2)).sqrt(), noise_std, (self.cells > 0).sum(2).to(inside.dtype).mean(1))
