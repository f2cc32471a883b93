"""The linear operators and their explicit adjoints. The backends are tested against these."""

from .base import Operator
from .blur import BlurDecimate
from .filters import FilterBank, local_mean

__all__ = ["BlurDecimate", "FilterBank", "Operator", "local_mean"]
