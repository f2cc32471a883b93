"""Running the solver on a `Picture`: alpha, bands, missing pixels, and depths beyond 8 bits."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..degradation.blur import Blur
from ..degradation.bounds import checked_bounds, converted_bounds
from ..degradation.noise import NOISE_MODELS, Noise
from ..degradation.value import Degradation
from ..estimation.levels.sky import sky_level
from ..estimation.screen.outliers import grown
from ..operators.filling import fill
from ..operators.grid import Grid, Stretch, stretches
from ..operators.resize import resize_nearest
from ..solvers import arguments
from ..solvers.base import Solver
from ..solvers.nbsr import NBSRSolver
from ..solvers.single import EBSRSolver
from ..utils.checks import each, value_range
from ..utils.tensors import to_dtype
from .declaring import retyped
from .intensity import IntensityRange, shown
from .outliers import lights
from .picture import Picture


def fill_hidden(pixels: Tensor, picture: Picture) -> Tensor:
    """``pixels`` without the colour under the picture's transparent ones, which would bleed into the visible edge."""
    counted = None if picture.alpha is None else shown(picture)
    if counted is None or counted.all() or not counted.any():
        return pixels
    return to_dtype(fill(pixels.float(), counted), pixels.dtype)


class Call(NamedTuple):
    """A picture as the solver gets it: a batch of one colour image, or of one grey image for each band."""

    images: Tensor
    options: dict[str, Any]
    intensity: IntensityRange
    #: The picture's levels in one of the solver's.
    unit: Tensor
    #: The picture's `IntensityRange.full_scale`, by which a saved noise is converted.
    full_scale: tuple[float, float] | None
    #: Where a few lights would leave the rest no contrast, the call for that rest, and the pixels that it leaves out.
    rest: "tuple[Call, Picture] | None" = None


def prepare_call(
    solver: Solver,
    picture: Picture,
    device: torch.device | str,
    intensity: IntensityRange | None,
    options: dict[str, Any],
) -> Call:
    """The arguments with which ``solver`` is to be called on a picture."""
    if (odd := picture.outliers) is not None:
        warnings.warn(
            f"{int(odd.sum())} values, such as {picture.pixels.cpu().numpy()[odd.numpy()][0]:g}, lie far outside the "
            "rest, and are taken as missing",
            stacklevel=1,
        )
    intensity = intensity or IntensityRange.of([picture])
    call = _call(solver, picture, device, intensity, intensity.full_scale(picture, solver.data_range), options)
    _check_units(solver, picture, call, options)
    noise, usable = _known(solver, call).noise, picture.usable
    # Photon noise evens out the range by itself.
    is_even = NOISE_MODELS.get(noise, Noise).is_even if isinstance(noise, str) else all(each.is_even for each in noise)
    is_single = isinstance(solver, EBSRSolver) and not isinstance(solver, NBSRSolver)
    if not (is_even and picture.is_deep and is_single) or (lit := lights(picture.pixels, usable)) is None:
        return call
    rest = replace(picture, mask=~lit if usable is None else usable & ~lit)
    rest_call = _call(solver, rest, device, IntensityRange.of([rest]), call.full_scale, options)
    # The rings around a light would be deeper than all else is high.
    floors = sky_level(call.images, call.options.get("mask")).maximum(call.images.amin((2, 3))).amin(1)
    return call._replace(options={"bounds": (floors.tolist(), None)} | call.options, rest=(rest_call, rest))


def _call(
    solver: Solver,
    picture: Picture,
    device: torch.device | str,
    intensity: IntensityRange,
    full_scale: tuple[float, float] | None,
    options: dict[str, Any],
) -> Call:
    pixels, valid = fill_hidden(intensity.stretch(picture, solver.data_range), picture), shown(picture)
    axis = int(picture.bands is not None)
    options, unit = dict(options), intensity.unit(picture, solver.data_range)
    if valid is not None and not valid.all():
        # A band with nothing in it is flat by now, and is marked again afterwards.
        options["mask"] = (valid | ~valid.any((1, 2), keepdim=True)).unsqueeze(axis).to(device)
    call = Call(pixels.unsqueeze(axis).to(device), options, intensity, unit, full_scale)
    known = _known(solver, call)
    # Bands are the images of a batch, so the kernels of their channels become those of images.
    blur = replace(known.blur, channels=1) if picture.bands and known.blur.channels > 1 else known.blur
    options["degradation"] = replace(known, blur=blur, mosaic=known.mosaic or picture.metadata.mosaic)
    if intensity.stretches(picture):
        if (intensity.low != 0).any() or (intensity.span != 255).any():
            # Stretched values are no longer those that a JPEG's tables would describe.
            options["jpeg"] = "off"
        if bounds := checked_bounds(options.pop("bounds", None) or solver.settings().get("bounds")):
            options["bounds"] = converted_bounds(bounds, _stretching(solver, picture, call))
        if not isinstance(known.noise, str):
            noises = each("noise levels", known.noises(full_scale), len(call.images))
            pairs = zip(noises, _stretching(solver, picture, call), strict=True)
            options |= {"noise_std": None, "noise_model": [noise.converted(*line) for noise, line in pairs]}
    return call


