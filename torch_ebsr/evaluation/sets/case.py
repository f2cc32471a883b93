"""Cases: what a protocol makes of a data set. Every method is built for a case, and scored on it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...operators import LinearOperator
from ...operators.boundary import middle
from ...operators.kernels import Array
from ...operators.sizes import MAX_SCALE, enlarged
from ...utils.atomic import PathLike
from ..recipes.protocols import Protocol
from ..recipes.ratios import reduced, scale_text
from .datasets import ImageFolder, Sample, TorchDataset

Images = ImageFolder | TorchDataset


@dataclass(frozen=True, eq=False)
class Case:
    """One input with its original. Images are ``(1, C, H, W)`` in 0–1."""

    name: str
    #: The protocol with this case's true kernel, where that is known.
    protocol: Protocol
    #: The original. A picture that has none gets a batch of no images, with the size that results must have.
    reference: Tensor
    #: The input. Of a burst it is the middle frame, which is not moved.
    small: Tensor
    #: The top level of the original's depth.
    levels: int = 255
    #: ``(1, F, C, h, w)`` and ``(1, F, 3, 3)``, for a burst: see `Protocol.burst`.
    frames: Tensor | None = None
    motion: Tensor | None = None
    #: ``A`` and ``y``, under a protocol that has an operator. The input is then ``Aᵀy``.
    operator: LinearOperator | None = None
    measured: Tensor | None = None

    @property
    def has_original(self) -> bool:
        return len(self.reference) > 0


def open_images(data: Any, protocol: Protocol, lr_folder: PathLike | None = None, **options: Any) -> Images:
    """A folder or a torch dataset as a source of images. ``options`` are `ImageFolder`'s."""
    if isinstance(data, str | os.PathLike):
        made_by = None if protocol.custom_kernel and not protocol.photographed else protocol.name
        return ImageFolder(data, protocol.scale, lr_folder, protocol=made_by, **options)
    if lr_folder is not None:
        raise ValueError("lr_folder goes with the path of a folder of originals")
    return data if isinstance(data, Images) else TorchDataset(data)


def paired_scales(data: Any, **reading: Any) -> list[int]:
    """The scales at which a data set has real pairs, judged by the sizes of the first. ``reading`` is for a folder."""
    found: dict[str, int] = {}
    scales, errors = [], []
    for scale in range(1, MAX_SCALE + 1):
        try:
            images = open_images(data, Protocol.named("real", scale), **reading)
            if (first := images.describe(0)) not in found:
                original, small, *_ = images.load(0)
                found[first] = 0 if small is None else round(original.shape[-1] / small.shape[-1])
            scales += [scale] * (found[first] == scale)
        except ValueError as error:
            errors.append(error)
    if not scales and not found:
        raise errors[0]
    if not scales:
        raise ValueError("the protocol 'real' needs a scale here, as there are no pairs whose sizes tell it")
    return scales


def lacks_originals(images: Images, protocol: Protocol) -> bool:
    """Whether the images are the inputs themselves, with nothing to compare a result with."""
    if protocol.name != "real":
        return False
    return not images.inputs if isinstance(images, ImageFolder) else images.load(0).small is None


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
    if protocol.frames or protocol.has_operator or (protocol.blind and not protocol.photographed):
        raise ValueError(f"the protocol {protocol.name!r} makes its own inputs: give it the originals alone")
    height, width = reduced(original.shape, scale)
    same_size = small.shape[2:] == original.shape[2:] and scale != 1
    if same_size and protocol.name == "real":
        # The set's authors enlarged the input to register it, which a bicubic reduction undoes.
        reduction = Protocol.named("bicubic", scale)
        small = reduction.degrade(reduction.crop(small), levels=sample.levels)
    if small.shape[2:] != (height, width):
        raise ValueError(
            f"the input is {small.shape[3]}×{small.shape[2]}, but at ×{scale_text(scale)} it must be {width}×{height}"
            + ". The protocol 'real' takes pairs of one size" * same_size
        )
    if small.shape[1] != original.shape[1]:
        raise ValueError(f"the input has {small.shape[1]} channels, and the original {original.shape[1]}")
    height, width = enlarged(small.shape[-2:], scale)
    case = Case(name, protocol, original[..., :height, :width], small, sample.levels)
    if sample.kernel is not None and protocol.blind and protocol.name != "real":
        case = replace(case, protocol=_turned_to_fit(sample.kernel, case))
    is_degraded = protocol.noise or protocol.jpeg or protocol.photons
    return replace(case, small=protocol.record(small, name, sample.levels)) if is_degraded else case


def cases_of(images: Images, index: int, protocol: Protocol) -> Iterator[Case]:
    """The cases of one image."""
    sample, name = images.load(index), images.names[index]
    if sample.small is not None:
        yield _ready_made(sample, sample.small, name, protocol)
        return
    if protocol.name == "real":
        small = protocol.record(sample.original, name, sample.levels)
        nothing = small.new_empty(0, small.shape[1], *enlarged(small.shape[-2:], protocol.scale))
        yield Case(name, protocol, nothing, small, sample.levels)
        return
    reference = protocol.crop(sample.original, sample.levels)
    if protocol.name == "denoise" and "kodak" in images.name.lower():
        # Papers on denoising score the copy that FFDNet cropped.
        reference = middle(reference, (500, 500))
    if protocol.grey_as_rgb and reference.shape[1] == 1:
        reference = reference.repeat(1, 3, 1, 1)
    for case, variant in protocol.variants(name).items():
        if variant.blind and variant.photographed:
            raise ValueError(f"the protocol {protocol.name!r} needs blurred photographs, as in Levin/blurred")
        if variant.frames:
            frames, motion = variant.burst(reference, case, sample.levels)
            yield Case(case, variant, reference, frames[:, variant.frames // 2], sample.levels, frames, motion)
        elif variant.has_operator:
            operator, y = variant.measure(reference, case)
            yield Case(case, variant, reference, operator.adjoint(y), sample.levels, operator=operator, measured=y)
        else:
            yield Case(case, variant, reference, variant.degrade(reference, case, sample.levels), sample.levels)


def cases(data: Any, protocol: Protocol) -> Iterator[Case]:
    """Every case of a folder, an `ImageFolder` or a torch dataset, just as `evaluate` makes them."""
    images = open_images(data, protocol)
    for index in range(len(images.names)):
        yield from cases_of(images, index, protocol)
