"""Fitting priors to a folder of images."""

from .fit import OBJECTIVES, train
from .settings import Settings

__all__ = ["OBJECTIVES", "Settings", "train"]
