"""The rows of a table: how each kind of method is built for a case."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...guides import Guide
from ...solvers.base import Solver
from ...solvers.multiframe import MultiFrameSolver
from ...solvers.single import EBSRSolver
from ...utils import checks
from ..recipes.operators import Masking
from ..recipes.protocols import Protocol
from ..scoring.catalogue import METRICS, Metric
from ..sets.case import Case, Images
from .methods import EBSR_OPTIONS, METHODS, Method
from .physics import GivenPhysics, import_deepinv, takes_physics

SOLVERS = (*EBSR_OPTIONS, "nbsr")
#: What a solver may be told, after a colon in its name. The first two go with any protocol.
BLIND_MODES, BURST_MODES = ("blind", "true-kernel"), ("one-frame", "all-frames", "true-motion")


class Setting(NamedTuple):
    """What is known before the first case."""

    dataset: str
    images: Images
    protocol: Protocol
    solver_options: Mapping[str, Any]
    device: torch.device | str | None

    def scored_by(self, metrics: Sequence[Metric] | None) -> "Setting":
        """What is scored is solved, and metrics other than the built-in ones see all colours."""
        sees_colour = any(metric.name not in METRICS for metric in metrics or [])
        return self._replace(solver_options={"color": "all", **self.solver_options}) if sees_colour else self


class Contender(ABC):
    """A kind of method that needs more than the input."""

    @abstractmethod
    def rows(self, label: str, setting: Setting) -> dict[str, "PerCase"]:
        """The rows that it adds to the table, by name. Whatever can be checked beforehand is checked here."""


@dataclass(frozen=True)
class PerCase(Contender):
    """A method that is built for each `Case`, such as a network that is told ``case.protocol.kernel``."""

    build: Callable[[Case], Method]
    #: Whether the method takes all frames of a burst, as ``(1, F, C, h, w)``.
    burst: bool = False
    #: The module whose settings and weights the row reports.
    module: Any = None
    #: False for results that were made elsewhere, whose cost is unknown.
    runs: bool = True

    def rows(self, label: str, setting: Setting) -> dict[str, "PerCase"]:
        if self.burst and not setting.protocol.frames:
            raise ValueError(f"the method {label!r} takes a burst, so it needs the protocol 'burst'")
        return {label: self}


def fixed(method: Any) -> PerCase:
    """The same method for every case. One that takes a ``physics`` gets the case's."""
    if takes_physics(method):
        import_deepinv()
        return PerCase(partial(GivenPhysics, method), module=method)
    return PerCase(lambda _: method, burst=isinstance(method, MultiFrameSolver), module=method)


