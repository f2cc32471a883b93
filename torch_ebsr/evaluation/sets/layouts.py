"""Finding originals, inputs and kernels in the folders that data sets come in."""

import re
from pathlib import Path

from ...files.folders.listing import IMAGE_SUFFIXES
from ..recipes.ratios import Scale, scale_text
from .pairing import stated_scale

# Names of subfolders, without case or separators. Of the originals' the first that exists is taken: a data set that
# has both made its inputs from GTmod12, and not from the uncropped images.
_ORIGINALS = (r"gtmod\d+", r".*hr", r"gt|groundtruth", r"sharp|clean", r"originals?", r"imagesrf{scale}")
# Ready-made inputs are used only under the protocol that made them.
_INPUTS = {
    "bicubic": r"(.*lr(bi|bic|bicubic)?|lq)(x[\d.]+)?",
    "bd": r".*lrbd(x\d)?",
    "levin": r"blur(red|ry)?",
    "real": r"(.*lr|lq)(x\d)?|noisy|blur(red|ry)?",
}
# The way down to the test pairs of RealSR, DRealSR and PolyU.
_STEPS = r"test|(test)?x?{scale}x?|croppedimages"
_CAMERAS = r"canon|nikon|city100.+"


def subfolders(folder: Path) -> list[Path]:
    """The folders in a folder, in order, without hidden ones."""
    return sorted(path for path in folder.glob("[!.]*") if path.is_dir())


def holds_images(folder: Path) -> bool:
    """Whether there are images in the folder itself."""
    return any(path.suffix.lower() in IMAGE_SUFFIXES for path in folder.glob("[!.]*"))


def _named(folder: Path, pattern: str) -> list[Path]:
    return [path for path in subfolders(folder) if re.fullmatch(pattern, re.sub("[_ -]", "", path.name.lower()))]


def _one(folders: list[Path], what: str) -> Path | None:
    if len(folders) > 1:
        raise ValueError(f"several folders may hold the {what}: name one of {', '.join(map(str, folders))}")
    return folders[0] if folders else None


def at_scale(folder: Path, scale: Scale) -> Path:
    """The folder, or its subfolder such as ``X4`` if it holds no images itself."""
    inner = [] if holds_images(folder) else _named(folder, "x?" + re.escape(scale_text(scale)) + "x?")
    return inner[0] if inner else folder


def camera_folders(folder: Path) -> list[Path]:
    """The parts of a data set that keeps a folder for each camera, as RealSR and City100 do."""
    return [] if holds_images(folder) else _named(folder, _CAMERAS)


def named_as_inputs(folder: Path) -> bool:
    """Whether a folder has a name that data sets give to their inputs, such as ``LR`` or ``LR_bicubic/X4``."""
    *_, parent, own = ["", *(re.sub("[_ -]", "", part.lower()) for part in folder.resolve().parts)]
    name = parent if re.fullmatch(r"x\d", own) else own
    return any(re.fullmatch(pattern, name) for pattern in _INPUTS.values())


def find_folders(folder: Path, scale: Scale, protocol: str | None, inputs: Path | None) -> tuple[Path, Path | None]:
    """The originals' folder and the inputs', if any, given a data set's own folder or that of its originals."""
    if inputs is not None:
        inputs = at_scale(inputs, scale)
    patterns = [] if holds_images(folder) else [name.format(scale=scale_text(scale)) for name in _ORIGINALS]
    originals = _one(next(filter(None, (_named(folder, pattern) for pattern in patterns)), []), "originals")
    if originals is None:
        steps = _named(folder, _STEPS.format(scale=re.escape(scale_text(scale)))) if patterns else []
        return find_folders(steps[0], scale, protocol, inputs) if steps else (folder, inputs)
    if inputs is None and protocol in _INPUTS:
        named = [path for path in _named(folder, _INPUTS[protocol]) if stated_scale(path.name) in (None, str(scale))]
        inputs = _one([path for path in (at_scale(path, scale) for path in named) if holds_images(path)], "inputs")
    return at_scale(originals, scale), inputs


def find_kernels(folder: Path, numbers: list[int], given: Path | None) -> list[Path] | None:
    """Each numbered kernel, such as ``levin_3.npy``: in ``given``, or in ``kernels`` in or by the folder."""
    for place in [given] if given else [folder / "kernels", folder.resolve().parent / "kernels"]:
        stems = {path: re.fullmatch(r"(?:levin|kernel|k)?_?(\d+)", path.stem.lower()) for path in place.glob("*.*")}
        files = {int(stem[1]): path for path, stem in sorted(stems.items()) if stem}
        if not (missing := sorted(set(numbers) - files.keys())):
            return [files[number] for number in numbers]
    if given:
        raise ValueError(f"{given} has no file for kernel {missing[0]}, such as kernel{missing[0]}.npy")
    return None
