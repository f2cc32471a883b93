"""The motion in a degradation: checks on a burst's frames, registering them, and making them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..estimation.registration.register import MOTION_MODELS, Registration, register
from ..estimation.registration.sharpness import judged
from ..estimation.registration.warping import pixel_grid, positions
from ..operators.filling import fill
from ..operators.grid import Grid
from ..operators.kernels import Taps
from ..operators.reduction import Reduction
from ..operators.resize import resize
from ..operators.sampling import Sampling
from ..utils import checks
from ..utils.progress import Progress
from ..utils.tensors import working_dtype


def _describe(frame: Any) -> str:
    if not isinstance(frame, Tensor):
        return f"a {type(frame).__name__}"
    return f"{tuple(frame.shape)} {frame.dtype} on {frame.device}"


def stacked_frames(frames: Any) -> Tensor:
    """A tensor ``(..., F, C, h, w)``, from one or from a list of frames that are alike."""
    # The compiler of torch 2.8 cannot read a union of types.
    if isinstance(frames, (list, tuple)) and frames:
        for index, frame in enumerate(frames):
            if not isinstance(frame, Tensor) or frame.ndim < 3:
                raise ValueError(f"frame {index} must be a tensor (..., C, h, w), got {_describe(frame)}")
            if _describe(frame) != _describe(frames[0]):
                raise ValueError(f"frame {index} is {_describe(frame)}, but frame 0 is {_describe(frames[0])}")
        frames = torch.stack(list(frames), -4)
    if not isinstance(frames, Tensor) or frames.ndim < 4 or not frames.shape[-4]:
        raise ValueError(f"expected the layout (..., F, C, h, w) with at least one frame, got {_describe(frames)}")
    return frames


def _from_reference(known: Tensor, reference: int) -> Tensor:
    """Matrices to any common grid become those to the reference's. Flow cannot be converted exactly."""
    if known.ndim == 5:
        if known[:, reference].any():
            raise ValueError(f"the flow must lead to the reference, frame {reference}, whose own flow is not zero")
        return known
    if not (torch.linalg.det(known).all() and known[..., 2, 2].all()):
        raise ValueError("motion must hold invertible matrices whose last entry is not zero")
    known = torch.linalg.solve(known[:, reference, None], known)
    return known / known[..., 2:, 2:]


def checked_motion(motion: Any, frames: Tensor, reference: int) -> Sequence[str | Tensor]:
    """The model's name or the known motion, for each burst of ``frames``."""
    batch, count, size = frames.shape[:-4], frames.shape[-4], frames.shape[-2:]
    if isinstance(motion, str):
        return [checks.one_of("motion", motion, MOTION_MODELS)] * batch.numel()
    try:
        known = torch.as_tensor(motion, dtype=working_dtype(frames.dtype), device=frames.device).detach()
    except (TypeError, ValueError):
        raise ValueError(f"motion must be the name of a model or one tensor, got {_describe(motion)}") from None
    for shape in ((count, 2, *size), (count, 3, 3)):
        if known.shape in (shape, (*batch, *shape)):
            if not known.isfinite().all():
                raise ValueError("motion contains NaN or infinity")
            return list(_from_reference(known.expand(*batch, *shape).reshape(-1, *shape), reference))
    raise ValueError(
        f"motion must be matrices (..., {count}, 3, 3) or flow (..., {count}, 2, {size[0]}, {size[1]}) "
        f"for frames of shape {tuple(frames.shape)}, got shape {tuple(known.shape)}"
    )


def _grey(frames: Tensor, valid: Tensor | None) -> Tensor:
    """``(F, h, w)`` to register, with any holes filled. Frames are converted one at a time, to save memory."""
    planes = (frame.detach().to(working_dtype(frames.dtype)) for frame in frames)
    return torch.stack([plane.mean(0) for plane in (planes if valid is None else map(fill, planes, valid))])