def _check_units(solver: Solver, picture: Picture, call: Call, options: dict[str, Any]) -> None:
    """Refuse a stated noise that cannot be in this picture's levels."""
    stated = _known(solver, call._replace(options=options))
    if isinstance(stated.noise, str) or call.images.float().diff().count_nonzero() == 0:
        return
    level = min(float(noise.level) for noise in stated.noises(call.full_scale))
    span = float(call.intensity.span.max()) if call.intensity.stretches(picture) else 255
    # Measurements in floats have no white, so they may have grown since their noise was found.
    white = None if call.full_scale or not stated.noise_range else stated.noise_range[1]
    if level > span or (white and span > 16 * white and not (white == 1 and picture.pixels.is_floating_point())):
        raise ValueError(
            f"a noise of {level:.3g} is in other units than this picture, whose values span {span:.4g}: "
            "give --noise-std in its own levels, or --noise-model to estimate it again"
        )


def _known(solver: Solver, call: Call) -> Degradation:
    return solver.known_degradation(call.images.shape, arguments.Call(**call.options))[0]


def _stretching(solver: Solver, picture: Picture, call: Call) -> list[tuple[float, float]]:
    """For each of the call's images, the factor and the shift that took the picture's levels to it."""
    factor = 1 / call.unit.flatten()
    shift = value_range(factor, solver.data_range)[0] - factor * call.intensity.low.flatten()
    shift = shift * call.intensity.stretches(picture)
    return each("bands", list(zip(factor.tolist(), shift.expand_as(factor).tolist(), strict=True)), len(call.images))


def _with_one_kernel(found: Degradation, known: Degradation) -> Degradation:
    """Bands share the mean of the kernels that were found for them."""
    blur = found.blur
    if len(blur.kernels) == len(known.blur.kernels):
        return found
    kernel = found.decimation.grid.kernels(blur.kernels).mean(0)
    return replace(found, blur=Blur(kernel, blur.boundary, (max(blur.doubts),), caution=(max(blur.caution),)))


def calibration(solver: Solver, picture: Picture, call: Call, found: Degradation) -> Degradation:
    """What of a call's degradation also holds for other pictures, with the noise in this picture's levels."""
    noises, like = each("noise levels", found.noises(), len(call.images)), call.unit.new_empty(0)
    pairs = zip(noises, _stretching(solver, picture, call), strict=True)
    noise = [noise.placed(like).converted(1 / factor, -shift / factor) for noise, (factor, shift) in pairs]
    found = _with_one_kernel(found, _known(solver, call))
    return replace(found, noise=noise, noise_range=call.full_scale, mask=None, motion=None, batch_shape=None)


def examined(solver: Solver, picture: Picture, call: Call) -> tuple[Call, Degradation]:
    """The call with nothing left to estimate, and its `calibration`."""
    found = _with_one_kernel(solver.inspect(call.images, **call.options), _known(solver, call))
    kept = {name: value for name, value in call.options.items() if name in ("size", "progress", "bounds")}
    return call._replace(options={"degradation": found, **kept}), calibration(solver, picture, call, found)


def _mark_missing(large: Tensor, picture: Picture, valid: Tensor, axes: list[Stretch], filled: bool) -> Tensor:
    """Copy each missing pixel's own mark to the pixels that it covers. An empty band has nothing to be filled from."""
    marks, missing = picture.pixels.cpu().numpy(), (~valid.any((1, 2), keepdim=True) if filled else ~valid).numpy()
    for axis, (factor, shift) in enumerate(axes, 1):
        nearest = ((torch.arange(large.shape[axis], dtype=torch.float64) + 0.5 + shift) / factor - 1e-9).long().numpy()
        marks, missing = marks.take(nearest, axis, mode="clip"), missing.take(nearest, axis, mode="clip")
    np.copyto(large.numpy(), marks, where=missing)
    return large


