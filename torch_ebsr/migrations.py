"""Opening the modules that earlier releases pickled. Other stored files have a version, which their readers check."""

import sys
from importlib import import_module

#: The modules that pickles of 0.1.0 name, and where their classes are now.
MOVED = {"cg": "operators.cg", "kernels": "operators.kernels", "nbsr": "solvers.nbsr", "solver": "solvers.single"}


def alias_moved_modules() -> None:
    """Let `pickle` find the classes under their old paths."""
    for old, new in MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
