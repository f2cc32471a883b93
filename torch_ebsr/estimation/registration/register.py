"""Registering the frames of a burst to its reference frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...utils.progress import Progress, unwatched
from .flow import dense_flow
from .global_motion import MAX_POINTS, MODELS, global_motion, match
from .unaliasing import LEAST_UNALIASED_FRAMES, MAX_UNALIASED_PIXELS, without_aliasing
from .warping import Warper, grid_of, positions, pyramid, smoothed

MOTION_MODELS = (*MODELS, "flow")
# Frames are registered together up to this many pixels.
PIXELS_AT_ONCE = 2**20
# A registered frame must correlate with the reference at least this well to be of the same scene.
LEAST_CORRELATION = 0.6
# Noise lowers that correlation. So a frame also belongs if it differs by at most this many times its noise's variance,
NOISE_SLACK = 1.5
# and, unless its motion is known, correlates by this much over the root of the number of points, which chance does not.
SIGNIFICANT = 12.0
# White noise keeps this variance when `smoothed`, in units of the squared median size of what it loses.
SMOOTHED_NOISE = 0.482
# Smaller frames cannot be registered.
LEAST_SIDE = 8


class Registration(NamedTuple):
    """Of ``F`` frames."""

    #: ``(F, 3, 3)`` matrices or ``(F, 2, h, w)`` flow, from each frame to the reference.
    motion: Tensor
    #: ``(F,)``: a frame times its gain, plus its offset, has the reference's exposure.
    gain: Tensor
    offset: Tensor
    belongs: Tensor


def _noise_share(frames: Tensor) -> Tensor:
    """How much of the variance of each smoothed ``(F, h, w)`` frame would be noise, if its finest detail were."""
    smooth = smoothed(frames)
    noise = SMOOTHED_NOISE * (frames - smooth)[:, ::2, ::2].abs().flatten(1).median(1).values.square()
    return noise / smooth.var((1, 2)).clamp_min(1e-6)


def _belong(correlation: Tensor, reference: Tensor, frames: Tensor, least: float) -> Tensor:
    """Whether each frame is of the reference's scene. Noise excuses a correlation down to ``least``."""
    clear = correlation > LEAST_CORRELATION
    if clear.all():
        return clear
    noise_share = _noise_share(frames).minimum(_noise_share(reference[None]))
    return clear | ((1 - correlation < NOISE_SLACK * noise_share) & (correlation > least))


def _register(reference: Tensor, references: list[Tensor], frames: Tensor, motion: str | Tensor) -> Registration:
    levels, stride = pyramid(frames), max(int((frames[0].numel() / MAX_POINTS) ** 0.5), 1)
    warper, grid = Warper(references[0]), grid_of(frames, stride)

    def compare(motion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return match(warper, levels[0][:, ::stride, ::stride], positions(motion, grid))

    found = (
        motion if isinstance(motion, Tensor) else global_motion(references, levels, motion.replace("flow", "affine"))
    )
    gain, offset, correlation = compare(found)
    if isinstance(motion, str) and motion == "flow":
        found = dense_flow(references, [gain * level + offset for level in levels], found)
        gain, offset, _ = compare(found)
    least = -1 if isinstance(motion, Tensor) else SIGNIFICANT / grid[0].numel() ** 0.5
    belongs = _belong(correlation.flatten(), reference, frames, least)
    return Registration(found, gain.flatten(), offset.flatten(), belongs)


def _originals(frames: Tensor, reference: int) -> list[int]:
    """For each frame, the reference or else the first frame that equals it."""
    order, sums = [reference, *range(len(frames))], frames.sum((1, 2)).tolist()
    return [
        next(other for other in order if other == index or (sums[other] == sums[index] and frames[other].equal(frame)))
        for index, frame in enumerate(frames)
    ]


@torch.no_grad()
def register(frames: Tensor, reference: int, motion: str | Tensor, progress: Progress = unwatched) -> Registration:
    """Register ``(F, h, w)`` frames on the 0–255 scale under one of `MOTION_MODELS`, or take their motion as given.

    A frame that repeats the reference or an earlier frame holds nothing new, not even new noise, and does not belong.
    """
    count = len(frames)
    if isinstance(motion, Tensor):
        still = motion.clone()
    elif motion == "flow":
        still = frames.new_zeros(count, 2, *frames.shape[1:])
    else:
        still = torch.eye(3, dtype=frames.dtype, device=frames.device).repeat(count, 1, 1)
    belongs = torch.arange(count, device=frames.device) == reference
    result = Registration(still, frames.new_ones(count), frames.new_zeros(count), belongs)
    if min(frames.shape[1:]) < (2 if isinstance(motion, Tensor) else LEAST_SIDE):
        return result
    originals = _originals(frames, reference)
    kept = list(dict.fromkeys([reference, *originals]))
    references, at_once = pyramid(frames[reference]), max(PIXELS_AT_ONCE // frames[0].numel(), 1)
    for first in progress(range(1, len(kept), at_once), "registering"):
        chosen = kept[first : first + at_once]
        given = motion[chosen] if isinstance(motion, Tensor) else motion
        found = _register(frames[reference], references, frames[chosen], given)
        for whole, part in zip(result, found, strict=True):
            whole[chosen] = part
    if isinstance(motion, str) and motion in MODELS and frames[0].numel() <= MAX_UNALIASED_PIXELS:
        used = [index for index in kept if result.belongs[index]]
        if len(used) >= LEAST_UNALIASED_FRAMES:
            exposed = frames[used] * result.gain[used, None, None] + result.offset[used, None, None]
            result.motion[used] = without_aliasing(result.motion[used], exposed, motion)
    return result if isinstance(motion, Tensor) else result._replace(motion=result.motion[originals])
