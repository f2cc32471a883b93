"""How the noise grows with the light, by the marginal likelihood of the input's patches.

The patches are modelled as for white noise, but each one's variance rises with its mean, along one straight line.
Their strengths are relative to their noise, so that nothing depends on the image's scale or range.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...operators import local_mean
from ...operators.kernels import Array, as_tensor
from .sky import MOST_SORTED
from .white import PATCH, SLOPES, patch_model

# A flat spectrum could not be told from noise where there is no blur.
LEAST_SLOPE = 2.0
STRENGTHS = np.geomspace(0.01, 1e7, 20)
# This many patches are taken, more of bright ones than of dark, and then the brightest, of which a star field has few.
SPREAD_PATCHES, BRIGHTEST_PATCHES = 1024, 64
# Each patch's likelihood is tabulated at these logarithms of the variance, relative to that of its finest detail.
TABLE = np.linspace(-5.0, 3.0, 33)
# A patch that the law does not explain, such as one with a cosmic ray, counts only logarithmically beyond this.
TOLERATED = 25.0
# This share of a plane at exactly its lowest value shows that value to be the offset.
DARK_SHARE = 0.1
# If this share of a plane lies more than so many deviations below the darkest local mean, it is not noise.
LOW_SHARE, LOW_DEVIATIONS = 0.005, 3.0
# A patch needs this share of valid pixels. Filling the others leaves that share of its noise's energy.
LEAST_KNOWN = 0.4
# A variance in proportion to the light above black is preferred, unless it fits worse by this much log-likelihood.
PREFERENCE = 3.0
# The search covers this far on each side of its start, in the logarithm, and narrows in each round.
REACH, POINTS, ROUNDS = 9.0, 13, 5


class Fit(NamedTuple):
    """Of one plane. The variance is ``floor + gain · (signal − darkest)``."""

    floor: Tensor
    gain: Tensor
    darkest: Tensor
    #: The light at the darkest level, in the plane's units, as the skewness of the noise shows it.
    light: Tensor
    #: The log-likelihood for each patch by which the law beats the best white noise.
    advantage: Tensor
    #: That by which it falls short of a level of its own for each patch. Chance explains about ½.
    misfit: Tensor


def _patches(plane: Tensor, shape: tuple[int, int]) -> Tensor:
    return plane.unfold(0, shape[0], shape[0]).unfold(1, shape[1], shape[1]).flatten(0, 1)


class _Table(NamedTuple):
    """The log-variance of each patch's finest detail, and its log-likelihood at `TABLE` around that, less the best."""

    own: Tensor
    values: Tensor

    @classmethod
    def of(cls, energies: Tensor, spectra: Tensor) -> "_Table":
        count = energies.shape[1]
        own = energies[:, : count // 2].mean(1).clamp_min(1e-20)
        shapes = 1 + (spectra[:, None] * as_tensor(STRENGTHS, energies)[:, None]).flatten(0, 1)
        sums, steps = (energies / own[:, None]) @ shapes.reciprocal().T, as_tensor(TABLE, energies)
        terms = -0.5 * (sums[:, None] * (-steps).exp()[:, None] + shapes.log().sum(1))
        peak = terms.amax(2, keepdim=True)
        values = (terms - peak).clamp_min(-50).exp().sum(2).log() + peak[..., 0] - count / 2 * steps
        return cls(own.log(), values - values.amax(1, keepdim=True))

    def read(self, variances: Tensor) -> Tensor:
        """At ``(K, patches)`` variances, by parabolas, which continue straight past the table's ends."""
        place = ((variances.clamp(1e-30, 1e30).log() - self.own - TABLE[0]) / (TABLE[1] - TABLE[0])).T
        index = place.round().clamp(1, len(TABLE) - 2)
        low, middle, high = (self.values.gather(1, index.long() + step) for step in (-1, 0, 1))
        away = place - index
        values = middle + away * (high - low) / 2 + away.clamp(-1, 1) * away * (high + low - 2 * middle) / 2
        return -TOLERATED * (values.T.clamp_max(0) / -TOLERATED).log1p()


def _light(patches: Tensor, weights: Tensor, gain: Tensor) -> Tensor:
    """Read noise is symmetric, and the third cumulant of photon noise is ``gain² · light``."""
    if min(patches.shape[1:]) < 3:
        return torch.zeros_like(gain)
    around = patches[:, :-2, 1:-1] + patches[:, 2:, 1:-1] + patches[:, 1:-1, :-2] + patches[:, 1:-1, 2:]
    cumulants = (patches[:, 1:-1, 1:-1] - around / 4).pow(3).mean((1, 2)) / (1 - 4 / 4**3)
    return ((cumulants * weights).sum() / weights.sum().clamp_min(1) / gain.square()).nan_to_num(0).relu()


def _chosen(patches: Tensor, good: Tensor) -> Tensor:
    """The places of some of the ``good`` patches, from dark to bright."""
    order = patches.mean((1, 2)).where(good, torch.inf).argsort(stable=True)
    count, last = min(SPREAD_PATCHES, len(order)), (good.sum() - 1).clamp_min(0)
    ranks = np.linspace(0, 1, count)
    ranks = 1 - (1 - ranks) ** 2 if len(order) > count else ranks
    even = (as_tensor(ranks, patches) * last).round().long()
    brightest = last - torch.arange(BRIGHTEST_PATCHES * (len(order) > count), device=good.device)
    return order[torch.cat([even, brightest.clamp_min(0)])]


def _best(score: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """The highest ``score`` of rows of positive numbers, and its row. The search starts from their logarithms."""
    steps = as_tensor(np.linspace(-REACH, REACH, POINTS), start)
    for _ in range(ROUNDS):
        rows = start + torch.cartesian_prod(*[steps] * len(start)).view(-1, len(start))
        highest, best = score(rows.exp()).max(0, keepdim=True)
        start, steps = rows[best][0], steps * (4 / (POINTS - 1))
    return highest[0], start.exp()


@torch.no_grad()
def fit_law(plane: Tensor, unclipped: Tensor, valid: Tensor, kernel: Array, scale: int, black: float = 0.0) -> Fit:
    """The law of one ``(h, w)`` plane, from its patches that are not constant or clipped, and have the fewest holes."""
    usable = unclipped & valid
    shape, zero = (min(PATCH, plane.shape[0]), min(PATCH, plane.shape[1])), plane.new_zeros(())
    if math.prod(shape) < 16:
        return Fit(zero, zero, plane.amin(), zero, zero, zero)
    patches, rounding = _patches(plane, shape), 1e-6 * plane.abs().amax()
    known = _patches(valid, shape).to(plane.dtype).mean((1, 2))
    good = _patches(unclipped, shape).flatten(1).all(1) & (patches.amax((1, 2)) - patches.amin((1, 2)) > rounding)
    good &= known >= known.sort().values[len(known) // 2].clamp_min(LEAST_KNOWN)
    chosen = _chosen(patches, good)
    patches, known = patches[chosen], known[chosen, None].clamp_min(LEAST_KNOWN)
    means, lowest = patches.mean((1, 2)), plane.where(usable, plane.amax()).amin()
    darkest = local_mean(plane[None, None], 5, "symmetric").amin().minimum(means[0]).maximum(lowest)
    basis, spectra = patch_model(kernel.tobytes(), kernel.shape[1], scale, shape)
    energies = ((patches.flatten(1) - means[:, None]) @ as_tensor(basis, plane)).square() / known
    table = _Table.of(energies, as_tensor(spectra[SLOPES >= LEAST_SLOPE], plane))
    dark = slice(max(len(means) // 8, 1))

    def line(light: Tensor) -> tuple[Tensor, Tensor]:
        start = torch.stack([table.own[dark].mean(), table.own.mean() - light.mean().clamp_min(1e-6).log()])
        return _best(lambda rows: table.read(rows[:, :1] + rows[:, 1:] * light).mean(1), start)

    # Thin dark features vanish in a local mean, but the variance must not reach zero above them.
    _, (floor, _) = line((means - darkest).relu())
    values = plane.where(usable, torch.nan).flatten()[:: plane.numel() // MOST_SORTED | 1]
    darkest = darkest.fmin(values.nanquantile(LOW_SHARE, interpolation="lower") + LOW_DEVIATIONS * floor.sqrt())
    light = (means - darkest).relu()
    score, (floor, gain) = line(light)
    # In a bright scene of little contrast, the slope alone hardly tells where the light begins.
    above = (means - black).clamp_min(1e-6)
    plain_start = (table.own - above.log()).mean()[None]
    plain_score, (plain_gain,) = _best(lambda rows: table.read(rows * above).mean(1), plain_start)
    is_plain = (len(means) * (score - plain_score) < PREFERENCE) & (lowest > black)
    floor, gain = floor.where(~is_plain, plain_gain * (darkest - black)), gain.where(~is_plain, plain_gain)
    variances = floor + gain * light

    # White noise that was clipped at black fades there too. Its values do not rise from black by whole photons.
    step = plane.where(usable & (plane > lowest + rounding), torch.inf).amin() - lowest
    judged = ((patches.amin((1, 2)) > lowest) | ((step / gain).log().abs() < 0.4)).to(plane.dtype)
    judged = judged / judged.sum().clamp_min(len(judged) / 4)
    white, _ = _best(lambda rows: table.read(rows) @ judged, table.own.mean()[None])
    advantage = table.read(variances[None])[0] @ judged - white

    quiet = (table.own[dark] < variances[dark].log() + 1).to(plane.dtype)
    found = (_light(patches[dark], quiet, gain) - light[dark].mean()).clamp(zero, floor / gain)
    found = found.where(~is_plain, darkest - black)
    # Where many pixels have exactly the lowest value, they are those without a photon.
    found = (darkest - lowest).where((plane <= lowest + rounding).sum() > DARK_SHARE * usable.sum(), found)
    floor, gain, found, advantage = (part.where(good.any(), 0) for part in (floor, gain, found, advantage))
    return Fit(floor, gain, darkest, found, advantage, -score)


def piled_up(planes: Tensor, valid: Tensor | None) -> Tensor:
    """The value at which each plane of ``(..., h, w)`` saturates, or infinity.

    That is its highest, if several pixels have it, and many more than have the next.
    """
    values = (planes if valid is None else planes.where(valid, -torch.inf)).detach().flatten(-2)
    top = values.amax(-1, keepdim=True)
    below = values.where(values < top, -torch.inf).amax(-1, keepdim=True)
    return top[..., 0].where((values == top).sum(-1) >= 3 * (values == below).sum(-1).clamp_min(1), torch.inf)
