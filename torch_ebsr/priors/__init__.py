"""Priors: filters, and the rule for the variances of their responses."""

from .adaptive import AdaptivePrior
from .base import Estimate, Prior
from .closed_form import ClosedFormPrior
from .colour import ColourPrior
from .mixture import MixturePrior
from .store import PRIOR_NAMES, load_prior, save_prior
from .two_grid import TwoGridPrior

__all__ = [
    "PRIOR_NAMES",
    "AdaptivePrior",
    "ClosedFormPrior",
    "ColourPrior",
    "Estimate",
    "MixturePrior",
    "Prior",
    "TwoGridPrior",
    "load_prior",
    "save_prior",
]
