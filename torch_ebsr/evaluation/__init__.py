"""Benchmarks: protocols, scores and tables."""

from .datasets import ImageFolder
from .metrics import psnr, ssim
from .protocols import PROTOCOLS, Protocol
from .results import ImageScore, Results, Row
from .run import IncompleteEvaluation, evaluate

__all__ = [
    "PROTOCOLS",
    "ImageFolder",
    "ImageScore",
    "IncompleteEvaluation",
    "Protocol",
    "Results",
    "Row",
    "evaluate",
    "psnr",
    "ssim",
]
