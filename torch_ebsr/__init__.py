"""Empirical Bayesian image super-resolution as a PyTorch module."""

from . import migrations as _migrations
from .degradation.noise import Noise
from .degradation.value import Degradation
from .estimation.search import estimate_kernel
from .guides import Guide
from .solvers.multiframe import Fusion, MultiFrameSolver
from .solvers.nbsr import NBSRSolver
from .solvers.single import EBSRSolver
from .solvers.solve import Solution
from .utils.openmp import survive_forks as _survive_forks

__all__ = [
    "Degradation",
    "EBSRSolver",
    "Fusion",
    "Guide",
    "MultiFrameSolver",
    "NBSRSolver",
    "Noise",
    "Solution",
    "__version__",
    "estimate_kernel",
]
__version__ = "0.2.0"

_migrations.alias_moved_modules()
_survive_forks()
