"""Running the solver on a `Picture`: alpha, bands, missing pixels, and depths beyond 8 bits."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.filling import fill
from ..solvers.base import Solver
from ..solvers.single import EBSRSolver
from ..solvers.task import Degradation
from ..utils.tensors import to_dtype
from .intensity import IntensityRange, shown
from .metadata import Stretch
from .picture import Picture


def _fill_hidden(pixels: Tensor, picture: Picture) -> Tensor:
    counted = None if picture.alpha is None else shown(picture)
    if counted is None or counted.all() or not counted.any():
        return pixels
    return to_dtype(fill(pixels.float(), counted), pixels.dtype)


def fill_hidden(picture: Picture) -> Tensor:
    """The pixels, without the colour under transparent ones, which would bleed into the visible edge."""
    return _fill_hidden(picture.pixels, picture)


class Call(NamedTuple):
    """A picture as the solver gets it: a batch of one colour image, or of one grey image for each band."""

    images: Tensor
    options: dict[str, Any]
    intensity: IntensityRange
    #: The picture's levels in one of the solver's.
    unit: Tensor


def prepare_call(
    solver: Solver,
    picture: Picture,
    device: torch.device | str,
    intensity: IntensityRange | None,
    options: dict[str, Any],
) -> Call:
    """The arguments with which ``solver`` is to be called on a picture."""
    intensity = intensity or IntensityRange.of([picture])
    pixels, valid = _fill_hidden(intensity.stretch(picture, solver.data_range), picture), picture.valid
    # Luma is unknown where one colour is missing, so colours with holes of their own are solved as bands too.
    axis = int(picture.bands is not None or (valid is not None and bool((valid != valid[:1]).any())))
    options, unit = dict(options), intensity.unit(picture, solver.data_range)
    if valid is not None:
        # A band with nothing in it is flat by now, and is marked again afterwards.
        options["mask"] = (valid | ~valid.any((1, 2), keepdim=True)).unsqueeze(axis).to(device)
    if (level := options.get("noise_std", solver.noise_std)) is not None:
        options["noise_std"] = torch.as_tensor(level) / unit.flatten()
    if picture.is_deep:  # Stretched values are no longer those that a JPEG's tables would describe.
        options["jpeg"] = "off"
    return Call(pixels.unsqueeze(axis).to(device), options, intensity, unit)


def _stretches(solver: Solver, picture: Picture, large: Tensor) -> list[Stretch]:
    factors = (new / old for new, old in zip(large.shape[-2:], picture.pixels.shape[-2:], strict=True))
    return [Stretch(factor, (factor - 1) / 2 * (solver.align == "corner")) for factor in factors]


def _mark_missing(large: Tensor, picture: Picture, valid: Tensor, stretches: list[Stretch], filled: bool) -> Tensor:
    """Copy each missing pixel's own mark to the pixels that it covers. An empty band has nothing to be filled from."""
    marks, missing = picture.pixels.cpu().numpy(), (~valid.any((1, 2), keepdim=True) if filled else ~valid).numpy()
    for axis, (factor, shift) in enumerate(stretches, 1):
        nearest = ((torch.arange(large.shape[axis], dtype=torch.float64) + 0.5 + shift) / factor - 1e-9).long().numpy()
        marks, missing = marks.take(nearest, axis, mode="clip"), missing.take(nearest, axis, mode="clip")
    large.numpy()[missing] = marks[missing]
    return large


def finished_picture(solver: Solver, picture: Picture, call: Call, result: Tensor, fill_missing: bool) -> Picture:
    """The ``result`` of a call, with the picture's type, marks, alpha and metadata."""
    pixels = call.intensity.restore(result.flatten(0, 1), picture, solver.data_range)
    stretches = _stretches(solver, picture, pixels)
    if (valid := picture.valid) is not None:
        pixels = _mark_missing(pixels, picture, valid, stretches, fill_missing)
    alpha = picture.alpha
    if alpha is not None:
        large = solver.interpolate(alpha.float(), call.options.get("kernel"), size=pixels.shape[1:])
        alpha = to_dtype(large.clamp(0, float(alpha.max())) if alpha.is_floating_point() else large, alpha.dtype)
    return Picture(pixels, alpha, picture.profile, picture.metadata.enlarged(*stretches))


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
    call = prepare_call(solver, picture, device, intensity, options)
    return finished_picture(solver, picture, call, solver(call.images, **call.options), fill_missing)


def picture_uncertainty(
    solver: EBSRSolver,
    picture: Picture,
    device: torch.device | str = "cpu",
    *,
    intensity: IntensityRange | None = None,
    **options: Any,
) -> Picture:
    """The posterior standard deviation in the picture's own levels, as floats. Arguments are as in `upscale_picture`.

    Each band has its own. For RGB it is the root mean square over the colours.
    """
    call = prepare_call(solver, picture, device, intensity, options)
    std = solver.posterior_std(call.images, **call.options).flatten(0, 1).cpu() * call.unit.float()
    if (valid := picture.valid) is not None:
        std[~valid.any((1, 2))] = torch.nan
    if not picture.bands:
        std = std.double().square().mean(0, keepdim=True).sqrt().float()
    about = picture.metadata.enlarged(*_stretches(solver, picture, std))
    return Picture(std, metadata=about.of_grid())


def inspect_picture(
    solver: EBSRSolver,
    picture: Picture,
    device: torch.device | str = "cpu",
    *,
    intensity: IntensityRange | None = None,
    **options: Any,
) -> Degradation:
    """What the solver would take the picture's noise, kernel and compression to be. Bands share one kernel."""
    call = prepare_call(solver, picture, device, intensity, options)
    noise_std, kernels, jpeg = solver.inspect(call.images, **call.options)
    return Degradation(noise_std.cpu() * call.unit.flatten(), kernels.mean(0).cpu(), jpeg)
