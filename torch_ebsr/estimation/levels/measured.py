"""The noise in the data of any linear operator. It can be read only from data that look like a picture."""

import math

import numpy as np
import torch
from torch import Tensor

from ...operators.filling import fill
from ...operators.kernels import Taps, as_tensor, place_kernel
from ...operators.probed import Probed, signs
from ...utils.devices import may_read
from .white import estimate_noise

LEAST_SIDE = 16
# The estimator is tried on the data of a random scene whose neighbouring pixels differ by this much. It must find noise
# of the second level, and of the level that it reads in the real data, to within a share and a number of levels.
CONTRAST, TRIAL_NOISE, TRIAL_SHARE, TRIAL_SLACK = 8.0, 8.0, 0.25, 0.1


class UnknownNoiseError(ValueError):
    """The noise cannot be estimated, and must be stated."""


def _scene(height: int, width: int) -> np.ndarray:
    """Its power falls with the square of the frequency, as that of photographs does."""
    frequencies = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
    white = np.fft.rfft2(np.random.default_rng(0).standard_normal((height, width)))
    scene = np.fft.irfft2(white / frequencies.clip(1 / max(height, width)), (height, width))
    return scene * CONTRAST / max(np.diff(scene.ravel()).std(), 1e-9)


def _similar_kernel(operator: Probed) -> Taps:
    """A blur that is about as wide as a row of the operator. It errs narrow, so that no detail passes for noise."""
    scale, energy = round(operator.scale), float(operator.energies.max())
    if energy * scale**2 < 0.5:
        return place_kernel(f"gaussian:{min(0.8 / math.sqrt(4 * math.pi * energy), 3 * scale)}", scale)
    return place_kernel("bicubic" if energy < 0.5 else "none", scale)


def measured_noise(operator: Probed, y: Tensor, valid: Tensor | None, unit: float) -> Tensor:
    """``(N,)``: the deviation of white noise in the data ``y``, for images in which one level of 255 is ``unit``."""
    if may_read(y) and not y.is_complex() and y.ndim > 2 and min(y.shape[-2:]) >= LEAST_SIDE:
        taps = _similar_kernel(operator)
        used = (operator.is_used if valid is None else operator.is_used & valid).view(y.shape)
        gain = operator.gain.view(-1, *[1] * (y.ndim - 1))

        def estimate(levels: Tensor) -> Tensor:
            planes, unused = (part.reshape(-1, *y.shape[-2:]) for part in (fill(levels, used), ~used))
            found = estimate_noise(planes - planes.mean((1, 2), keepdim=True), unused.to(y.dtype), taps)
            return found.view(len(y), -1).square().mean(1).sqrt()

        scene = as_tensor(_scene(operator.height, operator.width), y).expand(len(y), *operator.linear.shape)
        found = estimate(y / (gain * unit))
        with torch.no_grad():
            clean, trials = operator.linear(scene.contiguous()) / gain, torch.stack([found, TRIAL_NOISE + 0 * found])
            errors = torch.stack([estimate(clean + level.view_as(gain) * signs(0, clean)) for level in trials]) - trials
        if (errors.abs() < TRIAL_SHARE * trials + TRIAL_SLACK).all():
            return found * operator.gain * unit
    raise UnknownNoiseError(
        "the noise cannot be estimated from this operator's data, which do not look like a picture: "
        "pass noise_std, in the data's units. It may be 0"
    )
