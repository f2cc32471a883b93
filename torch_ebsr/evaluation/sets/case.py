"""Cases: what a protocol makes of a data set. Every method is built for a case, and scored on it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...operators.kernels import Array
from ...utils.atomic import PathLike
from ..recipes.ingredients import KERNEL_FAMILIES
from ..recipes.protocols import Protocol, is_blind
from ..recipes.ratios import enlarged, reduced, scale_text
from .datasets import ImageFolder, Sample, TorchDataset

Images = ImageFolder | TorchDataset


@dataclass(frozen=True, eq=False)
class Case:
    """One input with its original. Images are ``(1, C, H, W)`` in 0–1."""

    name: str
    #: The protocol with this case's true kernel, where that is known.
    protocol: Protocol
    reference: Tensor
    #: The input. Of a burst it is the middle frame, which is not moved.
    small: Tensor
    #: The top level of the original's depth.
    levels: int = 255
    #: ``(1, F, C, h, w)`` and ``(1, F, 3, 3)``, for a burst: see `Protocol.burst`.
    frames: Tensor | None = None
    motion: Tensor | None = None


def open_images(data: Any, protocol: Protocol, lr_folder: PathLike | None = None, **options: Any) -> Images:
    """A folder or a torch dataset as a source of images. ``options`` are `ImageFolder`'s."""
    if isinstance(data, str | os.PathLike):
        made_by = None if protocol.custom_kernel and protocol.name != "levin" else protocol.name
        return ImageFolder(data, protocol.scale, lr_folder, protocol=made_by, **options)
    if lr_folder is not None:
        raise ValueError("lr_folder goes with the path of a folder of originals")
    return data if isinstance(data, Images) else TorchDataset(data)


def case_names(images: Images, protocol: Protocol) -> list[str]:
    """The names of all cases, without reading an image."""
    return [case for name in images.names for case in protocol.variants(name)]


def _turned_to_fit(kernel: Array, case: Case) -> Protocol:
    """Copies of measured kernels differ by a half turn, as convolution does from correlation. The pair tells which."""
    trials = [replace(case.protocol, kernel=turned, noise=0.0, jpeg=None) for turned in (kernel, kernel[::-1, ::-1])]
    best = max(trials, key=lambda trial: float(trial.score(trial.degrade(case.reference), case.small)[0]))
    return replace(case.protocol, kernel=best.kernel)


def _ready_made(sample: Sample, small: Tensor, name: str, protocol: Protocol) -> Case:
    original, scale = sample.original, protocol.scale
    if protocol.frames or (protocol.name in KERNEL_FAMILIES and is_blind(protocol.kernel)):
        raise ValueError(f"the protocol {protocol.name!r} makes its own inputs: give it the originals alone")
    height, width = reduced(original.shape, scale)
    if small.shape[2:] != (height, width):
        raise ValueError(
            f"the input is {small.shape[3]}×{small.shape[2]}, but at ×{scale_text(scale)} it must be {width}×{height}"
        )
    if small.shape[1] != original.shape[1]:
        raise ValueError(f"the input has {small.shape[1]} channels, and the original {original.shape[1]}")
    height, width = enlarged(small.shape, scale)
    case = Case(name, protocol, original[..., :height, :width], small, sample.levels)
    if sample.kernel is not None and is_blind(protocol.kernel):
        case = replace(case, protocol=_turned_to_fit(sample.kernel, case))
    return replace(case, small=protocol.record(small, name, sample.levels)) if protocol.noise or protocol.jpeg else case


def cases_of(images: Images, index: int, protocol: Protocol) -> Iterator[Case]:
    """The cases of one image."""
    sample, name = images.load(index), images.names[index]
    if sample.small is not None:
        yield _ready_made(sample, sample.small, name, protocol)
        return
    reference = protocol.crop(sample.original, sample.levels)
    for case, variant in protocol.variants(name).items():
        if is_blind(variant.kernel):
            raise ValueError(f"the protocol {protocol.name!r} needs blurred photographs, as in Levin/blurred")
        if variant.frames:
            frames, motion = variant.burst(reference, case, sample.levels)
            yield Case(case, variant, reference, frames[:, variant.frames // 2], sample.levels, frames, motion)
        else:
            yield Case(case, variant, reference, variant.degrade(reference, case, sample.levels), sample.levels)


def cases(data: Any, protocol: Protocol) -> Iterator[Case]:
    """Every case of a folder, an `ImageFolder` or a torch dataset, just as `evaluate` makes them."""
    images = open_images(data, protocol)
    for index in range(len(images.names)):
        yield from cases_of(images, index, protocol)
