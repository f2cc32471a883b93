"""Saving a row's images so that an interrupted run goes on where it stopped."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from ...utils.atomic import atomic_write, refuse_existing
from ..scoring.rows import ImageScore, Row
from ..scoring.score_file import DAMAGE, encode_scores, read_scores
from ..sets.case import Case
from .saving import save_image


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
