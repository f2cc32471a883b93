"""Empirical Bayesian image super-resolution as a PyTorch module."""

from . import _compat
from .solvers.blind import estimate_kernel
from .solvers.multiframe import Fusion, MultiFrameSolver
from .solvers.nbsr import NBSRSolver
from .solvers.single import EBSRSolver, Solution
from .utils.openmp import survive_forks as _survive_forks

__all__ = ["EBSRSolver", "Fusion", "MultiFrameSolver", "NBSRSolver", "Solution", "__version__", "estimate_kernel"]
__version__ = "0.2.0"

_compat.install()
_survive_forks()