class Builtin(Contender):
    """One of `METHODS` with solver options of its own, as in ``Builtin("foe", iterations=20)``.

    A solver's name may end in a mode, as in ``"foe:blind"``. Without one, each mode of the protocol gets a row.
    """

    def __init__(self, name: str, **options: Any) -> None:
        self.name, colon, self.mode = str(name).partition(":")
        checks.one_of("method", self.name, SOLVERS if colon else METHODS)
        self.burst_modes = BURST_MODES if self.name in EBSR_OPTIONS else ()
        if colon:
            checks.one_of(f"the mode in {name!r}", self.mode, BLIND_MODES + self.burst_modes)
        self.options = options | EBSR_OPTIONS.get(self.name, {})

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        protocol, options = setting.protocol, {**setting.solver_options, **self.options}
        if self.name == "malvar" and protocol.name != "mosaic":
            warnings.warn("'malvar' has a row only under the protocol 'mosaic'", stacklevel=2)
            return {}
        if protocol.has_operator and self.name in (*SOLVERS, "photo"):
            if self.mode or self.name not in EBSR_OPTIONS:
                raise ValueError(f"{label!r} is for blurred images: under {protocol.name!r}, name a prior alone")
            return {label: _under_operator(protocol, options)}
        if self.name not in SOLVERS:
            return {label: fixed(METHODS[self.name](protocol, options))}
        modes: Sequence[str] = BLIND_MODES if protocol.blind else self.burst_modes if protocol.frames else []
        if protocol.blind and protocol.has_no_kernel:
            if self.mode == "true-kernel":
                raise ValueError(f"the inputs of {protocol.name!r} have no true kernel that a solver could be told")
            modes = ["blind"]
        elif protocol.blind and protocol.photographed and not setting.images.kernels:
            lack = f"the true kernels of {setting.dataset} were not found: name their folder with --kernels"
            if self.mode not in ("", "blind"):
                raise ValueError(f"{lack} (ImageFolder's kernels in Python)")
            if not self.mode:
                warnings.warn(f"{lack} to get a row with them", stacklevel=2)
            modes = ["blind"]
        named = {label: self.mode} if self.mode or not modes else {f"{label}:{mode}": mode for mode in modes}
        return {name: self._row(mode, protocol, options).rows(name, setting)[name] for name, mode in named.items()}

    def _row(self, mode: str, protocol: Protocol, options: dict[str, Any]) -> PerCase:
        def make(recipe: Protocol) -> Method:
            return METHODS[self.name](recipe, options)

        if mode == "blind":
            return fixed(make(protocol if protocol.blind else replace(protocol, kernel="auto")))
        if mode in ("all-frames", "true-motion"):
            fuse = protocol.build(MultiFrameSolver, **options)
            if mode == "all-frames":
                return fixed(fuse)
            return PerCase(lambda case: partial(fuse, motion=case.motion), burst=True, module=fuse)
        if protocol.blind:
            return PerCase(lambda case: make(case.protocol), module=make(replace(protocol, kernel=[[1.0]])))
        return fixed(make(protocol))


def _under_operator(protocol: Protocol, options: dict[str, Any]) -> PerCase:
    """The solver, called as a user would call it on a mosaic, on missing pixels, or on other data."""
    solver = protocol.solver(**options, **({"mosaic": "RGGB"} if protocol.name == "mosaic" else {}))

    def solve(case: Case, small: Tensor) -> Tensor:
        if protocol.name == "mosaic":
            return solver(small.sum(1, keepdim=True))
        if isinstance(case.operator, Masking):
            return solver(small, mask=case.operator.mask.to(small.device))
        assert case.measured is not None
        stated = {"prior": solver.prior, "color": "all", "data_range": 1.0, **protocol.known_noise}
        return EBSRSolver(operator=case.operator, **(stated | options))(case.measured.to(small.device))

    return PerCase(lambda case: partial(solve, case), module=solver)


MethodLike = str | Method | Contender
Methods = MethodLike | Sequence[MethodLike] | Mapping[str, MethodLike]


def named_methods(methods: Methods) -> dict[str, MethodLike]:
    """Whatever `evaluate` takes as its methods, by name."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str | Contender) or callable(methods) else list(methods)
        names = [item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__) for item in listed]
        if len(set(names)) < len(names):
            raise ValueError(f"two methods share a name in {names}: pass a dict from names to methods")
        methods = dict(zip(names, listed, strict=True))
    if not methods:
        raise ValueError("there is no method to evaluate")
    return dict(methods)


def _in_its_range(network: Method, setting: Setting) -> Method:
    """A network that enlarges 0–255 or −1 to 1 gets that range, as it does when it is a guide."""
    if setting.protocol.scale != 1:
        # A function may fail on the guide's test picture in any way, and still take the cases.
        with suppress(Exception):
            served = Guide(network, tile=0)
            if served.needs(torch.empty(0, device=setting.device)).value_range != (0, 1):
                return served
    return network


def table_rows(methods: Methods, setting: Setting) -> dict[str, PerCase]:
    """The rows that the methods have under one setting."""
    rows: dict[str, PerCase] = {}
    for label, method in named_methods(methods).items():
        if isinstance(method, Solver):
            setting.protocol.check(method)
        elif callable(method) and not takes_physics(method):
            method = _in_its_range(method, setting)
        contender = method if isinstance(method, Contender) else fixed(method) if callable(method) else Builtin(method)
        added = contender.rows(label, setting)
        if twice := sorted(added.keys() & rows.keys()):
            raise ValueError(f"two rows are named {twice[0]!r}")
        rows |= added
    return rows
