"""The methods and the metrics that the words of a command stand for."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..evaluation import Builtin, Checkpoint, Factory, Outputs
from ..evaluation.run import DEFAULT_METHODS
from ..evaluation.running.contenders import MethodLike
from ..evaluation.running.importing import imported, names_code
from ..evaluation.running.networks import with_guided
from ..priors.store import BEST_PRIOR


def _builtins(names: Sequence[str], priors: Sequence[str]) -> list[tuple[str, MethodLike]]:
    """The method ``ebsr`` takes the ``priors``, and has a row such as ``ebsr(mine)`` for each if there are several."""
    titles, methods = file_titles(priors), list[tuple[str, MethodLike]]()
    if priors and not any(name.split(":")[0] == "ebsr" for name in names):
        names = [*names, "ebsr"]
    for name in dict.fromkeys(names):
        if name.split(":")[0] != "ebsr" or not priors:
            methods.append((name, Builtin(name)))
            continue
        for title, prior in titles.items():
            label = name.replace("ebsr", f"ebsr({title})") if len(titles) > 1 else name
            methods.append((label, Builtin(name, prior=prior)))
    return methods


def _model(name: str, sources: list[str], weights: str | None) -> MethodLike:
    if not any(map(names_code, sources)):
        if weights is not None:
            raise ValueError(f"--weights goes with --model {name}=MODULE:FACTORY, and {sources[0]} is a checkpoint")
        return Checkpoint(*sources)
    if len(sources) > 1:
        raise ValueError(f"two rows are named {name!r}")
    return Factory(sources[0], weights)


def methods_from(args: argparse.Namespace) -> dict[str, MethodLike]:
    """The built-in methods, saved results and networks, by their rows' names."""
    outputs, patterns = args.outputs or [], dict(args.outputs_pattern or [])
    models, weights = args.model or [], dict(args.weights or [])
    if strays := patterns.keys() - dict(outputs).keys():
        raise ValueError(f"--outputs-pattern names {min(strays)!r}, but no --outputs does")
    if strays := weights.keys() - dict(models).keys():
        raise ValueError(f"--weights names {min(strays)!r}, but no --model does")
    if len(weights) < len(args.weights or []):
        raise ValueError("a network has one --weights: for several scales, write {scale} in its path")
    names = args.method or (("input", "foe", BEST_PRIOR) if args.suite else DEFAULT_METHODS)
    methods = _builtins(names, args.prior or [])
    methods += [(name, Outputs(folder, patterns.get(name), max_pixels=args.max_pixels)) for name, folder in outputs]
    for name in dict(models):
        methods.append((name, _model(name, [path for owner, path in models if owner == name], weights.get(name))))
    labels = [name for name, _ in methods]
    if twice := [name for name in labels if labels.count(name) > 1]:
        raise ValueError(f"two rows are named {twice[0]!r}")
    return with_guided(dict(methods), args.guide)


def named_metrics(words: Sequence[str]) -> dict[str, Any]:
    """Each word is a metric's name or ``module:name``, optionally after ``COLUMN=``."""
    metrics: dict[str, Any] = {}
    for word in dict.fromkeys(words):
        column, _, source = word.rpartition("=")
        metric = imported(source) if ":" in source else source.lower()
        column = column or (metric if isinstance(metric, str) else getattr(metric, "name", source.rpartition(":")[2]))
        if metrics.setdefault(column, metric) != metric:
            raise ValueError(f"two metrics are named {column!r}")
    return metrics


def file_titles(texts: Sequence[str]) -> dict[str, str]:
    """Names and paths, by what tables call them: a file's stem, or as much of its path as tells it from the others."""
    paths = {text: os.path.abspath(text) for text in texts}
    stems = {text: Path(text).stem if Path(text).is_file() else Path(text).name for text in paths}
    titles = {}
    for text, stem in stems.items():
        alike = [paths[other] for other in paths if stems[other] == stem]
        titles[os.path.relpath(text, os.path.commonpath(alike)) if len(set(alike)) > 1 else stem] = text
    return titles
