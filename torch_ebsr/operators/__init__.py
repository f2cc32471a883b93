"""The linear operators and their explicit adjoints. The backends are tested against these."""

from .base import Operator
from .blur import BlurDecimate
from .filters import FilterBank, local_mean
from .linear import LinearOperator

__all__ = ["BlurDecimate", "FilterBank", "LinearOperator", "Operator", "local_mean"]
