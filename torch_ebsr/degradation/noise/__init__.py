"""The kinds of noise. Each is a subclass of `Noise` in a file of its own, and a row of `NOISE_MODELS`."""

from .camera import CameraNoise
from .photon import PhotonNoise
from .white import NOISE_MODELS, Noise, Part

__all__ = ["AUTO", "NOISE_MODELS", "CameraNoise", "Noise", "Part", "PhotonNoise"]

NOISE_MODELS.update(photon=PhotonNoise, camera=CameraNoise)
#: It stands for the first of those kinds that recognises an image's noise, and otherwise for white noise.
AUTO = "auto"
