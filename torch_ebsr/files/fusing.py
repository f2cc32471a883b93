"""Running `MultiFrameSolver` on `Picture` objects."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ..degradation.value import Degradation
from ..solvers.multiframe import MultiFrameSolver
from .intensity import IntensityRange, shown
from .picture import Picture
from .upscaling import calibration, finished_picture, prepare_call

# A codec's errors act like noise of this factor times this power of its step. The factor was chosen on clips of
# held-out training images.
CODEC_ERROR, CODEC_POWER = 0.8, 0.55


def as_still(picture: Picture) -> Picture:
    """Without what describes the stack or animation that it is from, apart from the size of a pixel."""
    series = picture.metadata.series
    series = series._replace(axes="", shape=()) if series and series.kind != "shaped" else None
    return picture.described(duration=None, plays=0, series=series)


def _mask(pictures: Sequence[Picture], reference: int) -> Tensor | None:
    masks = [shown(picture) for picture in pictures]
    if all(mask is None or mask.all() for mask in masks):
        return None
    whole = torch.ones(pictures[0].pixels.shape, dtype=torch.bool, device="cpu")
    mask = torch.stack([whole if mask is None else mask for mask in masks])
    # A band with nothing in it is solved as it is, and is marked as missing or transparent afterwards.
    mask[reference] |= ~mask[reference].any((1, 2), keepdim=True)
    return mask


def fuse_pictures(
    solver: MultiFrameSolver,
    pictures: Sequence[Picture],
    reference: int,
    device: torch.device | str = "cpu",
    *,
    fill_missing: bool = False,
    dtype: str | None = None,
    **options: Any,
) -> tuple[Picture, list[float], Degradation]:
    """Fuse pictures that are alike into one with the alpha and metadata of the reference, in its type or ``dtype``.

    Missing and wholly transparent pixels are no data. Those missing in the reference stay marked, unless
    ``fill_missing`` is set. ``options`` are those of `MultiFrameSolver.solve`. Each frame's mean weight and the
    degradation, with the noise in the pictures' levels, are returned too.
    """
    intensity, still = IntensityRange.of(pictures), as_still(pictures[reference])
    intensity = intensity.for_any_type(still) if dtype else intensity
    frames = torch.stack([intensity.stretch(picture, solver.data_range) for picture in pictures])
    call, mask = prepare_call(solver, still, device, intensity, options), _mask(pictures, reference)

    def arranged(planes: Tensor) -> Tensor:
        """``(F, C, h, w)`` as one burst, or as one for each band if the call has the bands as its batch."""
        return planes.unflatten(1, call.images.shape[:2]).transpose(0, 1).to(device)

    given: dict[str, Any] = dict(call.options, reference=reference, mask=None if mask is None else arranged(mask))
    known, step = given["degradation"], fmean(picture.metadata.quantiser for picture in pictures)
    if step and not known.motion.registrations:
        motion = replace(known.motion, reference=reference, doubts=(CODEC_ERROR * step**CODEC_POWER,))
        given["degradation"] = replace(known, motion=motion)
    fusion = solver.solve(arranged(frames), variances=False, **given)
    picture = finished_picture(solver, still, call, fusion.image, fill_missing, dtype)
    assert fusion.degradation
    found = calibration(solver, still, call, fusion.degradation)
    return picture, fusion.weights.mean((2, 3)).amax(0).tolist(), found
