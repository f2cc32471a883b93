"""What was found of one picture, in plain words."""

import numpy as np

from ..operators.kernels import Array, has_gaps, place_kernel
from ..operators.sizes import factors
from .noise import NOISE_MODELS, PhotonNoise
from .value import Degradation

# In cycles per input pixel. Blur is judged at the last of them, where a bicubic reduction keeps nine tenths.
FREQUENCIES = np.linspace(0, 0.3, 13)
# A kernel that keeps at least this share of such fine detail gets these words.
SOFTNESS = {0.85: "taken as sharp", 0.4: "soft", 0.0: "blurred or enlarged before"}
# Only sharpening raises any detail by this factor.
HALO_GAIN = 1.04
# A kernel's error raises the level in the channels to at most this multiple of it.
ERROR_TO_LEVEL = 1.74


def _blur(kernel: Array, scale: tuple[float, float]) -> str:
    profiles = kernel.sum(1), kernel.sum(0)
    phases = [np.outer(FREQUENCIES / factor, np.arange(side)) for side, factor in zip(kernel.shape, scale, strict=True)]
    gains = np.abs([np.exp(2j * np.pi * phase) @ profile for phase, profile in zip(phases, profiles, strict=True)])
    softness = next(words for least, words in SOFTNESS.items() if gains[:, -1].min() >= least)
    if has_gaps(place_kernel(kernel, 1)) and softness == SOFTNESS[0.0]:
        softness = "shaken or out of focus"
    halos = ", with halos from sharpening" if gains.mean(0).max() > HALO_GAIN else ""
    # The widths are those of the box that is as high as the kernel's profile.
    return f"{softness}{halos} (kernel about {1 / profiles[1].max():.1f}×{1 / profiles[0].max():.1f} pixels wide)"


def _noise(found: Degradation) -> str:
    if isinstance(first := found.noises()[0], PhotonNoise):
        gain, offset, std = (float(part.mean()) for part in (first.gain, first.offset, first.std))
        return f"photon noise with a gain of {gain:.3g}, an offset of {offset:.4g} and read noise of {std:.3g}"
    low, high = (f"{float(level):.3g}" for level in found.noise_std.aminmax())
    levels = low if low == high else f"{low} to {high}"
    black, white = found.noise_range or (0, 255)
    if float(high) < ERROR_TO_LEVEL * max(found.blur.doubts) * (white - black) / 255:
        return f"solved cautiously at a noise of {levels}, as the blur is not known exactly"
    names = [name for name, kind in NOISE_MODELS.items() if type(found.noises()[0]) is kind and name != "white"]
    return " ".join([*names, "noise", levels])


def in_words(found: Degradation) -> str:
    """One line on the blur, the compression and the noise. Bands with kernels of their own are told as their mean."""
    kernel = found.decimation.grid.kernels(found.blur.kernels).mean(0)
    jpeg = next((f"JPEG {compression}" for compression in found.jpeg if compression), "no JPEG compression")
    return f"{_blur(kernel, factors(found.scale))}, {jpeg}, {_noise(found)}"
