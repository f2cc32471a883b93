"""Fitting priors to a folder of images."""

from .fit import OBJECTIVES, Settings, train

__all__ = ["OBJECTIVES", "Settings", "train"]
