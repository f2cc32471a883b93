"""The kinds of noise. Each is a subclass of `Noise` in a file of its own, and a row of `NOISE_MODELS`."""

from .camera import CameraNoise
from .white import Noise, Part

__all__ = ["NOISE_MODELS", "CameraNoise", "Noise", "Part"]

#: The names that ``noise_model=`` takes, and under which a kind is saved.
NOISE_MODELS: dict[str, type[Noise]] = {"white": Noise, "camera": CameraNoise}
