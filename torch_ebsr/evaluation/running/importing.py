"""A user's own code, named on the command line."""

import importlib
import importlib.util
import os
import re
import sys
from functools import reduce
from pathlib import Path
from typing import Any

_OBJECT = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")


def names_code(text: str) -> bool:
    """Whether the text is ``module:name`` or ``file.py:name``, and not the path of a file."""
    return bool(_OBJECT.fullmatch(text)) and not os.path.exists(text)


def imported(text: str) -> Any:
    """The object that ``module:name`` or ``file.py:name`` stands for. A module may lie in the current folder."""
    if not (parts := _OBJECT.fullmatch(text)):
        raise ValueError(f"expected MODULE:NAME or FILE.py:NAME, got {text!r}")
    module, folder = parts["module"], Path.cwd()
    if module.endswith(".py"):
        if not (path := Path(module).resolve()).is_file():
            raise FileNotFoundError(f"{module} does not exist")
        module, folder = path.stem, path.parent
    # The folder stays on the path, because the code may import its neighbours only when it is called.
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        if parts["module"].endswith(".py"):
            # By its path, as two projects may both have a file such as model.py.
            spec: Any = importlib.util.spec_from_file_location(f"{module}_{abs(hash(path))}", path)
            loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(loaded)
        else:
            loaded = importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{text} could not be imported: {error}") from None
    try:
        return reduce(getattr, parts["name"].split("."), loaded)
    except AttributeError:
        raise ValueError(f"{parts['module']} has no {parts['name']!r}") from None
