"""Benchmarks: protocols, scores and tables.

A `Protocol` turns a data set into cases, and each row of the table builds its method for a `Case`.
"""

from .metrics import psnr, ssim
from .recipes.protocols import PROTOCOLS, Protocol
from .reports.figure import zoomed_figure
from .results import Results
from .run import IncompleteEvaluation, evaluate
from .running.contenders import Builtin, PerCase
from .running.networks import Checkpoint, Factory
from .running.outputs import Outputs
from .running.saving import write_inputs
from .scoring.catalogue import METRICS, Metric
from .scoring.rows import ImageScore, Row
from .sets.case import Case, cases
from .sets.datasets import ImageFolder

__all__ = [
    "METRICS",
    "PROTOCOLS",
    "Builtin",
    "Case",
    "Checkpoint",
    "Factory",
    "ImageFolder",
    "ImageScore",
    "IncompleteEvaluation",
    "Metric",
    "Outputs",
    "PerCase",
    "Protocol",
    "Results",
    "Row",
    "cases",
    "evaluate",
    "psnr",
    "ssim",
    "write_inputs",
    "zoomed_figure",
]
