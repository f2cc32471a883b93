"""From the input and what is known of it to its `Degradation`. Every estimate is made here, once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..estimation.search import kernels_and_doubts, shake_doubts
from ..operators.filling import fill
from ..utils.checks import each
from ..utils.progress import Progress, unwatched
from ..utils.tensors import has_values, working_dtype
from .batch import Batch
from .blur import Blur
from .jpeg import compressions
from .noise import AUTO, NOISE_MODELS, Noise
from .sources.frame import Source
from .value import Degradation


def _blur(batch: Batch, known: Blur) -> Blur:
    if not known.search:
        return known
    (family, size), images, grid = known.search, batch.images, batch.grid
    # Shake brings light in from outside the frame, so a mirror there would ring.
    boundary = "open" if family == "motion" and known.boundary == "symmetric" else known.boundary
    if not len(images) or not has_values(images):
        return Blur(boundary=boundary)
    if batch.valid is not None:
        images = fill(images.to(working_dtype(images.dtype)), batch.valid).clamp_min(batch.value_range[0])
    kernels, doubts = kernels_and_doubts(images, grid.factors, family, size, grid.align, batch.value_range)
    blur = Blur(tuple(kernels), boundary, tuple(doubts))
    return replace(blur, doubts=tuple(shake_doubts(blur.taps(grid)))) if family == "motion" else blur


def _estimates(model: str, source: Source, least: float) -> list[Noise]:
    if model != AUTO:
        return NOISE_MODELS[model].estimate(source, least)
    found: list[Noise | None] = [None] * len(source.planes.values)
    estimates: list[Callable[..., Sequence[Noise | None]]] = [kind.recognised for kind in NOISE_MODELS.values()]
    for estimate in (*estimates, Noise.estimate):
        if not all(found):
            found = [earlier or noise for earlier, noise in zip(found, estimate(source, least), strict=True)]
    return [noise for noise in found if noise]


def _noises(batch: Batch, known: Degradation, least: float) -> tuple[Noise, ...]:
    if not isinstance(known.noise, str):
        return tuple(noise.placed(batch.like) for noise in known.noises(batch.value_range))
    doubts, found = each("kernels", known.blur.doubts, len(batch)), {}
    shared = each("doubts", known.motion.doubts if known.motion else [0.0], len(batch))
    for places, source in batch.groups(known) if len(batch) else []:
        planes = source.planes
        unit = planes.unit / (planes.color_space.noise_gains[0] if planes.color_space else 1)
        for place, noise in zip(places, _estimates(known.noise, source, least), strict=True):
            noise = noise.at_least(doubts[place] * unit) if doubts[place] else noise
            is_low = shared[place] and noise.is_even and noise.level < shared[place] * unit
            found[place] = noise.at_least(shared[place] * unit) if is_low else noise
    return tuple(found[place] for place in range(len(batch)))


def find_degradation(
    batch: Batch, known: Degradation, least_noise: float = 0.0, progress: Progress = unwatched
) -> Degradation:
    """``known``, with all that it leaves open estimated from the images, or from a burst's reference frame.

    An estimate of a plane's noise is at least ``least_noise``, on the 0–255 scale.
    """
    black, white = batch.value_range
    unit = (white - black) / 255
    found = replace(
        known,
        decimation=replace(known.decimation, input_size=batch.grid.input_size),
        compressions=tuple(compressions(batch.images, known.compressions, batch.data_range, batch.valid)),
        blur=_blur(batch, known.blur),
        motion=known.motion and known.motion.found(batch.given, batch.frames_valid, unit, progress),
        data_range=batch.data_range,
        batch_shape=batch.shape,
    )
    return replace(found, noise=_noises(batch, found, least_noise), noise_range=batch.value_range)