def _check_registration(registration: Registration) -> None:
    count, shape = len(registration.belongs), registration.motion.shape
    fits = shape[1:] == (3, 3) or (len(shape) == 4 and shape[1] == 2)
    if not fits or shape[0] != count or any(part.shape != (count,) for part in registration[1:]):
        raise ValueError(f"a registration must have one motion, gain and offset for each of its {count} frames")
    if registration.belongs.dtype != torch.bool or not all(part.isfinite().all() for part in registration):
        raise ValueError("a registration must hold finite numbers, and true or false for each frame")


@dataclass(frozen=True, eq=False)
class Motion:
    """How the frames of a burst moved against the reference frame."""

    #: The name of a model or known motion, as ``motion=`` takes them. It serves until the frames are registered.
    model: Any = "affine"
    #: None stands for the middle frame.
    reference: int | None = None
    #: One for all bursts, or one for each.
    registrations: tuple[Registration, ...] = ()
    #: Likewise the error that all frames share, as a codec's, on the 0–255 scale. No estimate of the noise is lower.
    #: Registering the frames may raise it.
    doubts: tuple[float, ...] = (0.0,)

    def __post_init__(self) -> None:
        vars(self).update(registrations=tuple(Registration(*parts) for parts in self.registrations))
        vars(self).update(doubts=tuple(checks.noise_levels(self.doubts).tolist()))
        for registration in self.registrations:
            _check_registration(registration)

    def reference_among(self, count: int) -> int:
        """The reference's place among ``count`` frames."""
        given = count // 2 if self.reference is None else self.reference
        return checks.whole_number("reference", given, -count, count - 1) % count

    def found(self, frames: Tensor, valid: Tensor | None, units: Sequence[float], progress: Progress) -> "Motion":
        """This motion, with the bursts ``(..., F, C, h, w)`` registered. ``units`` holds one level of each."""
        bursts, reference = frames.reshape(-1, *frames.shape[-4:]), self.reference_among(frames.shape[-4])
        checks.one_or_each("registrations", len(self.registrations) or 1, len(bursts))
        for motion, *_, belongs in self.registrations:
            if len(motion) != bursts.shape[1] or motion.shape[1:] not in ((3, 3), (2, *frames.shape[-2:])):
                raise ValueError(
                    f"the degradation's motion has shape {tuple(motion.shape)}, which does not fit frames of shape "
                    f"{tuple(frames.shape)}: pass motion='affine' or another model to register these"
                )
            if not belongs[reference]:
                raise ValueError(f"the degradation's motion leaves out its own reference, frame {reference}")
        registrations, errors = list(self.registrations), list(self.doubts) if self.registrations else []
        for place, model in enumerate([] if registrations else checked_motion(self.model, frames, reference)):
            grey = _grey(bursts[place], None if valid is None else valid[place]).mul_(1 / units[place])
            registration, error = judged(grey, reference, register(grey, reference, model, progress))
            registrations.append(registration)
            errors.append(max(error, *self.doubts))
        name = self.model if isinstance(self.model, str) else "affine"
        return Motion(name, reference, tuple(registrations), tuple(errors) or (0.0,))


def moved_frames(image: Tensor, registration: Registration, taps: Taps, boundary: str, grid: Grid) -> Tensor:
    """The frames ``(F, C, h, w)`` of floats ``(C, H, W)``, at the reference's exposure."""
    motion = registration.motion.to(image)
    if motion.ndim == 4 and motion.shape[2:] != grid.input_size:
        raise ValueError(f"the flow is for frames of {tuple(motion.shape[2:])}, but these are {grid.input_size}")
    pixels = pixel_grid(*(torch.arange(side).to(image) for side in grid.input_size))
    columns, rows = (grid.scale * positions(motion, pixels)).transpose(0, 1).flatten(1, 2)[:, None]
    blur = Reduction(taps, boundary, rows[:, None], Sampling(rows, columns, grid.solved_size))
    frames = blur(resize(image[None], grid.solved_size, grid.align, boundary))[0]
    return frames.unflatten(1, (len(motion), -1)).transpose(0, 1)
