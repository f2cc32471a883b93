"""What cameras and programs do to a picture, as steps that can be drawn at random, run and stored."""

from typing import Any

from ..utils import checks
from .finishing import Denoising, Saving, Sharpening
from .optics import Lens, Resizing
from .sensor import Grain, Sensor, Tone
from .step import Step

#: The names under which the steps are saved.
STEPS: dict[str, type[Step]] = {
    kind.__name__.lower(): kind for kind in (Lens, Resizing, Tone, Sensor, Grain, Denoising, Sharpening, Saving)
}


def as_step(given: Any) -> Step:
    """A step from itself, or from its fields together with the name of its ``step``."""
    if isinstance(given, Step):
        return given
    fields = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
    return STEPS[checks.one_of("step", fields.pop("step"), STEPS)](**fields)
