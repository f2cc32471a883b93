"""Benchmark images: folders of originals, LR/HR pairs as benchmarks ship them, and torch datasets."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from ...files import MAX_PIXELS, Picture, list_images, read_kernel, read_picture
from ...operators.kernels import Array
from ...utils.atomic import PathLike
from ..metrics import to_unit_range
from ..recipes.ratios import Scale, scale_text
from .layouts import camera_folders, find_folders, find_kernels, named_as_inputs
from .pairing import by_number, only, parse, partners, remainders, stated_scale, twins

# One original may have several inputs if each is marked with its kernel, as in im1_kernel3.png.
_KERNEL_MARK = re.compile(r"_kernel_?(\d+)", re.IGNORECASE)


class Sample(NamedTuple):
    """``(1, C, H, W)`` in 0–1, with a ready-made input if there is one, and the top level of the original's depth."""

    original: Tensor
    small: Tensor | None
    levels: int
    #: The kernel that blurred the ready-made input, if it is known.
    kernel: Array | None = None


def _inputs_among(files: list[Path], scale: Scale, pattern: str | None) -> list[Path]:
    """The files of a folder that are inputs, at any scale, of others in it."""
    marks = {path: parse(path.stem) for path in files}
    keys = {mark.key for mark in marks.values() if not mark.scale and mark.role != "LR"}

    def is_input(path: Path) -> bool:
        # "box2.png" is an original unless "bo.png" stands beside it.
        additions = [rest for start, rest in remainders(path.stem) if start in keys]
        derived = any(stated_scale(rest) or "LR" in rest for rest in additions)
        return marks[path].role == "LR" or (not marks[path].role and derived)

    marked = {path for path in files if is_input(path)}
    if pattern is not None:
        for name, paths in partners([path.stem for path in files], files, scale, pattern).items():
            marked |= {path for path in paths if path.stem != name}
    elif not marked:
        originals = [path.stem for path in files if marks[path].role == "HR"]
        others = {path for path in files if not marks[path].role}
        if len(by_number(originals, sorted(others), scale)) == len(originals) == len(others):
            marked = others
    return sorted(marked)


def _pair(originals: list[Path], inputs: list[Path], scale: Scale, pattern: str | None) -> list[tuple[Path, Path]]:
    """Each original with its input. An input at this scale that has no original is an error, as is the reverse."""
    stems = [path.stem for path in originals]
    inputs = [path for path in inputs if path.stem in stems or parse(path.stem).role != "HR"]
    found, pairs = partners(stems, inputs, scale, pattern), []
    for path in originals:
        paths = found.get(path.stem, [])
        if not paths or not all(_KERNEL_MARK.search(partner.stem) for partner in paths):
            paths = [only(paths, f"{path} needs one low-resolution partner at ×{scale_text(scale)}")]
        pairs += [(path, partner) for partner in paths]
    unused = sorted(set(inputs) - {partner for _, partner in pairs}) if pattern is None else []
    if strays := [str(path) for path in unused if stated_scale(path.stem) in (None, scale_text(scale))]:
        raise ValueError(f"no original matches {', '.join(strays)}")
    return pairs


def _sort_files(
    large: Path, small: Path | None, scale: Scale, pattern: str | None, may_lack_originals: bool
) -> tuple[list[Path], list[Path] | None]:
    """The originals in a folder, and the input of each if there are any."""
    files = list_images(large)
    apart = list_images(small) if small is not None and small.resolve() != large.resolve() else None
    pairs = twins(files, apart, scale) if pattern is None else []
    if not pairs:
        inputs = _inputs_among(files, scale, None if apart else pattern)
        marks = {path: parse(path.stem) for path in sorted(set(files) - set(inputs))}
        originals = [path for path, mark in marks.items() if mark.role != "HR" or mark.scale in (None, scale)]
        if not marks and may_lack_originals:
            return files, None
        if not originals:
            advice = ". For pictures that have none, use the protocol 'real'" * (not marks)
            raise ValueError(f"{large} holds no originals for ×{scale_text(scale)}{advice}")
        if not (inputs or small or pattern):
            return originals, None
        pairs = _pair(originals, apart or inputs, scale, pattern)
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def from_picture(picture: Picture, name: object) -> Tensor:
    """The pixels of a picture, as integers of 8 or 16 bits or as floats in 0–1."""
    if picture.alpha is not None and (to_unit_range(picture.alpha) < 1).any():
        warnings.warn(f"{name} has transparency, which is ignored: all its pixels are scored", stacklevel=2)
    pixels = picture.pixels
    if picture.metadata.maxval or pixels.dtype not in (torch.uint8, torch.uint16):
        pixels = pixels.float() / (1 if pixels.is_floating_point() else picture.metadata.maxval or 65535)
        if not 0 <= pixels.min() <= pixels.max() <= 1:
            raise ValueError(f"{name} has no known white: floats must lie in 0–1, and integers in 0–65535")
    return pixels


