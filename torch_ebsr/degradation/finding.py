"""From the input and what is known of it to its `Degradation`. Every estimate is made here, once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from ..estimation.photo.reading import NO_CAMERA_NOISE, NoiseReading
from ..estimation.screen.network import Screening, screen
from ..estimation.search import search_kernels, shake_errors
from ..operators.kernels import Taps, has_gaps
from ..utils.checks import each
from ..utils.devices import may_read
from ..utils.progress import Progress, unwatched
from .batch import Batch
from .blur import Blur
from .jpeg import Compression, compressions
from .noise import AUTO, NOISE_MODELS, Noise
from .sample import Sample
from .value import Degradation

# Under "auto", a camera's noise is read only in images that are at least this likely to have it.
LIKELY_CAMERA = 0.5
# A level that is evident all over the image replaces an estimate that is below this share of it.
MISSED = 0.5
# The share of the pixels that may lie beside a hole.
MOST_RIMS = 0.03
Floor = Callable[[Taps], float]


def _torn(batch: Batch) -> list[bool]:
    """For each image, whether its holes are so many that the rims of their fills would pass for aliasing."""
    if batch.valid is None or not may_read(batch.valid):
        return [False] * len(batch)
    rims = (batch.valid[..., 1:] != batch.valid[..., :-1]).float().mean((1, 2, 3))
    return (rims > MOST_RIMS).tolist()


def _blur(
    batch: Batch, known: Blur, images: Tensor, screened: list[Screening]
) -> tuple[Blur, list[NoiseReading | None]]:
    """The blur, and what the search has read of each image's noise."""
    readings: list[NoiseReading | None] = [None] * len(images)
    if known.is_assumed:
        screened = [Screening() if torn else one for one, torn in zip(screened, _torn(batch), strict=True)]
        kernels, caution = zip(*((one.kernel, one.caution) for one in screened or [Screening()]), strict=True)
        names, doubts = zip(*(kernels if len(set(kernels)) > 1 else kernels[:1]), strict=True)
        return Blur(list(names), known.boundary, doubts, caution=caution), readings
    if not known.search:
        return known, readings
    family, size = known.search
    # Shake brings light in from outside the frame, so a mirror there would ring.
    boundary = "open" if family == "motion" and known.boundary == "symmetric" else known.boundary
    if not len(images) or not may_read(images):
        return Blur(boundary=boundary), readings
    found = search_kernels(images, batch.valid, batch.grid.factors, family, size, batch.grid.align)
    blur = Blur([one.kernel.to(images.dtype) for one in found], boundary, tuple(one.error for one in found))
    if family == "motion":
        blur = replace(blur, doubts=tuple(shake_errors(blur.taps(batch.grid))))
    return replace(blur, caution=tuple(doubt > 0 for doubt in blur.doubts)), [one.noise for one in found]


def _is_shaken(batch: Batch, blur: Blur, place: int) -> bool:
    """The networks that read noise never met shake, and take its streaks for a camera's noise."""
    return has_gaps(blur.taps(batch.grid).select([place * blur.channels % len(blur.kernels)]))


def _compressions(batch: Batch, known: Degradation, images: Tensor) -> list[Compression | None]:
    """A JPEG holds neither counts nor raw values, and mixes the channels. None is sought where that rules it out."""
    kinds = [NOISE_MODELS.get(known.noise, Noise)] if isinstance(known.noise, str) else known.noise
    may_be = all(kind.is_even for kind in kinds) and not (batch.has_own_holes or known.blur.channels > 1)
    settings = [None if setting == "auto" and not may_be else setting for setting in known.compressions]
    return compressions(images, settings, batch.valid)


def _estimates(model: str, sample: Sample, least: float) -> list[Noise]:
    if model != AUTO or not may_read(sample.planes.values):
        return NOISE_MODELS.get(model, Noise).estimate(sample, least)
    found: Sequence[Noise | None] = [None] * len(sample.planes.values)
    for kind in NOISE_MODELS.values():
        if not all(found):
            found = [earlier or noise for earlier, noise in zip(found, kind.recognised(sample, least), strict=True)]
    if all(found):
        return [noise for noise in found if noise]
    # Banding, or a pattern in every patch, can hide white noise from its likelihood.
    white, unit = Noise.estimate(sample, least), sample.planes.unit / float(sample.planes.noise_gains[0])
    evident = (sample.grain.level.amin(1) * unit * (not sample.is_compressed)).tolist()
    return [
        other or (noise.at_least(level) if level and noise.level < MISSED * level else noise)
        for other, noise, level in zip(found, white, evident, strict=True)
    ]


def _noises(batch: Batch, known: Degradation, readings: list[NoiseReading | None], least: Floor) -> tuple[Noise, ...]:
    if not isinstance(known.noise, str):
        return tuple(noise.placed(batch.like) for noise in known.noises(batch.value_range))
    errors, found = each("kernels", known.blur.doubts, len(batch)), {}
    shared = each("bursts", known.motion.doubts if known.motion else [0.0], len(batch))
    for places, source in batch.groups(known) if len(batch) else []:
        planes, source.readings = source.planes, [readings[place] for place in places]
        unit = planes.unit / (planes.color_space.noise_gains[0] if planes.color_space else 1)
        sample = source.without_chroma() if batch.mosaic else source
        for place, noise in zip(places, _estimates(known.noise, sample, least(source.taps)), strict=True):
            noise = noise.at_least(errors[place] * unit) if errors[place] else noise
            is_low = shared[place] and noise.is_even and noise.level < shared[place] * unit
            found[place] = noise.at_least(shared[place] * unit) if is_low else noise
    return tuple(found[place] for place in range(len(batch)))


def find_degradation(
    batch: Batch, known: Degradation, least_noise: Floor = lambda _: 0.0, progress: Progress = unwatched
) -> Degradation:
    """``known``, with all that it leaves open estimated from the images, or from a burst's reference frame.

    ``least_noise`` is the prior's `Prior.least_noise_estimate`. Where the host may not read the images, they are taken
    to be uncompressed, with the default kernel and white noise.
    """
    is_open = known.blur.is_assumed or known.blur.search or known.noise == AUTO or any(known.compressions)
    images = batch.levels(batch.impulses) if is_open else batch.images
    screened = screen(images, min(batch.grid.factors)) if known.blur.is_assumed or known.noise == AUTO else []
    blur, readings = _blur(batch, known.blur, images, screened)
    if known.noise == AUTO:
        unlikely = [
            NO_CAMERA_NOISE if one.camera < LIKELY_CAMERA or _is_shaken(batch, blur, place) else None
            for place, one in enumerate(screened)
        ]
        readings = [reading or other for reading, other in zip(readings, unlikely, strict=True)]
    units = [(white - black) / 255 for black, white in batch.ranges]
    found = replace(
        known,
        decimation=replace(known.decimation, input_size=batch.grid.input_size),
        compressions=tuple(_compressions(batch, known, images)),
        blur=blur,
        motion=known.motion and known.motion.found(batch.given, batch.frames_valid, units, progress),
        data_range=batch.data_range,
        batch_shape=batch.shape,
    )
    del images
    return replace(found, noise=_noises(batch, found, readings, least_noise), noise_range=batch.value_range)
