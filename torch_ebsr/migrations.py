"""Opening the solvers that earlier releases pickled or exported. The readers of other files check their versions."""

import sys
from typing import Any

#: The modules that pickles of 0.1.0 name, and where their classes are now.
MOVED = {"cg": "operators.cg", "kernels": "operators.kernels", "nbsr": "solvers.nbsr", "solver": "solvers.single"}
#: What an earlier release meant where it stored nothing. A stored solver keeps this, whatever today's defaults are.
UNSTORED: dict[str, Any] = {"jpeg": None, "noise_model": "white", "ensemble": False, "fixed_steps": False}
# Earlier pickles hold these arguments as attributes, and the second kind with an underscore before the name.
_PUBLIC = (
    *("scale", "align", "boundary", "noise_std", "iterations", "color", "data_range", "backend", "tile"),
    *("differentiable", "ensemble", "fixed_steps", "motion", "samples", "burn_in", "seed"),
)
_PRIVATE = ("size", "jpeg", "noise_model", "degradation", "bounds")


def alias_moved_modules() -> None:
    """Let `pickle` find the classes under their old paths."""
    for old, new in MOVED.items():
        sys.modules[f"{__package__}.{old}"] = sys.modules[f"{__package__}.{new}"]


def solver_arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """Today's arguments for a solver of which an earlier release stored these."""
    arguments = UNSTORED | stored
    if arguments.get("cg_tolerance") == 1e-4:  # This default stood for the prior's own.
        arguments["cg_tolerance"] = None
    if "burn_in" in arguments:  # NBSR stored what it derived from its own arguments.
        arguments |= {"iterations": None, "tile": None}
    return arguments


def solver_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Today's state of a solver that was pickled as its raw attributes."""
    state = dict(attributes)
    stored = {name: state.pop(name) for name in _PUBLIC if name in state}
    stored |= {name: state.pop(f"_{name}") for name in _PRIVATE if f"_{name}" in state}
    given, name, taps = state.pop("_given_kernel", None), state.pop("kernel_name"), state.pop("taps")
    stored["kernel"] = (name or taps.kernels(stored["align"])) if given is None else given
    stored["cg_steps"], stored["cg_tolerance"] = state.pop("stopping")[:2]
    if not state.pop("_chose_iterations", True):
        stored["iterations"] = None
    state.pop("_description", None)
    return state | {"arguments": solver_arguments(stored)}
