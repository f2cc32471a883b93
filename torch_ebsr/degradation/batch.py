"""The input of one call, sorted into sources: groups of images that were degraded alike."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..estimation.registration.register import Registration
from ..estimation.screen.network import FOUND_KERNELS
from ..estimation.screen.outliers import impulses
from ..observations.compression import Compression
from ..operators.color import COLOR_SPACES, YCBCR, Colors
from ..operators.filling import fill, hole_depths
from ..operators.grid import Grid
from ..operators.mosaic import mosaic_mask
from ..operators.sampling import SUPPORT
from ..utils import checks
from ..utils.checks import DataRange, each
from ..utils.devices import may_read, placed_like
from ..utils.ranges import found_ranges, levels
from ..utils.tensors import working_dtype
from .bounds import BoundsLike, bounds_for
from .conflicts import refuse_conflicts
from .noise import NOISE_MODELS, Noise
from .planes import Planes
from .sources.burst import BurstSource
from .sources.frame import Source
from .sources.jpeg import JpegSource
from .value import Degradation

#: A source, with its images' places in the batch.
Group = tuple[list[int], Source]


def _differs_by_channel(valid: Tensor | None, count: int) -> list[bool]:
    """For each image, whether its channels have holes of their own. Where the host may not look, they may have."""
    if valid is None or valid.shape[-3] != 3 or valid.stride(-3) == 0:
        return [False] * count
    differs: Tensor = valid != valid[..., :1, :, :]
    return differs.flatten(1).any(1).tolist() if may_read(valid) else [True] * count


def _mosaics(valid: Tensor | None, own_holes: list[bool], is_stated: bool) -> list[bool]:
    """For each image, whether its channels have holes of their own that leave no pixel with all three colours."""
    if valid is None or is_stated or not (any(own_holes) and may_read(valid)):
        return [is_stated] * len(own_holes)
    whole = valid.all(-3).flatten(1).any(1).tolist()
    return [is_own and not has_whole for is_own, has_whole in zip(own_holes, whole, strict=True)]


def _spread_out(raw: Tensor, mask: Tensor | None, pattern: str) -> tuple[Tensor, Tensor]:
    """A mosaic as three channels, and where each is valid."""
    if raw.shape[-3] != 1 or min(raw.shape[-2:]) < 2:
        raise ValueError(f"a mosaic is one plane of at least 2×2 raw values, (..., 1, h, w), got {tuple(raw.shape)}")
    channels, valid = raw.expand(*raw.shape[:-3], 3, -1, -1), mosaic_mask(pattern, raw)
    return channels, (valid if mask is None else valid & mask).expand_as(channels)


class Batch:
    """Images ``(..., C, h, w)``, or bursts ``(..., F, C, h, w)`` if what is ``known`` of them has motion.

    Finding the degradation and solving with it read the same planes, which are made once.
    """

    def __init__(
        self,
        given: Tensor,
        known: Degradation,
        grid: Grid,
        data_range: DataRange | None,
        color: str = "luma",
        bounds: BoundsLike = None,
    ) -> None:
        mask = None if known.mask is None else checks.checked_mask(known.mask, given)
        if known.mosaic:
            given, mask = _spread_out(given, mask, known.mosaic)
        self.given, self.grid, self.color = given, grid, color
        self.mosaic, self._own_kernels = known.mosaic, known.blur.channels > 1
        axes = 4 if known.motion else 3
        self.shape = given.shape[:-axes]
        #: The shape in which the caller expects each result.
        self.image_shape: tuple[int, ...] = (given.shape[-3], *grid.size)
        #: ``(N, F, C, h, w)``, in which a single image is a burst of one frame.
        self.frames = given.reshape(-1, given.shape[-4] if known.motion else 1, *given.shape[-3:])
        self.reference = known.motion.reference_among(given.shape[-4]) if known.motion else 0
        self.frames_valid = None if mask is None else mask.reshape(self.frames.shape)
        #: ``(N, C, h, w)``: the reference frames, and where they are valid.
        self.images = self.frames[:, self.reference]
        self.valid = None if self.frames_valid is None else self.frames_valid[:, self.reference]
        #: Black and white of each image.
        self.ranges = found_ranges(self.images, data_range, self.valid)
        # Unless a range is stated, the noise is in the units of the type, which for floats is 0–1 or else levels.
        is_in_levels = data_range is None and given.is_floating_point() and any(white > 1 for _, white in self.ranges)
        self.data_range = 255.0 if is_in_levels else data_range or 1.0
        self.value_range = checks.value_range(given, self.data_range)
        #: ``(N, C, h, w)``: true at values that seem wild. None if none does, or if they are not sought.
        self.impulses = None
        if known.outliers and not known.motion and len(self) and may_read(given):
            self.impulses = impulses(self.levels())
        #: It has the dtype and the device of the computation.
        self.like = given.new_empty(0, dtype=working_dtype(given.dtype))
        #: ``(2, N)``: the lowest and the highest value of each result, if there are any.
        self.bounds = bounds_for(bounds, len(self), self.like)
        self._own_holes = _differs_by_channel(self.frames_valid, len(self))
        self.has_own_holes = any(self._own_holes)
        self._mosaics = _mosaics(self.frames_valid, self._own_holes, bool(self.mosaic))
        self._depths = [0] * len(self) if self.valid is None or known.motion else hole_depths(self.valid)
        self._planes: dict[Any, Planes] = {}

    def __len__(self) -> int:
        return len(self.images)

    def levels(self, holes: Tensor | None = None) -> Tensor:
        """The images as floats on the 0–255 scale, with missing pixels and any other ``holes`` filled."""
        images, valid = levels(self.images, self.ranges), self.valid
        if holes is not None:
            valid = ~holes if valid is None else valid & ~holes
        return images if valid is None else fill(images, valid)

    def _mixes_colors(self, places: Sequence[int]) -> bool:
        return self.images.shape[1] == 3 and (self._own_kernels or any(self._own_holes[place] for place in places))

    def _color_space(self, places: Sequence[int], is_jpeg: bool, is_even: bool) -> Colors | None:
        """The channels stay as they are if they have holes, kernels or noise of their own, or must keep to bounds."""
        if self.images.shape[1] != 3:
            return None
        if is_jpeg:
            return YCBCR
        is_apart = not is_even or self.bounds is not None or self._mixes_colors(places)
        return None if is_apart else COLOR_SPACES[self.color]

    def _planes_of(self, places: list[int], is_jpeg: bool, is_burst: bool, is_even: bool) -> Planes:
        space = self._color_space(places, is_jpeg, is_even)
        if (key := (*places, space)) not in self._planes:
            part = slice(None) if len(places) == len(self) else places
            valid = None if self.valid is None or (is_burst and self.valid[part].all()) else self.valid[part]
            black_and_white = self.ranges[places[0]] if places else self.value_range
            bounds = None if self.bounds is None else self.bounds[:, part]
            wild = None if self.impulses is None else self.impulses[part]
            self._planes[key] = Planes(
                self.images[part], black_and_white, space, self.color == "all", valid, bounds, wild
            )
        return self._planes[key]

    def groups(self, found: Degradation) -> list[Group]:
        """The sources under a degradation in which at most the noise is still open."""
        count, channels = self.images.shape[:2]
        plane_taps = found.blur.plane_taps(self.grid, count, channels)
        taps = plane_taps.averaged(channels) if self._own_kernels else plane_taps
        settings = each("jpeg settings", found.compressions, count)
        noises = [] if isinstance(found.noise, str) else each("noise levels", found.noises(self.value_range), count)
        registrations = each("registrations", found.motion.registrations, count) if found.motion else []
        doubts, caution = (each("kernels", part, count) for part in (found.blur.doubts, found.blur.caution))
        alike = defaultdict(list)
        # Images that were each given the default kernel or an aliased one are quicker to solve kernel by kernel.
        is_named = len(found.blur.kernels) == count > 1 and not self._own_kernels
        is_named = is_named and all(isinstance(name, str) and name in FOUND_KERNELS for name in found.blur.kernels)
        names = found.blur.kernels if is_named else [""] * count
        blurs = each("kernels", taps.blurring.tolist(), count)
        for place, setting in enumerate(settings):
            layout = isinstance(setting, Compression) and (setting.subsampling, setting.offset)
            sort = noises and (type(noises[place]), noises[place].estimated)
            burst = place if registrations else None
            holes = self._own_holes[place], self._mosaics[place], self._depths[place]
            alike[names[place], blurs[place], layout, sort or None, holes, self.ranges[place], burst].append(place)
        groups: list[Group] = []
        outliers = found.outliers and not found.motion and may_read(self.given)
        for places in alike.values() or [[]]:
            stored = [setting for place in places if isinstance(setting := settings[place], Compression)]
            kind = type(noises[places[0]]) if noises else NOISE_MODELS.get(found.noise, Noise)
            is_mosaic = any(self._mosaics[place] for place in places)
            refuse_conflicts({"jpeg": stored, "uneven noise": not kind.is_even, "a mosaic": is_mosaic})
            planes = self._planes_of(places, bool(stored), bool(registrations), kind.is_even)
            own_taps = self.grid.place(names[places[0]]) if is_named else taps.select(places)
            arguments = (planes, own_taps, found.boundary, [noises[place] for place in places if noises], outliers)
            source = JpegSource(stored, *arguments) if stored else Source(*arguments)
            if registrations and noises:
                source = self._with_other_frames(source, places[0], registrations[places[0]])
            source.doubts, source.caution = ([part[place] for place in places] for part in (doubts, caution))
            source.in_color = not planes.color_space and self._mixes_colors(places)
            source.is_mosaic = is_mosaic
            source.hole_depth = self._depths[places[0]] if places else 0
            if self._own_kernels:
                source.channel_taps = plane_taps.select([channels * i + c for i in places for c in range(channels)])
            groups.append((places, source))
        return groups

    def _with_other_frames(self, alone: Source, place: int, registration: Registration) -> Source:
        if registration.belongs.sum() < 2 or min(self.grid.solved_size) < SUPPORT:
            return alone
        *numbers, belongs = registration
        placed = [placed_like(part, self.like) for part in numbers]
        registration = Registration._make([*placed, belongs.to(self.frames.device)])
        valid = None if self.frames_valid is None else self.frames_valid[place]
        return BurstSource(alone, self.frames[place], valid, self.reference, registration)
