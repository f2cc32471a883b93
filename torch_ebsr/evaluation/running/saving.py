"""Writing a protocol's inputs for other programs, and results, from which an interrupted run goes on."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...files import Picture, write_picture
from ...utils.atomic import PathLike, atomic_write, refuse_existing
from ...utils.tensors import to_dtype
from ..recipes.operators import Masking
from ..recipes.protocols import Protocol
from ..scoring.rows import ImageScore, Row
from ..scoring.score_file import DAMAGE, encode_scores, read_scores
from ..sets.case import Case, Images, case_names, cases, open_images


def safe_name(name: str) -> str:
    """A row's or a data set's name as that of a folder."""
    return "".join("_" if character in '/\\:*?"<>|' else character for character in name).lstrip(".") or "_"


def run_folder(root: PathLike, dataset: str, protocol: Protocol) -> Path:
    """Where the files of one data set under one protocol go."""
    return Path(root, safe_name(dataset), protocol.label)


def save_image(image: Tensor, path: Path, levels: int, overwrite: bool = True) -> None:
    """Write ``(C, H, W)`` in 0–1, rounded just as it is for scoring."""
    pixels = to_dtype(image.double() * levels, torch.uint8 if levels == 255 else torch.uint16)
    write_picture(Picture(pixels), path, overwrite=overwrite)


def _arrays(case: Case, protocol: Protocol) -> dict[str, Any]:
    """What an image file cannot hold, by the subfolder that it goes to."""
    known = protocol.blind and not case.protocol.blind
    y = case.small if case.measured is None else case.measured
    return {
        "exact": None if protocol.has_whole_levels else y[0],
        "kernels": case.protocol.kernel if known else None,
        "masks": case.operator.mask[0] if isinstance(case.operator, Masking) else None,
        "motion": None if case.motion is None else case.motion[0],
    }


def free_input_folder(root: PathLike, dataset: str, images: Images, protocol: Protocol, overwrite: bool) -> Path:
    """Where `write_inputs` writes, if it would replace nothing without leave."""
    folder = run_folder(root, dataset, protocol)
    for name in case_names(images, protocol):
        refuse_existing(folder / f"{name}.png", overwrite)
    return folder


def write_inputs(
    data: Any, protocol: Protocol, folder: PathLike, *, name: str | None = None, overwrite: bool = False
) -> Path:
    """Write each case's input as ``DATASET/PROTOCOL_xSCALE/NAME.png`` under ``folder``, and return their folder.

    Subfolders hold what else a method may be told: ``frames/NAME/00.png``, and ``NAME.npy`` in ``kernels``, ``masks``,
    ``motion`` and, where the protocol does not round its inputs, ``exact``, which holds ``y``.
    """
    images = open_images(data, protocol)
    folder = free_input_folder(folder, name or images.name, images, protocol, overwrite)
    if not protocol.has_whole_levels:
        message = f"{protocol.name!r} does not round its inputs, but PNG does"
        warnings.warn(f"{message}: see {folder / 'exact'}", stacklevel=2)
    for case in cases(images, protocol):
        save_image(case.small[0], folder / f"{case.name}.png", case.levels, overwrite)
        for number, frame in enumerate([] if case.frames is None else case.frames[0]):
            save_image(frame, folder / "frames" / case.name / f"{number:02d}.png", case.levels, overwrite)
        for kind, array in _arrays(case, protocol).items():
            if array is not None:
                with atomic_write(folder / kind / f"{case.name}.npy", overwrite) as file:
                    np.save(file, np.asarray(array))
    return folder


def _figures(score: ImageScore) -> str:
    """What a repeat must give again. It is text, in which NaN equals NaN."""
    return repr((score.psnr, score.ssim, score.scores, score.flops))


class SavedRow:
    """A folder for the images of these cases. Until the run has finished, each has a hidden score file beside it.

    Such a score counts only for the same settings and pixels. A method's code may have changed too, so the first
    case that has one is solved again, and all are thrown away unless it scores the same.
    """

    def __init__(self, folder: Path, names: Iterable[str], overwrite: bool) -> None:
        self.folder, self.confirmed = folder, False
        self.files = {name: (folder / f"{name}.png", folder / f".{name}.json") for name in names}
        for image, record in self.files.values():
            refuse_existing(image, overwrite or record.exists())

    def score(
        self, case: Case, solve: Callable[[], tuple[Tensor, ImageScore]], as_row: Callable[[list[ImageScore]], Row]
    ) -> ImageScore:
        """The earlier score of a case, or else that of ``solve``, whose image is saved."""
        (image, record), earlier = self.files[case.name], None
        pixels = hashlib.sha256(case.small.numpy().tobytes() + case.reference.numpy().tobytes()).hexdigest()
        with suppress(OSError, *DAMAGE):
            (row,), source = read_scores(record)
            now = as_row(row.images)
            same = json.dumps(row.settings) == json.dumps(now.settings) and row.metrics == now.metrics
            earlier = row.images[0] if same and source == {"pixels": pixels} and image.exists() else None
        if earlier and self.confirmed:
            return earlier
        result, score = solve()
        if earlier:
            self.confirmed = _figures(earlier) == _figures(score)
            for stale, _ in [] if self.confirmed else self.files.values():
                stale.unlink(missing_ok=True)
        # In this order, no interruption leaves an image with another's score, or with none.
        image.unlink(missing_ok=True)
        with atomic_write(record, overwrite=True) as file:
            file.write(encode_scores([as_row([score])], {"pixels": pixels}).encode())
        save_image(result[0], image, case.levels)
        return score

    def finish(self) -> None:
        """Leave only the images, which a later run must then be allowed to replace."""
        for _, record in self.files.values():
            record.unlink(missing_ok=True)
