"""What the frames of a burst add, judged by how much fine detail each has beside the reference.

All frames are solved with one kernel. A softer frame therefore claims that the scene is soft, and no low weight makes
that harmless, because the reference says nothing about what lies between its pixels. Such a frame is left out.
"""

import torch
from torch import Tensor

from ...operators import local_mean
from .register import Registration
from .warping import Warper, grid_of, positions, smoothed

# The side of the window in which detail is measured, and the least side of a frame that can be judged.
WINDOW, LEAST_SIDE = 7, 24
# Noise is read at this quantile of the windows, as this multiple of it. Detail counts where it is this many times that.
QUIET, QUIET_FACTOR, CLEAR = 0.1, 1.3, 2.5
LEAST_WINDOWS = 40
# A frame shows the reference's detail if their difference has less than this share of its energy.
ALIKE = 0.6
# Four frames that lack about this share of the reference's detail do as much harm as good.
MOST_SOFTNESS, NOISY_CHANCES = 0.1, 6.0
# A video codec gives each frame its own quality, and copies its errors from one to the next, where no residual shows
# them. Their size is this multiple of the detail by which the frames differ, beyond the share that aliasing explains,
# which is more in small frames.
ERROR_FACTOR, CHANCE_SPREAD, MOST_ERROR = 11.0, 0.012, 6.0


def _detail(frames: Tensor) -> Tensor:
    return local_mean((frames - smoothed(frames)).square()[:, None], WINDOW, "symmetric")[:, 0]


def _softness(frame: Tensor, motion: Tensor, reference: Warper, details: Warper) -> tuple[float, float]:
    """The share of the reference's detail that one ``(1, h, w)`` frame lacks, and the typical size of that detail.

    The size is 0 if the frame's detail is not that of the reference.
    """
    places = positions(motion, grid_of(frame))
    (warped, inside), stride = reference(places), max(round((frame.numel() / 2**14) ** 0.5), 2)
    maps = torch.cat([_detail(frame), details(places)[0], _detail(frame - warped)])[:, ::stride, ::stride]
    maps = maps[:, inside[0, ::stride, ::stride]]
    if maps.shape[1] < LEAST_WINDOWS:
        return 0.0, 0.0
    # A frame that is only less noisy is not softer. Their difference has the noise of both, less what warping smooths.
    quiet = QUIET_FACTOR * maps.quantile(QUIET, 1, keepdim=True)
    noise = quiet[:2].minimum(2.5 * quiet[2:])
    # Windows that were chosen by the reference alone would be those where its noise happens to be high.
    both = maps[:2].mean(0)
    clear = (both > CLEAR * noise.max() + 0.5) & (both >= both.median())
    if clear.sum() < LEAST_WINDOWS:
        return 0.0, 0.0
    own, theirs = (maps[:2] - noise)[:, clear]
    is_alike = (maps[2] / maps[1])[clear].median() < ALIKE
    return 1 - float((own / theirs).median().relu().sqrt()), float(maps[1].mean().sqrt() * is_alike)


@torch.no_grad()
def judged(frames: Tensor, reference: int, registration: Registration) -> tuple[Registration, float]:
    """The registration without the soft frames of ``(F, h, w)``, and the error that the others share, in levels."""
    others = [index for index in registration.belongs.nonzero()[:, 0].tolist() if index != reference]
    if not others or min(frames.shape[1:]) < LEAST_SIDE:
        return registration, 0.0
    warpers = Warper(frames[reference]), Warper(_detail(frames[reference, None])[0])
    motion, gain, offset, belongs = registration._replace(belongs=registration.belongs.clone())
    kept, chance = [], max(CHANCE_SPREAD, frames[0].numel() ** -0.5)
    for index in others:
        softness, size = _softness(frames[index, None] * gain[index] + offset[index], motion[index, None], *warpers)
        # Where noise makes the frames' detail differ, their softness is less certain.
        belongs[index] = is_sharp = softness <= MOST_SOFTNESS + (0 if size else NOISY_CHANCES * chance)
        kept += [(softness, size)] * (is_sharp and size > 0)
    error = 0.0
    if len(kept) > 2:
        shares, sizes = torch.tensor(kept, device="cpu").T
        error = min(ERROR_FACTOR * float((shares.var() - chance**2).relu().sqrt() * sizes.mean()), MOST_ERROR)
    return registration._replace(belongs=belongs), error
