"""White noise, which every other kind extends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ...inference.tiling import Piece
from ...observations import Observation
from ...operators.color import COLOR_SPACES
from ...simulation.step import normal_like
from ...utils import checks
from ...utils.devices import may_read, placed_like
from ..planes import Planes
from ..sample import Sample


def checked_numbers(name: str, given: Any, least: float = torch.finfo(torch.float64).min) -> Tensor:
    """One number, or one for each channel. Floats keep their dtype.

    Those on a device go unchecked, because a look would make the host wait.
    """
    try:
        is_float = isinstance(given, Tensor) and given.is_floating_point()
        given = float(given) if isinstance(given, str) else given
        values = given if is_float else torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number, or one for each channel, got {given!r}") from None
    is_seen = values.device.type == "cpu" and may_read(values)
    if not values.numel() or (is_seen and not all(least <= end.item() < torch.inf for end in values.aminmax())):
        raise ValueError(f"{name} must be finite{' and not negative' * (least == 0)}, got {given!r}")
    return values


class Part(NamedTuple):
    """What an observation is of: some of the planes of one piece, and the noise of each of the piece's images."""

    planes: Planes
    piece: Piece
    chosen: slice
    noises: Sequence["Noise"]
    #: Takes planes ``(images, C, h, w)`` of the piece's images to the layout of the observation's values.
    read: Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one image, in the image's own units.

    ``Noise(3)`` is white. ``Noise(std=3, gain=2, offset=100)`` is photon noise, whose variance at a value ``v`` is
    ``std² + gain · (v − offset)``. It also takes a ``saturation``, and a map for ``std``.
    """

    #: The standard deviation in each channel. An image that is not RGB may have one for each of its channels.
    std: Any = 0.0
    #: For RGB, the deviations that the two chroma planes show, where they differ from that which luma shows.
    chroma: Any = field(default=None, kw_only=True)
    #: Whether it was read from an image. A burst's other frames may raise such a level, and NBSR samples it.
    estimated: bool = field(default=False, kw_only=True)

    #: Whether all pixels and colours have it alike. Otherwise the colours are solved one by one.
    is_even: ClassVar[bool] = True

    def __new__(cls, std: Any = 0.0, *_: Any, **parts: Any) -> "Noise":
        is_photon = cls is Noise and (checks.is_map(std) or parts.keys() & {"gain", "offset", "saturation", "std_map"})
        return super().__new__(NOISE_MODELS["photon"] if is_photon else cls)

    if TYPE_CHECKING:

        def __init__(self, std: Any = 0.0, **parts: Any) -> None: ...

    def __post_init__(self) -> None:
        vars(self).update(std=checked_numbers("std", self.std, 0).flatten())
        vars(self).update(estimated=checks.flag("estimated", self.estimated))
        if self.chroma is not None:
            vars(self).update(chroma=checked_numbers("chroma", self.chroma, 0).flatten())
            checks.one_or_each("chroma levels", len(self.chroma), 2)

    @classmethod
    def estimate(cls, sample: Sample, least: float) -> list["Noise"]:
        """The noise of each of the sample's images. No plane's estimate is below ``least``, on the 0–255 scale."""
        planes = sample.planes
        levels = sample.white_levels(least) * planes.unit
        has_chroma = levels.shape[1] > planes.leading
        return [cls(row[: planes.leading], chroma=row[1:] if has_chroma else None, estimated=True) for row in levels]

    @classmethod
    def recognised(cls, sample: Sample, least: float) -> list["Noise | None"]:
        """For ``"auto"``: `estimate` for the images that clearly have this kind of noise, and None for the others."""
        return [None] * len(sample.planes.values)

    @classmethod
    def observed(cls, observation: Observation, part: Part) -> Observation:
        """The observation under this kind of noise, given that under white noise of the `levels`."""
        return observation

    @property
    def level(self) -> Tensor:
        """One number for the image: the root mean square of `std`."""
        return self.std[0] if len(self.std) == 1 else self.std.square().mean().sqrt()

    def levels(self, sample: Sample, place: int) -> Tensor:
        """The deviation in the channels that each plane of the image at this ``place`` is to be solved with."""
        planes = sample.planes
        std = self.std if len(self.std) == planes.leading else self.level
        if planes.color_space and self.chroma is not None:
            return torch.cat([std.view(1), self.chroma.to(std).expand(2)])
        return std.expand(planes.values.shape[1])

    def at_least(self, floor: float) -> "Noise":
        """This noise with no level below ``floor``. The result is no longer a mere estimate."""
        chroma = None if self.chroma is None else self.chroma.clamp_min(floor)
        return replace(self, std=self.std.clamp_min(floor), chroma=chroma, estimated=False)

    def placed(self, like: Tensor) -> "Noise":
        """This noise with its numbers in the dtype and on the device of ``like``."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        placed: dict[str, Any] = {name: placed_like(value, like) for name, value in tensors.items()}
        return replace(self, **placed)

    def converted(self, factor: float, shift: float = 0.0) -> "Noise":
        """The noise of ``factor · image + shift``."""
        return replace(self, std=self.std * factor, chroma=None if self.chroma is None else self.chroma * factor)

    def apply(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Floats ``(..., C, h, w)`` with this noise added."""
        std = self.std if len(self.std) == clean.shape[-3] else self.level
        if self.chroma is None and std.device.type == "cpu" and not std.requires_grad and not std.any():
            return clean
        white, std = normal_like(clean, generator), placed_like(std, clean).view(-1, 1, 1)
        if self.chroma is None or clean.shape[-3] != 3:
            return clean + std * white
        space = COLOR_SPACES["all"]
        levels = torch.cat([std.flatten()[:1], placed_like(self.chroma, clean).expand(2)]).view(3, 1, 1)
        return clean + space.merge(levels * space.split(white))


#: The names that ``noise_model=`` takes, and under which a kind is saved.
NOISE_MODELS: dict[str, type[Noise]] = {"white": Noise}
