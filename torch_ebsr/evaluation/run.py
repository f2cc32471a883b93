"""Scoring methods on a set of images."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..operators.kernels import KernelLike
from ..utils import distributed
from ..utils.atomic import PathLike, refuse_existing
from .recipes.protocols import OWN_NOISE, Protocol
from .recipes.ratios import Scale, scale_text
from .running.contenders import MethodLike as MethodLike
from .running.contenders import Methods, PerCase, Setting, table_rows
from .running.cost import count_weights
from .running.saving import run_folder, safe_name, save_image
from .running.trial import attempt
from .scoring.results import ImageScore, Results, Row
from .sets.case import cases_of, open_images

DEFAULT_METHODS = ("nearest", "bicubic", "ebsr")


def _score_image(
    setting: Setting, index: int, rows: dict[str, PerCase], folders: dict[str, Path], warm_up: bool, cost: bool
) -> dict[str, list[ImageScore]]:
    """Each row's scores on the cases of one image."""
    scores: dict[str, list[ImageScore]] = {label: [] for label in rows}
    for case in cases_of(setting.images, index, setting.protocol):
        for label, row in rows.items():
            try:
                result, score = attempt(row, case, setting.device, warm_up and not scores[label], cost)
            except ValueError as error:
                raise ValueError(f"method {label!r}: {error}") from error
            scores[label].append(replace(score, original=setting.images.scenes[index]))
            if folders:
                save_image(result[0], folders[label] / f"{case.name}.png", case.levels)
    return scores


def evaluate(
    data: Any,
    methods: Methods = DEFAULT_METHODS,
    *,
    protocol: str | Protocol = "bicubic",
    scale: Scale | None = None,
    lr_folder: PathLike | None = None,
    kernel: KernelLike | None = None,
    noise: float = OWN_NOISE,
    seed: int = 0,
    jpeg: int | None = None,
    name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    cost: bool = False,
    save_images: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    distribute: bool = False,
) -> Results:
    """Score methods on one data set under one protocol, with a row for each method.

    Args:
        data: A folder of originals or of LR/HR pairs, a data set's own folder, an `ImageFolder`, or a torch dataset.
        methods: A list, or a dict from the rows' names, of names from `METHODS`, callables, `Builtin`, `Outputs`,
            `Checkpoint` and `PerCase`. A callable maps ``(1, C, h, w)`` in 0–1 to ``(1, C, scale·h, scale·w)``.
        protocol: A name, with ``scale`` and optionally ``kernel``, ``noise`` (0–255), ``seed`` and ``jpeg`` (a
            quality); or a `Protocol`.
        lr_folder: Ready-made inputs. The protocol then says how they were made, and how to score.
        name: The data set's name in the table. The default is the folder's.
        solver_options: For ``"ebsr"``, ``"ebsr+"`` and ``"ebsr++"``, such as ``{"color": "all", "jpeg": "auto"}``.
        device: Where inputs go, unless the method is a network whose weights are elsewhere.
        cost: Also measure weights, FLOPs and peak memory. Each method then runs four times on each case.
        save_images: A folder for the results, as ``DATASET/PROTOCOL_xSCALE/METHOD/NAME.png``.
        distribute: Share the images among the processes of `torch.distributed`. All must call, and all get the table.
    """
    if isinstance(protocol, str):
        if scale is None and protocol != "levin":
            raise ValueError(f"the protocol {protocol!r} needs a scale")
        scale = 1 if scale is None else scale
        protocol = Protocol.named(protocol, scale, kernel=kernel, noise=noise, seed=seed, jpeg=jpeg)
    elif scale not in (None, protocol.scale) or kernel is not None or noise or seed or jpeg is not None:
        raise ValueError("a Protocol has its own scale, kernel, noise, seed and jpeg: set them in Protocol.named")
    images = open_images(data, protocol, lr_folder)
    setting = Setting(name or images.name, images, protocol, solver_options or {}, device)
    rows = table_rows(methods, setting)

    indices = range(len(images.names))
    mine = distributed.my_share(indices) if distribute else indices
    folders = {}
    if save_images is not None:
        folders = {label: run_folder(save_images, setting.dataset, protocol) / safe_name(label) for label in rows}
        for case in (case for index in mine for case in protocol.variants(images.names[index])):
            for folder in folders.values():
                refuse_existing(folder / f"{case}.png", overwrite)

    scored: list[tuple[int, dict[str, list[ImageScore]]]] = []
    failures: list[str] = []
    title = f"{setting.dataset} x{scale_text(protocol.scale)}"
    for index in tqdm(mine, title, unit="image", leave=False, disable=not progress):
        try:
            scored.append((index, _score_image(setting, index, rows, folders, not scored, cost)))
        except (ValueError, OSError) as error:
            named = str(error).startswith(images.describe(index))
            failures.append(str(error) if named else f"{images.describe(index)}: {error}")
    if distribute:
        scored, failures = sorted(distributed.gather(scored)), distributed.gather(failures)
    dataset = setting.dataset + f" (incomplete: {len(scored)} of {len(indices)})" * bool(failures)
    measured = []
    for label, row in rows.items() if scored else ():
        scores = [score for _, by_row in scored for score in by_row[label]]
        weights = count_weights(row.module) if cost else None
        measured.append(replace(Row.measured(dataset, protocol, label, row.module, scores, []), weights=weights))
    if failures:
        raise IncompleteEvaluation(failures, Results(measured))
    return Results(measured)


class IncompleteEvaluation(ValueError):
    """Some images could not be scored. ``results`` has the others, under a data set name marked as incomplete."""

    def __init__(self, failures: list[str], results: Results) -> None:
        super().__init__("\n".join(failures))
        self.failures = failures
        self.results = results
