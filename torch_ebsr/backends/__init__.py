"""The one solve with ``W``, and the choice among the backends that are its fast paths."""

from .choice import BACKENDS, chosen_backend, response_energy, solve, use_backend
from .plain import Solved

__all__ = ["BACKENDS", "Solved", "chosen_backend", "response_energy", "solve", "use_backend"]
