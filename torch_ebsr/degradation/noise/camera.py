"""A camera's noise, which demosaicing, denoising and compression have spread over neighbouring pixels."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...estimation.photo.reading import NoiseReading, read_noise
from ...operators.color import COLOR_SPACES
from ...simulation.step import normal_like, smoothed
from ...utils.devices import may_read, placed_like
from ..planes import Planes
from ..sample import Sample
from .white import Noise

# The radii of the grains that `apply` makes, in luma and in chroma. Those of real cameras vary around them.
LUMA_GRAIN, CHROMA_GRAIN = 0.6, 1.3
# A kernel's error goes with the contrast, so chroma gets only this share of the noise that stands for it.
CHROMA_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class CameraNoise(Noise):
    """Correlated noise, stated as the white noise that has its power at coarse detail.

    The finest frequencies are nearly empty, so `std` and `chroma` are two or three times the deviation of one pixel.
    The solver treats it as that white noise: on real photographs, its true spectrum in the data term gains nothing.
    """

    @classmethod
    def _of(cls, readings: list[NoiseReading], planes: Planes, least: float) -> "CameraNoise":
        gains = planes.color_space.noise_gains if planes.color_space else (1.0,)
        std = planes.values.new_tensor([max(reading.luma, least) / gains[0] for reading in readings])
        chroma = planes.values.new_tensor(max(readings[0].chroma, least) / COLOR_SPACES["all"].noise_gains[1])
        return cls(std * planes.unit, chroma=chroma * planes.unit if planes.color_space else None, estimated=True)

    @classmethod
    def recognised(cls, sample: Sample, least: float) -> list[Noise | None]:
        """The noise of each image in which it is correlated. Channels that are solved apart are read apart."""
        planes, found = sample.planes, list[Noise | None]()
        if not may_read(planes.filled):
            return [None] * len(planes.filled)
        for place, (image, known) in enumerate(zip(planes.filled, sample.readings, strict=True)):
            valid = None if planes.valid is None else planes.valid[place]
            parts = [image] if planes.color_space else image.split(1)
            if known and (len(parts) == 1 or not known.correlated):
                readings = [known]
            else:
                readings = [read_noise(part - planes.black / planes.unit, valid, sample.taps.scale) for part in parts]
            is_correlated = sum(reading.correlated for reading in readings) > len(readings) / 2
            found.append(cls._of(readings, planes, least) if is_correlated else None)
        return found

    @classmethod
    def estimate(cls, sample: Sample, least: float) -> list[Noise]:
        """Where the noise turns out to be white, its own estimate is more exact, and is used."""
        found = cls.recognised(sample, least)
        white = found if all(found) else Noise.estimate(sample, least)
        return [noise for pair in zip(found, white, strict=True) if (noise := pair[0] or pair[1])]

    def at_least(self, floor: float) -> Noise:
        chroma = None if self.chroma is None else self.chroma.clamp_min(CHROMA_SHARE * floor)
        return replace(super().at_least(floor), chroma=chroma)

    def apply(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        white = normal_like(clean, generator).reshape(-1, *clean.shape[-3:])
        std = placed_like(self.std if len(self.std) == clean.shape[-3] else self.level, clean).view(-1, 1, 1)
        if clean.shape[-3] != 3 or len(std) == 3:
            return clean + (std * smoothed(white, LUMA_GRAIN)).view_as(clean)
        space = COLOR_SPACES["all"]
        luma, chroma = space.split(white).split([1, 2], 1)
        levels = std if self.chroma is None else placed_like(self.chroma, clean).view(-1, 1, 1)
        planes = torch.cat([std * smoothed(luma, LUMA_GRAIN), levels * smoothed(chroma, CHROMA_GRAIN)], 1)
        return clean + space.merge(planes).view_as(clean)
