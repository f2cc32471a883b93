"""Photon noise with read noise, and all other noise that is independent between pixels but uneven."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...estimation.levels.photon import Fit, fit_law, piled_up
from ...observations import Observation
from ...observations.photon import FAR, Law, Uneven
from ...operators import local_mean
from ...simulation.step import normal_like
from ...utils import checks
from ...utils.devices import may_read, placed_like
from ..planes import Planes
from ..sample import Sample
from .white import Noise, Part, checked_numbers

# No pixel is taken to be quieter than this share of its plane's range, which float32 can still solve for.
LEAST_SHARE = 2e-5
# The prior sees the image with even noise and this range, or with a smaller one if the noise would pass this level.
SHOWN_RANGE, MOST_SHOWN_NOISE = 128.0, 15.0
# Without blur the priors smooth too little, and both are raised by up to these.
SHARP_RANGE, SHARP_NOISE = 400.0, 12.0
# "auto" takes this kind if it beats white noise by this log-likelihood for each patch, beyond its own misfit.
# Stars fill few patches, so on a flat sky less will do.
LEAST_ADVANTAGE, SKY_ADVANTAGE = 0.3, 0.05


@dataclass(frozen=True, eq=False)
class PhotonNoise(Noise):
    """A value is ``offset + gain · photons``, plus read noise of deviation ``std``. ``Noise(gain=...)`` makes one.

    Each number may be one for each channel. ``std`` may also be a map ``(h, w)`` or ``(C, h, w)``.
    """

    #: The rise of a value for each photon. At 0 there is only read noise.
    gain: Any = field(default=0.0, kw_only=True)
    #: The value without light.
    offset: Any = field(default=0.0, kw_only=True)
    #: A value that reaches this says only "at least this much". None finds it in each image, where values pile up.
    saturation: Any = field(default=None, kw_only=True)
    #: The map, if ``std`` was one. `std` is then its root mean square.
    std_map: Any = field(default=None, kw_only=True)

    is_even: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if checks.is_map(self.std):
            vars(self).update(std_map=self.std)
        if self.std_map is not None:
            std_map = checked_numbers("a map of the noise", self.std_map, 0)
            if std_map.ndim not in (2, 3):
                raise ValueError(f"a map of one image's noise must be (h, w) or (C, h, w), got {tuple(std_map.shape)}")
            vars(self).update(std_map=std_map, std=std_map.square().mean((-2, -1)).sqrt())
        super().__post_init__()
        vars(self).update(gain=checked_numbers("gain", self.gain, 0).flatten())
        vars(self).update(offset=checked_numbers("offset", self.offset).flatten())
        if self.saturation is not None:
            vars(self).update(saturation=checked_numbers("saturation", self.saturation).flatten())
        if self.chroma is not None:
            raise ValueError("photon noise is that of each channel, and has no chroma levels")

    @staticmethod
    def _fit(sample: Sample, place: int) -> Fit:
        """Of one image, with one entry for each channel."""
        planes, taps = sample.planes, sample.taps.select([place])
        channels = planes.filled[place].detach()
        valid = torch.ones_like(channels, dtype=torch.bool) if planes.valid is None else planes.valid[place]
        unclipped = channels < piled_up(channels, valid)[:, None, None]
        model = (taps.weights[0], taps.scale, planes.black / planes.unit)
        fits = [fit_law(*parts, *model) for parts in zip(channels, unclipped, valid, strict=True)]
        return Fit._make(map(torch.stack, zip(*fits, strict=True)))

    @classmethod
    def _of(cls, fit: Fit, unit: float) -> "PhotonNoise":
        std, offset = (fit.floor - fit.gain * fit.light).relu().sqrt(), fit.darkest - fit.light
        return cls(std * unit, gain=fit.gain * unit, offset=offset * unit, estimated=True)

    @classmethod
    def estimate(cls, sample: Sample, least: float) -> list[Noise]:
        return [cls._of(cls._fit(sample, place), sample.planes.unit) for place in range(len(sample.planes.values))]

    @classmethod
    def recognised(cls, sample: Sample, least: float) -> list[Noise | None]:
        planes, found = sample.planes, list[Noise | None]([None] * len(sample.planes.values))
        if sample.is_compressed:
            return found
        grain, is_noisy_sky = sample.grain, planes.sky[:, 0] > planes.values[:, 0].amin((1, 2))
        for place in ((grain.is_present & grain.rises_with_light).any(1) | is_noisy_sky).nonzero()[:, 0].tolist():
            fit = cls._fit(sample, place)
            least_advantage = SKY_ADVANTAGE if is_noisy_sky[place] else LEAST_ADVANTAGE + fit.misfit.mean()
            found[place] = cls._of(fit, planes.unit) if fit.advantage.mean() > least_advantage else None
        return found

    def _for_channels(self, like: Tensor, *names: str) -> list[Tensor]:
        """These numbers, with one entry for each channel of ``(..., C, h, w)``."""
        count, size = like.shape[-3], like.shape[-2:]
        if self.std_map is not None and self.std_map.shape[-2:] != size:
            raise ValueError(
                f"the map of the noise is {tuple(self.std_map.shape[-2:])}, but the input is {tuple(size)}"
            )
        for name in names:
            if len(getattr(self, name)) not in (1, count):
                raise ValueError(f"the noise's {name} has {len(getattr(self, name))} values for {count} channels")
        return [placed_like(getattr(self, name), like).expand(count) for name in names]

    def _law(self, planes: Planes, place: int) -> Law:
        """For the planes of one image, with parts ``(C,)``."""
        values = planes.values[place].detach()
        std, gain, offset = (part / planes.unit for part in self._for_channels(values, "std", "gain", "offset"))
        least = LEAST_SHARE * (values.amax((1, 2)) - values.amin((1, 2))).clamp_min(1e-3)
        return Law(std.square() + least.square(), gain, offset - planes.offset[place].flatten())

    def levels(self, sample: Sample, place: int) -> Tensor:
        planes, sharp = sample.planes, min(float((sample.taps.select([place]).weights ** 2).sum()), 1)
        law, values = self._law(planes, place), planes.values[place].detach()
        span = law.stabilised(values.amax((1, 2))) - law.stabilised(values.amin((1, 2)))
        level = (SHOWN_RANGE + sharp * SHARP_RANGE) / span.clamp_min(1e-6)
        return level.clamp_max(MOST_SHOWN_NOISE + sharp * SHARP_NOISE) * planes.unit

    @classmethod
    def observed(cls, observation: Observation, part: Part) -> Observation:
        planes, places = part.planes, range(len(part.planes.values))[part.piece.images]
        noises = [noise for noise in part.noises if isinstance(noise, PhotonNoise)]
        laws = [noise._law(planes, place) for noise, place in zip(noises, places, strict=True)]
        law = Law._make(torch.cat(parts).view(-1, 1, 1, 1) for parts in zip(*laws, strict=True))
        limits = torch.cat([noise._limit(planes, place) for noise, place in zip(noises, places, strict=True)])
        saturated: Tensor | None = observation.values >= limits.view(-1, 1, 1, 1)
        if saturated is not None and may_read(saturated) and not saturated.any():
            saturated = None
        uneven = Uneven.of(observation, law, law.read + _excess(noises, part, observation), saturated)
        if not any(not may_read(noise.gain) or noise.gain.any() for noise in noises):
            return uneven
        # Below this value the variance would be negative, so no light lies there.
        # An estimate may put it too high, so it is kept below the darkest data, and within reach of every pixel.
        values = planes.values[part.piece.images].detach()
        darkest, least = (one.amin((2, 3)).view_as(law.dark) for one in (local_mean(values, 3, "symmetric"), values))
        lowest = (law.dark - law.read / law.gain).minimum(darkest).minimum(least + FAR * law.floor.sqrt())
        lowest = lowest.maximum(planes.sky[part.piece.images].view_as(lowest))
        return replace(uneven, bounds=(lowest.detach(), torch.full_like(lowest, torch.inf)))

    def _limit(self, planes: Planes, place: int) -> Tensor:
        values = planes.values[place]
        if self.saturation is None:
            return piled_up(values, None if planes.valid is None else planes.valid[place])
        (saturation,) = self._for_channels(values, "saturation")
        levels = saturation / planes.unit
        return levels - planes.offset[place].flatten() - 1e-6 * levels.abs()

    def converted(self, factor: float, shift: float = 0.0) -> "PhotonNoise":
        gain, offset = self.gain * factor, self.offset * factor + shift
        saturation = None if self.saturation is None else self.saturation * factor + shift
        std_map = None if self.std_map is None else self.std_map * factor
        return replace(self, std=self.std * factor, gain=gain, offset=offset, saturation=saturation, std_map=std_map)

    def at_least(self, floor: float) -> "PhotonNoise":
        std_map = None if self.std_map is None else self.std_map.clamp_min(floor)
        return replace(self, std=self.std.clamp_min(floor), std_map=std_map, estimated=False)

    def apply(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        std, gain, offset = (part.view(-1, 1, 1) for part in self._for_channels(clean, "std", "gain", "offset"))
        expected = ((clean - offset).relu() / gain.where(gain > 0, torch.inf)).detach()
        counted = torch.poisson(expected.to(generator.device if generator else clean.device), generator).to(clean)
        std = std if self.std_map is None else placed_like(self.std_map, clean)
        # Counts are exact, and gradients pass as if the noise were added.
        noisy = (offset + gain * counted + (clean - clean.detach())).where(gain > 0, clean)
        noisy = noisy + std * normal_like(clean, generator)
        if self.saturation is None:
            return noisy
        return noisy.minimum(self._for_channels(clean, "saturation")[0].view(-1, 1, 1))


def _excess(noises: Sequence[PhotonNoise], part: Part, observation: Observation) -> Tensor | float:
    """How far each observed pixel's read variance lies above the mean of its plane."""
    if all(noise.std_map is None for noise in noises):
        return 0.0
    like, excess = part.planes.values[0], []
    for noise in noises:
        mean = noise._for_channels(like, "std")[0].view(-1, 1, 1).square()
        # A pixel without noise would make the system too stiff.
        own = mean if noise.std_map is None else placed_like(noise.std_map, like).square().maximum(1e-4 * mean)
        excess.append((own - mean).expand_as(like) / part.planes.unit**2)
    return part.read(torch.stack(excess))
