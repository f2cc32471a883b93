"""Scoring methods on a set of images."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..utils import distributed
from ..utils.atomic import PathLike
from .plan import settings_for
from .recipes.ratios import Scale, scale_text
from .results import Results
from .running.contenders import Methods, PerCase, Setting, named_methods, table_rows
from .running.networks import with_guided
from .running.saving import SavedRow, run_folder, safe_name
from .running.trial import attempt
from .scoring.catalogue import Metric, Metrics, chosen_metrics, usable_metrics
from .scoring.rows import ImageScore, Row, unusable_cases
from .sets.case import cases_of, lacks_originals

DEFAULT_METHODS = ("nearest", "bicubic", "ebsr")
_Scores = dict[str, list[ImageScore]]


def evaluate(
    data: Any,
    methods: Methods = DEFAULT_METHODS,
    *,
    protocol: Any = "bicubic",
    scale: Scale | None = None,
    lr_folder: PathLike | None = None,
    kernel: Any = None,
    noise: float | Sequence[float] | None = None,
    photons: float | Sequence[float] | None = None,
    seed: int = 0,
    jpeg: int | Sequence[int | None] | None = None,
    score_on: str | None = None,
    missing: float | None = None,
    metrics: Metrics | None = None,
    guide: str | Sequence[str] | None = None,
    name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    known_noise: bool = False,
    device: torch.device | str | None = None,
    cost: bool = False,
    save_images: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    distribute: bool = False,
) -> Results:
    """Score methods on one data set, with a row for each method under each protocol.

    Args:
        data: A folder of originals or of LR/HR pairs, a data set's own folder, an `ImageFolder`, or a torch dataset.
        methods: A list, or a dict from the rows' names, of names such as ``"bicubic"`` or a prior's, callables,
            `Builtin`, `Outputs`, `Checkpoint`, `Factory` and `PerCase`. A callable maps ``(1, C, h, w)`` in 0–1 to
            its enlargement, or is a ``model(y, physics)`` of deepinv.
        protocol: A name or an operator, which `Protocol.named` gets with ``scale``, ``kernel``, ``noise`` (0–255),
            ``seed``, ``jpeg``, ``score_on`` and ``missing``; a `Protocol`; or the suite ``"restoration"``. The
            protocol, the kernel, the noise and the quality may each be a list, and every combination is then scored.
        photons: The count at white, or several. Inputs then have photon noise, and the solver estimates that kind.
        lr_folder: Ready-made inputs. The protocol then says how they were made, and how to score.
        metrics: A list, or a dict from the columns' names, of ``"psnr"``, ``"ssim"``, ``"lr-psnr"``, pyiqa's names,
            callables and `Metric`. The default is PSNR and SSIM, or ``"lr-psnr"`` where there are no originals.
        guide: The name of a network among the methods, or several. Each gets a second row, ``NAME-guided``, in which
            it guides the solver with the best prior.
        name: The data set's name in the table. The default is the folder's.
        solver_options: For the solver's rows, such as ``{"color": "all", "jpeg": "auto"}``.
        known_noise: Tell the solver each protocol's noise level. It estimates the level otherwise.
        device: Where inputs go, unless the method is a network whose weights are elsewhere.
        cost: Also measure weights, FLOPs and peak memory. Each method then runs four times on each case.
        save_images: A folder for the results, as ``DATASET/PROTOCOL_xSCALE/METHOD/NAME.png``. With it, a run
            that was interrupted goes on where it stopped.
        distribute: Share the images among the processes of `torch.distributed`. All must call, and all get the table.

    Returns:
        The `Results`, which print as a table.

    Raises:
        IncompleteEvaluation: Some images could not be scored. It holds the results of the others.
    """
    recipe = {"kernel": kernel, "noise": noise, "photons": photons, "seed": seed, "jpeg": jpeg, "score_on": score_on}
    recipe["missing"] = missing
    solving: dict[str, Any] = {"solver_options": solver_options, "known_noise": known_noise, "device": device}
    scales = None if scale is None else [scale]
    settings = settings_for(data, protocol, scales, recipe, name=name, lr_folder=lr_folder, **solving)
    methods = with_guided(named_methods(methods), guide)
    return score_settings(settings, methods, metrics, cost, save_images, overwrite, progress, distribute)


def score_settings(
    settings: Sequence[Setting],
    methods: Methods,
    metrics: Metrics | None = None,
    cost: bool = False,
    save_images: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    distribute: bool = False,
) -> Results:
    """The rows of every setting. All are prepared first, so that a mistake in the last does not waste the others."""
    chosen = chosen_metrics(metrics, settings[0].device)
    runs = [_Run(setting.scored_by(chosen), methods, chosen, cost, distribute) for setting in settings]
    if save_images is not None:
        folders = [folder for run in runs for folder in run.save_in(save_images, overwrite)]
        if twice := [folder for folder in folders if folders.count(folder) > 1]:
            raise ValueError(f"two rows would both save their images in {twice[0]}")
    results = Results([row for run in runs for row in run.score(progress)])
    if failures := [failure for run in runs for failure in run.failures]:
        raise IncompleteEvaluation(list(dict.fromkeys(failures)), results)
    for saved in (saved for run in runs for saved in run.saved.values()):
        saved.finish()
    return results


class _Run:
    """One data set under one protocol."""

    def __init__(
        self, setting: Setting, methods: Methods, metrics: list[Metric] | None, cost: bool, distribute: bool
    ) -> None:
        self.setting, self.cost, self.distribute = setting, cost, distribute
        self.rows: dict[str, PerCase] = table_rows(methods, setting)
        has_originals = not lacks_originals(setting.images, setting.protocol)
        self.metrics = usable_metrics(metrics, has_originals)
        if not has_originals and self.metrics != metrics:
            names = ", ".join(metric.name for metric in self.metrics)
            message = f"{setting.dataset} has no pairs, so it is scored without originals"
            warnings.warn(f"{message}, by {names}", stacklevel=4)
        indices = range(len(setting.images.names))
        self.mine = indices[distributed.my_slice()] if distribute else indices
        self.saved: dict[str, SavedRow] = {}
        self.failures: list[str] = []

    def save_in(self, root: PathLike, overwrite: bool) -> list[Path]:
        """Have the results saved under ``root``, and return their folders."""
        images, protocol = self.setting.images, self.setting.protocol
        folder = run_folder(root, self.setting.dataset, protocol)
        names = [case for index in self.mine for case in protocol.variants(images.names[index])]
        self.saved = {label: SavedRow(folder / safe_name(label), names, overwrite) for label in self.rows}
        return [saved.folder for saved in self.saved.values()]

    def _row(self, label: str, scores: list[ImageScore], left_out: dict[str, list[str]] | None = None) -> Row:
        dataset, _, protocol, *_ = self.setting
        return Row.measured(dataset, protocol, label, self.rows[label].module, scores, self.metrics, left_out)

    def _score_image(self, index: int, warm_up: bool) -> _Scores:
        setting, scores = self.setting, {label: list[ImageScore]() for label in self.rows}
        for case in cases_of(setting.images, index, setting.protocol):
            for label, row in self.rows.items():
                first, saved = warm_up and not scores[label], self.saved.get(label)
                solve = partial(attempt, row, case, setting.device, first, self.cost, self.metrics)
                try:
                    score = saved.score(case, solve, partial(self._row, label)) if saved else solve()[1]
                except ValueError as error:
                    raise ValueError(f"method {label!r}: {error}") from error
                scores[label].append(replace(score, original=setting.images.scenes[index]))
        return scores

    def score(self, progress: bool) -> list[Row]:
        """The rows, of the images that could be scored. The others are named in ``failures``."""
        dataset, images, protocol, *_ = self.setting
        scored: list[tuple[int, _Scores]] = []
        title = f"{dataset} x{scale_text(protocol.scale)}{protocol.tag.replace('_', ' ')}"
        for index in tqdm(self.mine, title, unit="image", leave=False, disable=not progress):
            try:
                scored.append((index, self._score_image(index, not scored)))
            except (ValueError, OSError) as error:
                named = str(error).startswith(images.describe(index))
                self.failures.append(str(error) if named else f"{images.describe(index)}: {error}")
        if self.distribute:
            scored, self.failures = sorted(distributed.gather(scored)), distributed.gather(self.failures)
        if not (scored and self.rows):
            return []
        dataset += f" (incomplete: {len(scored)} of {len(images.names)})" * bool(self.failures)
        scores = {label: [score for _, by_row in scored for score in by_row[label]] for label in self.rows}
        left_out = unusable_cases(list(scores.values()), self.metrics)
        for metric, names in left_out.items():
            message = f"{metric} is not finite for {', '.join(names)} of {dataset}, as happens with a blank image"
            warnings.warn(f"{message}, so every row's mean of it is taken without", stacklevel=4)
        return [replace(self._row(label, scores[label], left_out), dataset=dataset) for label in self.rows]


class IncompleteEvaluation(ValueError):
    """Some images could not be scored. ``results`` has the others, under a data set name marked as incomplete."""

    def __init__(self, failures: list[str], results: Results) -> None:
        super().__init__("\n".join(failures))
        self.failures = failures
        self.results = results
