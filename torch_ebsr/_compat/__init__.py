"""Released import paths and retired helpers. Only the package's own ``__init__`` imports this, to install it.

Old programs and old pickles name modules that have since moved, and names that have since left their module. `paths`
lists both, and nothing that it lists is imported before it is asked for.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from .paths import LEFT, MOVED

_ROOT = __name__.partition(".")[0]


def _import(name: str) -> ModuleType:
    return importlib.import_module(f"{_ROOT}.{name}")


def _released(module: str, name: str) -> Any:
    """The ``__getattr__`` of a module, whose path is given without the root."""
    path = f"{module}.{name}".lstrip(".")
    if path in MOVED:
        return _import(path)
    for home, names in LEFT.get(module, {}).items():
        for entry in names.split():
            old, _, new = entry.partition("=")
            if old == name:
                return getattr(_import(home), new or old)
    raise AttributeError(f"module {f'{_ROOT}.{module}'.rstrip('.')!r} has no attribute {name!r}")


def _equip(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_released, module.__name__.partition(".")[2])


class _Alias(Loader):
    """Gives the very module that an old path stands for, so that patching either changes both."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _import(MOVED[module.__name__.partition(".")[2]])


class _Equipping(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _equip(module)


# The modules that have lost a name or a submodule.
_CHANGED = {*LEFT, *(path.rpartition(".")[0] for path in MOVED)}


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        root, _, module = name.partition(".")
        if root == _ROOT and module in MOVED:
            return ModuleSpec(name, _Alias())
        spec = PathFinder.find_spec(name, path) if root == _ROOT and module in _CHANGED else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Equipping(name, spec.loader.path)
        return spec


def install() -> None:
    """Make every released path and name work."""
    sys.meta_path.insert(0, _Finder())
    for module in _CHANGED:
        if loaded := sys.modules.get(f"{_ROOT}.{module}".rstrip(".")):
            _equip(loaded)
