"""Empirical Bayesian image super-resolution as a PyTorch module."""

from .nbsr import NBSRSolver
from .solver import EBSRSolver, Solution

__all__ = ["EBSRSolver", "NBSRSolver", "Solution", "__version__"]
__version__ = "0.1.0"
