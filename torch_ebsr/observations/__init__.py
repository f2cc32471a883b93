"""Observations: how the data came from the image. The loop is handed one, and never asks which."""

from .base import MIN_NOISE_STD, Observation

__all__ = ["MIN_NOISE_STD", "Observation"]
