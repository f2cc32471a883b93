"""Results that another program saved."""

import os
import re
import warnings
from pathlib import Path

from ...files import MAX_PIXELS, list_images, read_picture
from ...utils.atomic import PathLike
from ..metrics import to_unit_range
from ..recipes.ratios import scale_text
from ..sets.case import Case, case_names
from ..sets.datasets import from_picture
from ..sets.layouts import holds_images, subfolders
from ..sets.pairing import fill, only, partners
from .contenders import Contender, PerCase, Setting
from .methods import Method
from .saving import safe_name


def filled_path(path: PathLike, setting: Setting) -> Path:
    """The path with ``{dataset}``, ``{protocol}``, ``{scale}``, ``{kernel}``, ``{noise}`` and ``{jpeg}`` filled in."""
    protocol = setting.protocol
    fields = {"protocol": protocol.name, "scale": scale_text(protocol.scale), "jpeg": protocol.jpeg}
    fields |= {"kernel": safe_name(protocol.kernel_name), "noise": f"{protocol.noise:g}"}
    return Path(fill(os.fspath(path), dataset=setting.dataset.split("/")[0], **fields))


def _plain(name: str) -> str:
    return re.sub("[_ -]", "", safe_name(name).lower())


def _descend(folder: Path, label: str, setting: Setting) -> Path:
    """Step into subfolders for as long as one is named after the data set, the protocol, the scale or the row."""
    scale, datasets = f"x{scale_text(setting.protocol.scale)}", [setting.dataset, setting.dataset.split("/")[0]]
    names = [*(name + end for name in datasets for end in (scale, "")), setting.protocol.label, scale, label]
    while True:
        inner = {_plain(path.name): path for path in subfolders(folder)}
        step = next((inner[name] for name in map(_plain, names) if name in inner), None)
        if step is None and folder.name == setting.protocol.label and len(inner) == 1 and not holds_images(folder):
            # The one method that `evaluate` saved here, whatever its name was.
            (step,) = inner.values()
        if step is None:
            return folder
        folder = step


class Outputs(Contender):
    """A folder of saved results, named like ``img1.png`` or ``img1x4_SwinIR.png`` for the original ``img1.png``.

    Args:
        folder: It may have subfolders for the data sets and scales, or hold ``{dataset}`` and ``{scale}`` in its path.
        pattern: How the files are named, such as ``"SR_{name}_x{scale}*"``, where their names do not tell.
    """

    def __init__(self, folder: PathLike, pattern: str | None = None, *, max_pixels: int = MAX_PIXELS) -> None:
        self.folder, self.pattern, self.max_pixels = folder, pattern, max_pixels
        self._served: dict[tuple[Path, str, str], str] = {}

    def rows(self, label: str, setting: Setting) -> dict[str, PerCase]:
        folder, scale = _descend(filled_path(self.folder, setting), label, setting), setting.protocol.scale
        found = partners(case_names(setting.images, setting.protocol), list_images(folder), scale, self.pattern)
        if not found:
            raise ValueError(
                f"no file in {folder} is named after an image of {setting.dataset} at ×{scale_text(scale)}. "
                "A pattern can say how the files are named"
            )

        swept = setting.protocol.label
        if (other := self._served.setdefault((folder, setting.dataset, scale_text(scale)), swept)) != swept:
            message = f"{folder} is scored under both {other} and {swept}: give each a subfolder of that name"
            warnings.warn(message, stacklevel=2)

        def build(case: Case) -> Method:
            return self._read(only(found.get(case.name, []), f"{case.name} needs one result in {folder}"), case)

        return {label: PerCase(build, runs=False)}

    def _read(self, path: Path, case: Case) -> Method:
        image = to_unit_range(from_picture(read_picture(path, self.max_pixels), path))[None]
        _, channels, height, width = case.reference.shape
        if image.shape[2:] != (height, width):
            raise ValueError(f"{path} is {image.shape[3]}×{image.shape[2]}, but must be {width}×{height}")
        if image.shape[1] == 1 and case.protocol.grey_as_rgb and case.reference.diff(dim=1).eq(0).all():
            image = image.expand(-1, channels, -1, -1)
        if image.shape[1] != channels and (image.shape[1], channels) != (3, 1):
            raise ValueError(f"{path} has {image.shape[1]} channels, and the original {channels}")
        return lambda _: image