def _joined(solver: Solver, picture: Picture, call: Call, compute: Callable[..., Tensor], shifts: bool) -> Tensor:
    """What ``compute`` gives for a call. Away from any lights it is that of the rest, in the call's units."""
    result = compute(call.images, **call.options)
    if call.rest is None:
        return result
    other, rest = call.rest
    lines = torch.tensor([_stretching(solver, picture, each) for each in (call, other)], dtype=torch.float64)
    (factor, shift), (other_factor, other_shift) = lines.mT[..., None, None, None]
    far = compute(other.images, **other.options).cpu()
    far = (far - shifts * other_shift) * (factor / other_factor) + shifts * shift
    assert rest.mask is not None
    lit = ~rest.mask if picture.usable is None else picture.usable & ~rest.mask
    return result.to(far).where(resize_nearest(grown(lit, 2).view(call.images.shape), result.shape[2:]), far)


def finished_picture(
    solver: Solver, picture: Picture, call: Call, result: Tensor, fill_missing: bool, dtype: str | None
) -> Picture:
    """The ``result`` of a call, with the picture's marks, alpha and metadata, in its type or else in ``dtype``."""
    valid, picture = picture.unmarked, retyped(picture, dtype)
    pixels = call.intensity.restore(result.flatten(0, 1), picture, solver.data_range)
    known = _known(solver, call)
    axes = stretches(picture.pixels.shape, pixels.shape, known.align)
    if valid is not None:
        pixels = _mark_missing(pixels, picture, valid, axes, fill_missing)
    alpha = picture.alpha
    if alpha is not None:
        grid = Grid((alpha.shape[1], alpha.shape[2]), (pixels.shape[1], pixels.shape[2]), known.align)
        planes = alpha.float().expand(len(known.blur.kernels) // known.blur.channels, known.blur.channels, -1, -1)
        large = known.blur.interpolate(planes, grid).mean((0, 1))[None]
        alpha = to_dtype(large.clamp(0, float(alpha.max())) if alpha.is_floating_point() else large, alpha.dtype)
    about = picture.metadata.demosaiced() if known.mosaic else picture.metadata
    return Picture(pixels, alpha, None if known.mosaic else picture.profile, about.enlarged(*axes))


def solved_picture(
    solver: Solver, picture: Picture, call: Call, fill_missing: bool = False, dtype: str | None = None
) -> Picture:
    """`upscale_picture` for a call that is prepared."""
    return finished_picture(solver, picture, call, _joined(solver, picture, call, solver, True), fill_missing, dtype)


def upscale_picture(
    solver: EBSRSolver,
    picture: Picture,
    device: torch.device | str = "cpu",
    *,
    intensity: IntensityRange | None = None,
    fill_missing: bool = False,
    **options: Any,
) -> Picture:
    """Super-resolve the colours or bands, keeping their type, profile and metadata, and interpolate alpha.

    ``intensity`` is the range of the stack that the picture is from. Missing pixels stay marked, unless
    ``fill_missing`` is set. ``options`` are those of the solver's call, with any noise level in the picture's levels.
    """
    picture = picture.described(mosaic=solver.mosaic) if solver.mosaic else picture
    return solved_picture(solver, picture, prepare_call(solver, picture, device, intensity, options), fill_missing)


def solved_uncertainty(solver: Solver, picture: Picture, call: Call) -> Picture:
    """The posterior standard deviation in the picture's levels: each band's, or the root mean square over RGB."""
    std = _joined(solver, picture, call, solver.posterior_std, False).flatten(0, 1).cpu().float() * call.unit.float()
    if (valid := picture.valid) is not None:
        std = std.where(valid.any((1, 2), keepdim=True), torch.nan)
    if not picture.bands:
        std = std.double().square().mean(0, keepdim=True).sqrt().float()
    about = picture.metadata.enlarged(*stretches(picture.pixels.shape, std.shape, _known(solver, call).align))
    return Picture(std, metadata=about.of_grid())
