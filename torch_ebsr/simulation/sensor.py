"""The steps from light to pixels: the tone curve, and the noise of a sensor or of film."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.mosaic import mosaic_mask
from .step import Step, bell, normal_like, smoothed


@dataclass(frozen=True)
class Tone(Step):
    """From linear light to displayed values, or back. A ``toe`` flattens shadows, and a ``shoulder`` highlights."""

    power: float = 1 / 2.2
    toe: float = 0.005
    shoulder: float = 0.0
    inverse: bool = False

    positive = ("power", "toe")

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        black = self.toe**self.power
        span = (1 + self.toe) ** self.power - black
        if self.inverse:
            bent = ((images.clamp(0, 1) * span + black).log() / self.power).exp() - self.toe
            return bent / (1 + self.shoulder * (1 - bent))
        light = images.clamp(0, 1)
        bent = (1 + self.shoulder) * light / (1 + self.shoulder * light)
        return (((bent + self.toe).log() * self.power).exp() - black) / span


def _demosaiced(images: Tensor, correction: float) -> Tensor:
    """RGB from its samples on a Bayer pattern: green first, and then the other colours' differences from green.

    Green is bilinear at a ``correction`` of 0. At 1 it follows the curvature of the pixel's own colour.
    """
    sites = mosaic_mask("RGGB", images).to(images)
    raw = (images * sites).sum(1, keepdim=True)
    # Mirroring about the outermost pixels keeps the pattern.
    wide = F.pad(raw, (2, 2, 2, 2), "reflect")
    near = wide[..., 1:-3, 2:-2] + wide[..., 3:-1, 2:-2] + wide[..., 2:-2, 1:-3] + wide[..., 2:-2, 3:-1]
    far = wide[..., :-4, 2:-2] + wide[..., 4:, 2:-2] + wide[..., 2:-2, :-4] + wide[..., 2:-2, 4:]
    green = torch.lerp(near / 4 + correction * (raw / 2 - far / 8), raw, sites[1])
    others = F.pad((raw - green) * sites[::2], (1, 1, 1, 1), "reflect")
    others = others[..., 1:-1, :] + (others[..., :-2, :] + others[..., 2:, :]) / 2
    others = others[..., 1:-1] + (others[..., :-2] + others[..., 2:]) / 2 + green
    return torch.cat([others[:, :1], green, others[:, 1:]], 1)


@dataclass(frozen=True)
class Sensor(Step):
    """Noise of variance ``gain · light + read²`` behind a Bayer filter, demosaicing, and the correction of colour.

    An image that is not RGB gets the noise alone.
    """

    gain: float
    read: float
    #: The factors by which white balance raises red and blue.
    balance: tuple[float, float] = (2.0, 1.6)
    #: The factor by which the colour matrix raises differences from grey.
    saturation: float = 1.5
    correction: float = 1.0
    #: How much of linear demosaicing's false colour remains. A camera that follows edges leaves little.
    false_colour: float = 0.0

    positive = ("balance", "saturation")

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        white = normal_like(images, generator) if self.gain or self.read else 0.0
        if images.shape[1] != 3 or min(images.shape[2:]) < 3:
            return images + (self.gain * images.clamp_min(0) + self.read**2).sqrt() * white
        balance = images.new_tensor([self.balance[0], 1, self.balance[1]]).view(3, 1, 1)
        light = images.mean(1, keepdim=True).lerp(images, 1 / self.saturation)
        noise = (self.gain * light.clamp_min(0) / balance + self.read**2).sqrt() * white * balance
        light = (1 - self.false_colour) * light + _demosaiced(self.false_colour * light + noise, self.correction)
        return light.mean(1, keepdim=True).lerp(light, self.saturation)

    def quiet(self) -> Step:
        return replace(self, gain=0.0, read=0.0)


@dataclass(frozen=True)
class Grain(Step):
    """Gaussian noise of variance ``std² + gain · value``, in grains of a ``radius`` or else white."""

    std: float
    gain: float = 0.0
    #: The share of the variance that all channels have in common.
    grey: float = 0.0
    radius: float = 0.0

    def apply(self, images: Tensor, size: tuple[int, int], generator: torch.Generator | None) -> Tensor:
        own, common = normal_like(images, generator), normal_like(images[:, :1], generator)
        noise = (1 - self.grey) ** 0.5 * own + self.grey**0.5 * common
        if self.radius:
            kernel = bell(self.radius)
            noise = smoothed(noise, self.radius) * float(kernel.sum() / (kernel**2).sum() ** 0.5)
        values = images.mean(1, keepdim=True).lerp(images, 1 - self.grey).clamp_min(0)
        return (images + (self.std**2 + self.gain * values).sqrt() * noise).clamp(0, 1)

    def quiet(self) -> None:
        return None
