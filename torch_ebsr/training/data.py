"""What a prior is trained on: sharp images, and perhaps their inputs or the degradation that makes those."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..degradation.value import Degradation
from ..evaluation.sets.pairing import only, partners
from ..files import list_images, read_picture
from ..solvers.single import EBSRSolver
from ..utils import checks
from ..utils.atomic import PathLike
from .scenes import brightness

T = TypeVar("T")
LEAST_SIDE = 60


class Pair(NamedTuple):
    """An image and its input, as ``(C, H, W)`` and ``(C, h, w)`` on the 0–255 scale, and what the solver is told."""

    sharp: Tensor
    observed: Tensor
    degradation: Degradation


class Data(NamedTuple):
    """Images ``(1 or 3, H, W)`` on the 0–255 scale. Without ``pairs`` or a ``degradation``, they meet random ones."""

    images: Sequence[Tensor]
    #: One for each image.
    pairs: Sequence[Pair] = ()
    degradation: Degradation | None = None

    def split(self, share: float, seed: int) -> tuple["Data", "Data"]:
        """The part to train on, and the part that is held out."""
        pairs = split_images(self.pairs, share, seed) if self.pairs else ([], [])
        training, held_out = zip(split_images(self.images, share, seed), pairs, strict=True)
        return Data(*training, self.degradation), Data(*held_out, self.degradation)

    def digest(self) -> str:
        """It differs if any pixel or the degradation does."""
        parts = [image.numpy().tobytes() for image in (*self.images, *(pair.observed for pair in self.pairs))]
        parts += [json.dumps(self.degradation.to_dict()).encode()] if self.degradation else []
        return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _pixels(path: Path, least_side: int) -> Tensor:
    pixels = read_picture(path).pixels
    if min(pixels.shape[1:]) < least_side:
        size = f"{pixels.shape[2]}×{pixels.shape[1]}"
        raise ValueError(f"{path} is {size}, smaller than a {least_side}×{least_side} training patch")
    if not pixels.isfinite().all():
        raise ValueError(f"{path} contains NaN or infinity")
    return (pixels if len(pixels) == 3 else pixels[:1]).contiguous()


class _Levels(NamedTuple):
    """How pictures are brought to the 0–255 scale. Deep ones are stretched to fill it."""

    dtype: torch.dtype
    low: float = 0.0
    factor: float = 1.0

    @classmethod
    def of(cls, images: Sequence[Tensor]) -> "_Levels":
        if len({image.dtype for image in images}) > 1:
            raise ValueError("with a degradation or inputs, all images must have one type, so that they share a unit")
        if images[0].dtype == torch.uint8:
            return cls(torch.uint8)
        low, high = torch.stack([torch.stack(image.float().aminmax()) for image in images]).aminmax()
        return cls(images[0].dtype, float(low), 255 / (float(high - low) or 1))

    def __call__(self, pixels: Tensor) -> Tensor:
        return pixels if self.dtype == torch.uint8 else (pixels.float() - self.low) * self.factor


def load_images(folder: PathLike, grey: bool = False) -> list[Tensor]:
    """Every image under ``folder``, or with ``grey`` its brightness. Deep images are stretched to fill 0–255."""
    images = []
    for path in list_images(folder, recursive=True):
        pixels = _pixels(path, LEAST_SIDE)
        image = brightness(pixels.float()) if grey else pixels
        images.append(image if pixels.dtype == torch.uint8 else _Levels.of([image])(image))
    return images


def _degradation(path: PathLike, levels: _Levels) -> Degradation:
    """That in a file, for patches that have been brought to the 0–255 scale."""
    stored = Degradation.load(path)
    noises = stored.noises() if not isinstance(stored.noise, str) else ()
    if stored.blur.search or not noises or "auto" in stored.compressions:
        raise ValueError(f"{path} leaves parts to be estimated: write one with 'upscale --save-degradation'")
    if max(len(stored.blur.kernels) // stored.blur.channels, len(noises), len(stored.compressions)) > 1:
        raise ValueError(f"{path} describes several images, and training needs the degradation of one")
    if stored.motion or any(getattr(noise, "std_map", None) is not None for noise in noises):
        raise ValueError(f"{path} holds a burst's motion or a map of the noise, which fit no other image")
    if not levels.dtype.is_floating_point:
        stated_for = stored.noise_range or checks.value_range(torch.empty(0), stored.data_range)
        noises = replace(stored, noise_range=stated_for).noises((0, torch.iinfo(levels.dtype).max))
    noise = noises[0].converted(levels.factor, -levels.factor * levels.low)
    if noise.level > 255:
        raise ValueError(f"the noise in {path} is larger than the images' whole range, so it is in other units")
    # The missing pixels were those of one picture.
    return replace(stored, noise=[noise], noise_range=(0, 255), data_range=255, mask=None, batch_shape=None)


def load_own(
    folders: Sequence[PathLike], degradation: PathLike | None, inputs: PathLike | None, scale: int | None
) -> Data:
    """Images with the degradation in a file, or each with the file of its name under ``inputs``, or with both."""
    paths = [path for folder in folders for path in list_images(folder, recursive=True)]
    stored = [_pixels(path, LEAST_SIDE) for path in paths]
    levels = _Levels.of(stored)
    images = [levels(image) for image in stored]
    known = None if degradation is None else _degradation(degradation, levels)
    if inputs is None:
        return Data(images, (), known)
    solver = EBSRSolver(scale, degradation=known, data_range=255)
    if not isinstance(scale := solver.scale, int) or (known and (known.mosaic or known.blur.channels > 1)):
        raise ValueError("inputs need one whole scale, one kernel and no mosaic: give the degradation alone")
    found, pairs = partners([path.stem for path in paths], list_images(inputs, recursive=True), scale), []
    for path, sharp in zip(paths, images, strict=True):
        partner = only(found.get(path.stem, []), f"{path} needs one input under {inputs}")
        observed, wanted = _pixels(partner, 1), (len(sharp), sharp.shape[1] // scale, sharp.shape[2] // scale)
        if (observed.shape, observed.dtype) != (wanted, levels.dtype):
            raise ValueError(
                f"{partner} must be {wanted} in {levels.dtype}, to be {path} at scale {scale}, "
                f"but is {tuple(observed.shape)} in {observed.dtype}"
            )
        pairs.append(Pair(sharp, observed := levels(observed), solver.inspect(observed.float())))
    return Data(images, pairs, known)


def split_images(images: Sequence[T], share: float, seed: int) -> tuple[list[T], list[T]]:
    """The images to train on, and a random ``share`` of at least one that is held out."""
    if len(images) < 2:
        raise ValueError("training needs at least two images, because one is held out for validation")
    order = np.random.default_rng(seed).permutation(len(images))
    count = min(max(round(share * len(images)), 1), len(images) - 1)
    return [images[index] for index in order[count:]], [images[index] for index in order[:count]]
