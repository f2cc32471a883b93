"""Checks on a burst's frames, and on motion that the user knows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..estimation.registration.register import MOTION_MODELS
from ..utils import checks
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