def _sample(original: Tensor, small: Tensor | None, deep: bool) -> Sample:
    images = []
    for image in (original, original if small is None else small):
        image = to_unit_range(image[None] if image.ndim == 2 else image).float()
        if image.ndim != 3:
            raise ValueError(f"expected one image (C, H, W), got shape {tuple(image.shape)}")
        if image.min() < -1e-3 or image.max() > 1 + 1e-3:
            warnings.warn("an image has values outside 0–1, which are clamped for scoring", stacklevel=2)
        images.append(image[None].cpu())
    return Sample(images[0], None if small is None else images[1], 65535 if deep else 255)


class ImageFolder:
    """A folder of originals, with ready-made inputs in ``lr_folder`` or marked as such among them.

    ``folder`` may also be a data set's own, with subfolders such as ``HR`` and ``LR_bicubic/X4``.

    Args:
        lr_pattern: How the inputs are named, such as ``"small_{name}.png"``, where their names do not tell.
        kernels: A folder with the true kernels of inputs that are named like ``im1_kernel3.png``.
        protocol: The protocol whose inputs are looked for in subfolders, or None to look for none.
    """

    def __init__(
        self,
        folder: PathLike,
        scale: Scale,
        lr_folder: PathLike | None = None,
        *,
        name: str | None = None,
        max_pixels: int = MAX_PIXELS,
        lr_pattern: str | None = None,
        kernels: PathLike | None = None,
        protocol: str | None = "bicubic",
    ) -> None:
        self.name = name or Path(folder).resolve().name
        self.max_pixels = max_pixels
        large, small = find_folders(Path(folder), scale, protocol, None if lr_folder is None else Path(lr_folder))
        if cameras := camera_folders(large):
            raise ValueError(f"{folder} has a folder for each camera: give one of {', '.join(map(str, cameras))}")
        self.originals, self.inputs = _sort_files(large, small, scale, lr_pattern, protocol == "real")
        self.seem_inputs = named_as_inputs(large)
        numbers = [int(mark[1]) for path in self.inputs or [] if (mark := _KERNEL_MARK.search(path.stem))]
        numbered = len(numbers) == len(self.originals)
        if kernels is not None and not numbered:
            raise ValueError(f"true kernels go with inputs named like im1_kernel3.png, and {folder} has none")
        self.kernels = find_kernels(Path(folder), numbers, Path(kernels) if kernels else None) if numbered else None
        named = self.inputs if self.inputs and numbers else self.originals
        stems = Counter(path.stem.casefold() for path in named)
        self.names = [path.stem if stems[path.stem.casefold()] == 1 else path.name for path in named]
        #: For each sample, the name of its original.
        self.scenes = [path.name for path in self.originals]
        #: The files that are read.
        self.files = [*self.originals, *(self.inputs or [])]

    def describe(self, index: int) -> str:
        """The files of one sample, for messages."""
        return f"{self.originals[index]}" + (f" with {self.inputs[index]}" if self.inputs else "")

    def load(self, index: int) -> Sample:
        paths = [self.originals[index], *([self.inputs[index]] if self.inputs else [])]
        pictures = [read_picture(path, self.max_pixels) for path in paths]
        original, *small = map(from_picture, pictures, paths)
        sample = _sample(original, small[0] if small else None, deep=pictures[0].pixels.dtype != torch.uint8)
        return sample._replace(kernel=read_kernel(self.kernels[index])) if self.kernels else sample


class TorchDataset:
    """A sequence whose items are an image, ``(image, label)``, an LR/HR pair in either order, or a BasicSR dict."""

    def __init__(self, dataset: Any, name: str | None = None) -> None:
        if not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__"):
            raise TypeError(f"expected a folder, or a dataset with a length and indexing, got {type(dataset).__name__}")
        if not len(dataset):
            raise ValueError("the dataset is empty")
        self.dataset = dataset
        self.name = name or type(dataset).__name__
        self.names = [f"{index:04d}" for index in range(len(dataset))]
        self.scenes, self.kernels = self.names, None
        self.files: list[Path] = []

    def describe(self, index: int) -> str:
        return f"item {index} of {self.name}"

    def load(self, index: int) -> Sample:
        item = self.dataset[index]
        if isinstance(item, dict):
            item = [item[key] for key in ("gt", "hr", "image", "lq", "lr") if key in item]
        parts = [
            from_picture(Picture.from_pil(part), self.describe(index)) if isinstance(part, Image.Image) else part
            for part in (item if isinstance(item, tuple | list) else [item])
        ]
        images = [part for part in parts if isinstance(part, Tensor) and part.ndim >= 2]
        if not 1 <= len(images) <= 2:
            raise ValueError(f"expected one or two images as tensors or PIL images, found {len(images)}")
        original, *small = sorted(images, key=lambda image: -image.shape[-1])
        return _sample(original, small[0] if small else None, deep=original.dtype == torch.uint16)
