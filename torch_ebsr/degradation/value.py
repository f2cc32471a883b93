"""`Degradation`: how an image was degraded, as one immutable value."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..operators import sizes
from ..operators.grid import Grid
from ..operators.kernels import KernelLike, as_tensor
from ..operators.mosaic import MOSAICS, mosaicked
from ..simulation import as_step
from ..utils import checks
from ..utils.atomic import PathLike, atomic_write
from ..utils.checks import DataRange, each
from ..utils.devices import exact_on, placed_like
from ..utils.tensors import plain_tensor, to_dtype, working_dtype
from . import storage
from .blur import Blur, Decimation
from .history import History, run_history
from .jpeg import Compression, JpegLike, JpegSetting, jpeg_settings, through_jpeg
from .motion import Motion, moved_frames
from .noise import AUTO, NOISE_MODELS, Noise

T = TypeVar("T")


def checked_noise(noise: Any) -> str | tuple[Noise, ...]:
    """The name of a model, or one `Noise` for all images or for each, from those, their plain forms or levels."""
    if isinstance(noise, str) and noise[:1].isalpha():
        return checks.one_of("noise_model", noise, [*NOISE_MODELS, AUTO])
    given = noise if isinstance(noise, list | tuple) else [noise]
    if all(isinstance(single, Noise | dict) for single in given):
        return tuple(single if isinstance(single, Noise) else storage.noise_from(single) for single in given)
    return tuple(Noise(level) for level in checks.noise_levels(noise))


def stated_noise(noise_std: Any, batch_shape: Sequence[int] | None = None) -> tuple[Noise, ...]:
    """From one level, one for each image, or maps ``(h, w)``, ``(C, h, w)`` or ``(..., C, h, w)``."""
    if not checks.is_map(noise_std, batch_shape):
        return tuple(Noise(level) for level in checks.noise_levels(noise_std))
    maps = noise_std.clone() if isinstance(noise_std, Tensor) else torch.tensor(noise_std, dtype=torch.float64)
    return tuple(Noise(single) for single in (maps.flatten(0, -4) if maps.ndim > 3 else [maps]))


@dataclass(frozen=True, eq=False)
class Degradation:
    """How images were degraded: moved, blurred, decimated, made noisy, compressed or mosaicked, and masked.

    `EBSRSolver.inspect` finds one, and `Degradation.of` makes one from a solver's plain arguments. A call takes it
    as ``degradation=``, and then estimates only what it leaves open, as the kernel ``"auto"`` does. Each part holds
    one entry for all images of a batch, or one for each.
    """

    decimation: Decimation
    blur: Blur = field(default_factory=Blur)
    #: A tuple with each image's `Noise`, or the name of the model under which it is to be estimated.
    noise: Any = "white"
    #: Each image's `Compression`, None, or ``"auto"``.
    compressions: tuple[JpegSetting, ...] = (None,)
    #: It broadcasts to the input, and is true where a pixel is valid.
    mask: Tensor | None = None
    #: For a burst, how its frames moved.
    motion: Motion | None = None
    #: The black and white that the noise is stated for, so that it converts to images of another type. None takes it
    #: in any image's own units.
    noise_range: tuple[float, float] | None = None
    #: The value of white in float images, or (black, white).
    data_range: DataRange = 1.0
    #: The batch shape of the input on which it was found.
    batch_shape: tuple[int, ...] | None = None
    #: The steps that `RandomDegrade` drew for each image. `apply` then runs them, and the kernel, the noise and the
    #: compression only sum them up for the solver. Replacing one of those drops the steps.
    histories: tuple[History, ...] = ()
    #: Whether some pixels may be clipped lights or impulses. The solver then looks for them, and learns their noise.
    outliers: bool = False
    #: The Bayer pattern, such as ``"RGGB"``, if the input is one plane of raw values.
    mosaic: str | None = None

    def __post_init__(self) -> None:
        settings = tuple(jpeg_settings(list(self.compressions))) if self.compressions else ()
        vars(self).update(noise=checked_noise(self.noise), compressions=settings)
        vars(self).update(data_range=checks.checked_range(self.data_range))
        vars(self).update(histories=tuple(tuple(map(as_step, history)) for history in self.histories))
        checks.flag("outliers", self.outliers)
        if self.noise_range is not None:
            vars(self).update(noise_range=checks.checked_range(checks.pair("noise_range", self.noise_range)))
        if self.batch_shape is not None:
            vars(self).update(batch_shape=tuple(checks.whole_number("batch_shape", n, 0) for n in self.batch_shape))
        if self.mosaic is not None:
            checks.one_of("mosaic", self.mosaic, MOSAICS)
        if self.mask is not None:
            vars(self).update(mask=checks.checked_mask(self.mask, self.mask))

    @classmethod
    def of(cls, scale: sizes.ScaleLike, kernel: KernelLike = "bicubic", **parts: Any) -> "Degradation":
        """A degradation without noise, unless ``parts`` give some. They are those of `replaced`."""
        return cls(Decimation(scale), noise=(Noise(),)).replaced(kernel=kernel, **parts)

    def replaced(
        self,
        *,
        kernel: KernelLike | None = None,
        align: str | None = None,
        boundary: str | None = None,
        noise_std: Any = None,
        noise_model: Any = None,
        jpeg: Any = None,
        mask: Tensor | None = None,
        motion: Any = None,
        reference: int | None = None,
        mosaic: str | None = None,
    ) -> "Degradation":
        """A copy in which the given parts replace its own. They are as the solvers take them, and None keeps a part."""
        noise = noise_model if noise_std is None else stated_noise(noise_std, self.batch_shape)
        parts = changed(vars(self), kernel, noise, jpeg, mask, motion, reference)
        if boundary is not None:
            parts["blur"] = replace(parts["blur"], boundary=boundary)
        if align is not None:
            parts |= {"decimation": replace(self.decimation, align=align), "histories": ()}
        parts["mosaic"] = mosaic or self.mosaic
        return Degradation(**parts)

    def of_reference(self) -> "Degradation":
        """That of a burst's reference frame alone."""
        if self.motion is None:
            return self
        mask = self.mask
        if mask is not None and mask.ndim > 3:
            mask = mask.select(-4, self.motion.reference_among(mask.shape[-4]) if mask.shape[-4] > 1 else 0)
        return replace(self, motion=None, mask=mask)

    @property
    def scale(self) -> sizes.Scale:
        """The ratio of the sizes: one number, or (vertical, horizontal)."""
        return self.decimation.scale

    @property
    def align(self) -> str:
        """``"center"`` or ``"corner"``."""
        return self.decimation.align

    @property
    def boundary(self) -> str:
        """How the image continues past its edge. An estimated shake has opened it."""
        return self.blur.boundary

    @property
    def kernel(self) -> Tensor:
        """``(..., height, width)``: each image's kernel, or each channel's, as ``kernel=`` takes them."""
        grid = self.decimation.grid
        self.blur.taps(grid)
        like = self.noise[0].std if self.noise and not isinstance(self.noise, str) else torch.empty(0, device="cpu")
        kernels = as_tensor(grid.kernels(self.blur.kernels), like.new_empty(0, dtype=working_dtype(like.dtype)))
        if self.blur.channels > 1:
            return kernels.unflatten(0, (-1, self.blur.channels))
        return kernels.squeeze(0) if self.batch_shape is None else self.in_batch(kernels)

    @property
    def noise_std(self) -> Tensor:
        """``(...)``: one noise level for each image."""
        levels = [noise.level for noise in self.noises()]
        return self.in_batch(torch.stack(levels) if levels else torch.empty(0, device="cpu"))

    @property
    def jpeg(self) -> list[Any]:
        """For each image in turn, its `Compression` or None."""
        count = len(self.compressions) if self.batch_shape is None else torch.Size(self.batch_shape).numel()
        return each("jpeg settings", self.compressions, count)

    def in_batch(self, values: Tensor) -> Tensor:
        """One entry for all images or one for each, in the `batch_shape`."""
        if self.batch_shape is None:
            return values
        count, shape = torch.Size(self.batch_shape).numel(), values.shape[1:]
        return values.expand(count, *shape).reshape((*self.batch_shape, *shape))

    def noises(self, value_range: Sequence[float] | None = None) -> tuple[Noise, ...]:
        """The noise in the units of images with this black and white."""
        if isinstance(self.noise, str):
            raise ValueError(f"the noise is still to be estimated, as {self.noise!r}: state it, or call solver.inspect")
        if value_range is None or self.noise_range in (None, tuple(value_range)):
            return self.noise
        (black, white), (own_black, own_white) = value_range, self.noise_range or value_range
        factor = (white - black) / (own_white - own_black)
        return tuple(noise.converted(factor, black - factor * own_black) for noise in self.noise)

    def apply(
        self, hr: Tensor, *, generator: torch.Generator | None = None, data_range: DataRange | None = None
    ) -> Tensor:
        """Make an input of this kind from sharp images ``(..., C, H, W)``. A burst is ``(..., F, C, h, w)``.

        At a whole scale both sides must be multiples of it. The result has the dtype of ``hr``, and missing pixels
        are black. The noise comes from ``generator``, or from torch's global one.
        """
        # No value is suspect here, because none is compared with a prior.
        checks.check_images(hr := plain_tensor(hr), torch.finfo(torch.float32).max)
        data_range = self.data_range if data_range is None else checks.checked_range(data_range)
        value_range = checks.value_range(hr, data_range)
        size = (hr.shape[-2], hr.shape[-1])
        grid = Grid(sizes.input_size(size, self.scale, None), size, self.align)
        images = hr.reshape(-1, *hr.shape[-3:]).to(working_dtype(hr.dtype))
        if self.histories and len(images):
            run = partial(run_history, size=grid.input_size, value_range=value_range, generator=generator)
            small = _for_each("histories", self.histories, images, run)
        else:
            small = self._made(images, grid, value_range, generator)
        small = mosaicked(small, self.mosaic) if self.mosaic else small
        small = small.reshape(*hr.shape[:-3], *small.shape[1:])
        if self.mask is not None:
            small = small.where(checks.checked_mask(self.mask, small), value_range[0])
        return to_dtype(small, hr.dtype).contiguous()

    def _made(
        self, images: Tensor, grid: Grid, value_range: Sequence[float], generator: torch.Generator | None
    ) -> Tensor:
        with exact_on(images.device):
            small = self._frames(images, grid, value_range) if self.motion else self.blur.reduce(images, grid)
        small = _for_each("noise levels", self.noises(value_range), small, lambda noise, y: noise.apply(y, generator))

        def compress(setting: JpegSetting, y: Tensor) -> Tensor:
            if isinstance(setting, str):
                raise ValueError("the compression is still to be found: give a quality, or call solver.inspect")
            return through_jpeg(y, setting, value_range) if isinstance(setting, Compression) else y

        return _for_each("jpeg settings", self.compressions, small, compress)

    def _frames(self, images: Tensor, grid: Grid, value_range: Sequence[float]) -> Tensor:
        if not (self.motion and self.motion.registrations):
            raise ValueError("the motion is still to be found: call solver.inspect on a burst")
        taps, unit, bursts = self.blur.taps(grid), (value_range[1] - value_range[0]) / 255, []
        checks.one_or_each("kernels", len(taps), len(images))
        for place, registration in enumerate(each("registrations", self.motion.registrations, len(images))):
            frames = moved_frames(images[place], registration, taps.select([place]), self.boundary, grid)
            gain, offset = (placed_like(part, frames).view(-1, 1, 1, 1) for part in registration[1:3])
            bursts.append((frames - unit * offset) / gain.where(gain != 0, 1))
        return torch.stack(bursts)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `save` writes them. ``degradation=`` takes these too."""
        return {"format": storage.FORMAT, "version": storage.FORMAT_VERSION, **storage.plain(self)}

    @classmethod
    def from_dict(cls, record: Any, name: str = "the dictionary") -> "Degradation":
        """The inverse of `to_dict`. An error calls the record by ``name``."""
        return storage.read(record, name, cls)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file, from which `load` gives an equal value."""
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.to_dict().items())
        with atomic_write(path, overwrite) as file:
            file.write(f"{{\n{lines}\n}}\n".encode())
            storage.parsed(file, path)

    @classmethod
    def load(cls, path: PathLike) -> "Degradation":
        """Read a file that `save` wrote. It holds only numbers and names, and runs no code."""
        with open(path, "rb") as file:
            return cls.from_dict(storage.parsed(file, path), str(path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Degradation) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(json.dumps(self.to_dict()))


def changed(
    parts: dict[str, Any],
    kernel: KernelLike | None,
    noise: Any,
    jpeg: JpegLike,
    mask: Tensor | None,
    motion: Tensor | str | None,
    reference: int | None,
) -> dict[str, Any]:
    """The fields of a `Degradation`, from its ``parts`` and what replaces them. None keeps a part."""
    parts = dict(parts)
    if kernel is not None:
        parts["blur"] = Blur(kernel, parts["blur"].boundary)
    if noise is not None:
        parts |= {"noise": noise, "noise_range": None}
    if jpeg is not None:
        parts["compressions"] = tuple(jpeg_settings(jpeg))
    if any(part is not None for part in (kernel, noise, jpeg, motion)):
        parts["histories"] = ()
    if mask is not None:
        parts["mask"] = mask.clone() if isinstance(mask, Tensor) else mask
    model, known = (own.model, own.reference) if (own := parts.get("motion")) else (Motion.model, None)
    if motion is not None or reference not in (None, known):
        parts["motion"] = Motion(model if motion is None else motion, known if reference is None else reference)
    return parts


def _for_each(name: str, parts: Sequence[T], images: Tensor, change: Callable[[T, Tensor], Tensor]) -> Tensor:
    """Change all images by one part, or each by its own."""
    checks.one_or_each(name, len(parts), len(images))
    if len(parts) == 1 or not len(images):
        return change(parts[0], images) if len(images) else images
    return torch.stack([change(part, image) for part, image in zip(parts, images, strict=True)])


DegradationLike = Degradation | dict[str, Any] | PathLike


def as_degradation(given: Any) -> Degradation:
    """A `Degradation` from itself, its plain values or the path of its file."""
    if isinstance(given, Degradation | dict):
        return given if isinstance(given, Degradation) else Degradation.from_dict(given)
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"degradation must be a Degradation or the path of one, got {type(given).__name__}")
    return Degradation.load(given)
