"""Random histories of a picture. Each preset takes the scale and a source of chance, and gives the steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from numpy.random import Generator

from .finishing import Denoising, Saving, Sharpening
from .optics import Lens, Resizing
from .sensor import Grain, Sensor, Tone
from .step import Step

T = TypeVar("T")
Preset = Callable[[float, Generator], list[Step]]


def choose(shares: Mapping[T, float], random: Generator) -> T:
    """One of the keys, each with a chance in proportion to its share."""
    total = sum(shares.values())
    return list(shares)[random.choice(len(shares), p=[share / total for share in shares.values()])]


def log_uniform(random: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _method(random: Generator) -> str:
    return choose({"bicubic": 0.55, "lanczos": 0.25, "bilinear": 0.2}, random)


def _jpeg(random: Generator, least: int, usual: int) -> Saving:
    subsampling = choose({"4:2:0": 0.65, "4:2:2": 0.15, "4:4:4": 0.2}, random)
    return Saving(int(random.triangular(least, usual, 99)), subsampling)


def _exposure(scale: float, density: float, random: Generator) -> list[Step]:
    """From the scene to the picture that a camera stores, with that many pixels along one of the final picture."""
    width = random.triangular(0.35, 0.75, 1.1) if random.random() < 0.9 else random.uniform(0.9, 1.7)
    pixel, stretch = scale / density, math.exp(random.normal(0, 0.07))
    # Part of that blur comes after the sensor, and so empties the finest frequencies of the noise too.
    late = min(random.triangular(0.2, 0.7, 0.95), width) if random.random() < 0.9 else 0.0
    early = max(width**2 - 0.8 * late**2, 0.3**2) ** 0.5
    widths = (pixel * early * stretch, pixel * early / stretch)
    tone = Tone(random.uniform(0.38, 0.65), log_uniform(random, 0.005, 0.15), max(random.uniform(-2, 6), 0))
    gain = log_uniform(random, 2e-6, 2e-4) if random.random() < 0.45 else log_uniform(random, 2e-4, 5e-3)
    gain /= 1 + tone.shoulder / 3
    sensor = Sensor(
        gain,
        gain * log_uniform(random, 0.5, 4),
        (random.uniform(1.3, 2.4), random.uniform(1.3, 2.6)),
        random.uniform(1, 1.9),
        min(random.uniform(0, 2), 1),
        max(random.uniform(-1.5, 0.6), 0),
    )
    lens = Lens(widths, random.uniform(0, math.pi), shape=random.uniform(0.8, 1.4), density=density)
    steps: list[Step] = [replace(tone, inverse=True), lens, sensor, tone]
    if late:
        strength, threshold = max(random.uniform(-0.3, 0.95), 0), gain**0.5 * random.uniform(0.3, 1.2)
        steps.append(Denoising(log_uniform(random, 0.8, 3), late, strength, threshold, log_uniform(random, 0.7, 2.5)))
    if random.random() < 0.8:
        radius = log_uniform(random, 0.6, 2.2)
        # This amount would just undo the lens's blur at low frequencies.
        balanced = min((width / radius) ** 2, 1.2)
        amount = balanced * random.uniform(0.4, 2) + random.uniform(0, 0.7)
        threshold = max(random.uniform(-0.008, 0.008), 0)
        steps.append(Sharpening(amount, radius, log_uniform(random, 0.1, 1), threshold))
    return steps


def camera(scale: float, random: Generator) -> list[Step]:
    """A digital camera or a scan of film. Some of its pictures were then resized, and saved again."""
    fate = random.random()
    density = log_uniform(random, 0.45, 0.9) if fate < 0.06 else random.uniform(1.1, 2) if fate < 0.2 else 1.0
    steps = _exposure(scale, density, random)
    if random.random() < 0.12:
        grey = min(random.uniform(0.5, 1.5), 1)
        steps.append(Grain(log_uniform(random, 1, 9) / 255, 0.0, grey, random.uniform(0.3, 1.1)))
    if random.random() < (0.25 if density == 1 else 0.6):
        steps.append(_jpeg(random, 50, 96))
    if density != 1:
        steps.append(Resizing(1.0, _method(random)))
    return [*steps, _jpeg(random, 40, 80) if random.random() < 0.5 else Saving()]


def _noise_and_storage(random: Generator) -> list[Step]:
    noise: list[Step] = [Grain(log_uniform(random, 0.7, 25) / 255)] if random.random() < 0.25 else []
    return [*noise, _jpeg(random, 15, 80) if random.random() < 0.25 else Saving()]


def resized(scale: float, random: Generator) -> list[Step]:
    """A reduction by software, at times with white noise or JPEG."""
    method = choose({"bicubic": 0.76, "lanczos": 0.08, "bilinear": 0.08, "area": 0.08}, random)
    return [Resizing(1.0, method), *_noise_and_storage(random)]


def aliased(scale: float, random: Generator) -> list[Step]:
    """A reduction without antialiasing, as `torch.nn.functional.interpolate` makes it, or behind too sharp a lens."""
    width = random.uniform(0.15, 0.3 * scale)
    reduction = Resizing(1.0, antialias=False) if random.random() < 0.5 else Lens((width, width), density=1.0)
    return [reduction, *_noise_and_storage(random)]


def picked(scale: float, random: Generator) -> list[Step]:
    """A reduction that keeps one pixel of each block, which moves the picture one way or the other."""
    return [Resizing(1.0, str(random.choice(["nearest", "nearest-exact"])), antialias=False), Saving()]


def classical(scale: float, random: Generator) -> list[Step]:
    """A Gaussian blur of any shape before bare sampling or a bicubic reduction, at times with white noise or JPEG."""
    reduced = random.random() < 0.6
    low, high = (0.7, 2.2) if scale < 1.5 else (0.2 * scale, 0.9 * scale) if reduced else (0.3 * scale, 1.2 * scale)
    first, second = random.uniform(low, high), random.uniform(low, high)
    lens = Lens((first, first if random.random() < 0.6 else second), random.uniform(0, math.pi))
    return [*([lens, Resizing(1.0)] if reduced else [replace(lens, density=1.0)]), *_noise_and_storage(random)]


def enlarged_before(scale: float, random: Generator) -> list[Step]:
    """A picture that was reduced further than the scale, stored, and enlarged again."""
    density = 0.5 if random.random() < 0.4 else log_uniform(random, 0.27, 0.8)
    stored = _jpeg(random, 40, 85) if random.random() < 0.2 else Saving()
    last = _jpeg(random, 50, 90) if random.random() < 0.2 else Saving()
    return [Resizing(density, _method(random)), stored, Resizing(1.0, _method(random)), last]


def _sinc(random: Generator, reach: int, least_cutoff: float) -> Lens:
    width = 1 / random.uniform(least_cutoff, math.pi)
    return Lens((width, width), profile="sinc", reach=reach)


def _esrgan_blur(random: Generator, widest: float) -> Lens:
    reach = int(random.integers(3, 11))
    if random.random() < 0.1:
        return _sinc(random, reach, math.pi / (3 if reach < 6 else 5))
    kind, is_oblong = divmod(int(random.choice(6, p=[0.45, 0.25, 0.12, 0.03, 0.12, 0.03])), 2)
    first, second = random.uniform(0.2, widest), random.uniform(0.2, widest)
    above_one = random.random() < 0.5
    shapes = (1.0, random.uniform(1, 4) if above_one else random.uniform(0.5, 1), random.uniform(1, 2) ** above_one)
    profile = "plateau" if kind == 2 else "gaussian"
    return Lens((first, second if is_oblong else first), random.uniform(0, math.pi), profile, shapes[kind], reach)


def _esrgan_resizing(random: Generator, density: float) -> Resizing:
    return Resizing(density, str(random.choice(["area", "bilinear", "bicubic"])), antialias=False)


def _esrgan_noise(random: Generator, most_std: float, most_poisson: float) -> Grain:
    grey = float(random.random() < 0.4)
    if random.random() < 0.5:
        return Grain(random.uniform(1, most_std) / 255, grey=grey)
    return Grain(0.0, random.uniform(0.05, most_poisson) ** 2 / 256, grey)


def real_esrgan(scale: float, random: Generator) -> list[Step]:
    """The second-order recipe of Real-ESRGAN (Wang et al., 2021), with the ranges of its ×4 model.

    Its Poisson noise is Gaussian noise of the same variance here, and its JPEG is libjpeg's. It leaves out the
    unsharp mask that Real-ESRGAN lays over the original, from which it makes both its input and its target.
    """
    first = float(random.choice([random.uniform(1, 1.5), random.uniform(0.15, 1), 1], p=[0.2, 0.7, 0.1]))
    second = float(random.choice([random.uniform(1, 1.2), random.uniform(0.3, 1), 1], p=[0.3, 0.4, 0.3]))
    steps = [_esrgan_blur(random, 3), _esrgan_resizing(random, scale * first), _esrgan_noise(random, 30, 3)]
    steps.append(Saving(int(random.integers(30, 96))))
    if random.random() < 0.8:
        steps.append(_esrgan_blur(random, 1.5))
    steps += [_esrgan_resizing(random, second), _esrgan_noise(random, 25, 2.5)]
    ending: list[Step] = [_esrgan_resizing(random, 1.0)]
    if random.random() < 0.8:
        ending.append(_sinc(random, int(random.integers(3, 11)), math.pi / 3))
    jpeg = Saving(int(random.integers(30, 96)))
    return [*steps, *ending, jpeg] if random.random() < 0.5 else [*steps, jpeg, *ending, Saving()]


PRESETS: dict[str, Preset] = {
    "camera": camera,
    "real-esrgan": real_esrgan,
    "classical": classical,
    "resized": resized,
    "enlarged": enlarged_before,
}
