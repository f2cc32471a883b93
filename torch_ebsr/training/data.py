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


def _stretched(pixels: Tensor, like: Tensor) -> Tensor:
    """``pixels`` on the scale on which ``like`` spans 0 to 255."""
    low, high = like.float().aminmax()
    return (pixels.float() - low) * (255 / (float(high - low) or 1))


def load_images(folder: PathLike, grey: bool = False) -> list[Tensor]:
    """Every image under ``folder``, or with ``grey`` its brightness. Deep images are stretched to fill 0–255."""
    images = []
    for path in list_images(folder, recursive=True):
        pixels = _pixels(path, LEAST_SIDE)
        image = brightness(pixels.float()) if grey else pixels
        images.append(image if pixels.dtype == torch.uint8 else _stretched(image, image))
    return images


def load_degradation(path: PathLike) -> Degradation:
    """That in a file, for patches on the 0–255 scale."""
    stored = Degradation.load(path)
    noises = stored.noises() if not isinstance(stored.noise, str) else ()
    if stored.blur.search or not noises or "auto" in stored.compressions:
        raise ValueError(f"{path} leaves parts to be estimated: write one with 'upscale --save-degradation'")
    if max(len(stored.blur.kernels), len(noises), len(stored.compressions)) > 1:
        raise ValueError(f"{path} describes several images, and training needs the degradation of one")
    if stored.motion or any(getattr(noise, "std_map", None) is not None for noise in noises):
        raise ValueError(f"{path} holds a burst's motion or a map of the noise, which fit no other image")
    noise_range = stored.noise_range or checks.value_range(torch.empty(0), stored.data_range)
    # The missing pixels were those of one picture.
    return replace(stored, mask=None, batch_shape=None, noise_range=noise_range, data_range=255)


def load_pairs(folders: Sequence[PathLike], inputs: PathLike, solver: EBSRSolver) -> list[Pair]:
    """Each image with the file of its name under ``inputs``, and what ``solver`` finds or knows of that file."""
    paths, scale = [path for folder in folders for path in list_images(folder, recursive=True)], solver.scale
    if not isinstance(scale, int):
        raise ValueError(f"pairs need one whole scale, got {scale!r}")
    found, pairs = partners([path.stem for path in paths], list_images(inputs, recursive=True), scale), []
    for path in paths:
        partner = only(found.get(path.stem, []), f"{path} needs one input under {inputs}")
        sharp, observed = _pixels(path, LEAST_SIDE), _pixels(partner, 1)
        wanted = (len(sharp), sharp.shape[1] // scale, sharp.shape[2] // scale)
        if (observed.shape, observed.dtype) != (wanted, sharp.dtype):
            raise ValueError(
                f"{partner} must be {wanted} in {sharp.dtype}, to be {path} at scale {scale}, "
                f"but is {tuple(observed.shape)} in {observed.dtype}"
            )
        if sharp.dtype != torch.uint8:
            sharp, observed = _stretched(sharp, sharp), _stretched(observed, sharp)
        pairs.append(Pair(sharp, observed, solver.inspect(observed.float())))
    return pairs


def split_images(images: Sequence[T], share: float, seed: int) -> tuple[list[T], list[T]]:
    """The images to train on, and a random ``share`` of at least one that is held out."""
    if len(images) < 2:
        raise ValueError("training needs at least two images, because one is held out for validation")
    order = np.random.default_rng(seed).permutation(len(images))
    count = min(max(round(share * len(images)), 1), len(images) - 1)
    return [images[index] for index in order[count:]], [images[index] for index in order[:count]]
