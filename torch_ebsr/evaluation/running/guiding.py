"""The rows in which another row's network guides the solver."""

from collections.abc import Mapping, Sequence

from ...priors.store import BEST_PRIOR
from ...solvers.base import Solver
from .contenders import BLIND_MODES, BURST_MODES, Builtin, Contender, MethodLike, PerCase, Setting
from .networks import Checkpoint, Factory


class Guided(Contender):
    """The solver with the best prior and a network as its guide. It is told what the protocol's other solvers are."""

    def __init__(self, network: MethodLike, mode: str = "") -> None:
        self.network, self.mode = network, mode

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        guide = self.network.guide(setting) if isinstance(self.network, Checkpoint | Factory) else self.network
        if setting.protocol.has_no_kernel and setting.protocol.blind and not self.mode:
            return Builtin("photo", guide=guide).rows(label, setting)
        return Builtin("ebsr" + f":{self.mode}" * bool(self.mode), prior=BEST_PRIOR, guide=guide).rows(label, setting)


def with_guided(methods: Mapping[str, MethodLike], guides: str | Sequence[str] | None) -> dict[str, MethodLike]:
    """The methods, with ``NAME-guided`` after each that ``guides`` names. It may end in a mode, as ``NET:blind``."""
    guides = [guides] if isinstance(guides, str) else guides or []
    networks = [
        name
        for name, method in methods.items()
        if isinstance(method, Checkpoint | Factory) or (callable(method) and not isinstance(method, Solver))
    ]
    added: dict[str, dict[str, MethodLike]] = {name: {} for name in methods}
    for guide in guides:
        name, _, mode = str(guide).rpartition(":")
        if guide in networks or mode not in BLIND_MODES + BURST_MODES:
            name, mode = guide, ""
        if name not in networks:
            known = ", ".join(map(repr, networks)) or "there is none"
            raise ValueError(f"a guide must be the name of a network among the methods ({known}), got {guide!r}")
        if (label := f"{name}-guided" + f":{mode}" * bool(mode)) in methods:
            raise ValueError(f"two rows are named {label!r}")
        added[name][label] = Guided(methods[name], mode)
    return {label: row for name, method in methods.items() for label, row in {name: method, **added[name]}.items()}
