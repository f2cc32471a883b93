"""`Guide`: any network, made to take any image."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain, product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..operators.boundary import extend
from ..operators.resize import resize
from ..utils import checks
from ..utils.atomic import PathLike
from ..utils.checks import DataRange
from ..utils.devices import may_read
from .loading import load_descriptor
from .tiles import in_tiles
from .trust import TRUSTED, trust_in

GuideLike = Callable[[Tensor], Tensor] | PathLike
# With this side, a light transformer needs under 1 GB.
TILE = 224
# The sizes of the picture on which a network's needs are found out. The second is for windows of 7 or 24 pixels.
PROBE_SIDES = (64, 168)
# A network that fails on an input's size gets it padded to each of these multiples in turn.
MULTIPLES = (1, 4, 8, 16, 32, 64, 168)
RANGES = ((0.0, 1.0), (0.0, 255.0), (-1.0, 1.0))
_OWN_CODE = "build it from its own code, and pass the module as the guide"
_DENOISERS = "A denoiser cannot guide, because a guide is shown a result that has no noise left"


class _Needs(NamedTuple):
    scale: int
    channels: int
    value_range: tuple[float, float]
    #: What both sides must be a multiple of. Each is tried in turn.
    multiples: tuple[int, ...] = MULTIPLES
    least_side: int = 1
    square: bool = False


def _probe(side: int, channels: int) -> Tensor:
    """Overlapping discs, reduced by bicubic as a network expects."""
    generator, image = torch.Generator("cpu").manual_seed(0), torch.full((channels, 2 * side, 2 * side), 0.5)
    axis = torch.linspace(0, 1, 2 * side)
    for row, column, radius, *colour in torch.rand(40, 3 + channels, generator=generator):
        inside = (axis[:, None] - row).hypot(axis - column) < 0.2 * radius
        image = image.where(~inside, 0.15 + 0.7 * torch.stack(colour)[:, None, None])
    return resize(image[None].float(), (side, side))


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode, and afterwards each of its parts back as it was."""
    training = [part for part in module.modules() if part.training]
    try:
        if training:
            module.eval()
        yield
    finally:
        for part in training:
            part.training = True


class Guide(nn.Module):
    """A network for images that were reduced by bicubic, made to take floats ``(N, C, h, w)`` from 0 to 1.

    ``guide=`` wraps its argument in this, so you need it only to state a range or to change the tiles. It meets the
    network's needs for channels, range, size, device and precision. spandrel states those of its models, and those
    of any other network are found by trying it on a small picture.

    Args:
        network: A module, a callable, a spandrel model, or the path of a checkpoint that spandrel knows.
        data_range: The network's white, or (black, white). None finds out whether that is 1, 255 or (−1, 1).
        tile: The network gets tiles of about this many pixels a side, which bounds its memory. 0 never cuts.
    """

    def __init__(self, network: GuideLike, *, data_range: DataRange | None = None, tile: int = TILE) -> None:
        super().__init__()
        self.tile = checks.whole_number("the guide's tile", tile, 0)
        stated = None if data_range is None else checks.checked_range(data_range)
        self.ranges = RANGES if stated is None else (checks.value_range(torch.empty(0), stated),)
        #: A network that was loaded here is nobody else's, and so follows the input to its device.
        self.path = os.fspath(network) if isinstance(network, str | os.PathLike) else None
        model: Any = network if self.path is None else load_descriptor(self.path, _OWN_CODE).eval()
        self._needs: _Needs | None = None
        self._call: Callable[[Any, Tensor], Any] | None = None
        # If spandrel was never imported, this cannot be one of its models.
        if "spandrel" in sys.modules and isinstance(model, sys.modules["spandrel"].ModelBase):
            model = self._described(model)
        if not callable(model):
            raise TypeError(
                f"guide must be a module, a callable, a spandrel model or a path, got {type(model).__name__}"
            )
        self.network = model
        self.name = self.path or getattr(model, "__name__", type(model).__name__)

    def _described(self, descriptor: Any) -> nn.Module:
        channels, sizes = descriptor.input_channels, descriptor.size_requirements
        if descriptor.purpose == "Inpainting" or channels not in (1, 3) or descriptor.output_channels != channels:
            raise ValueError(
                f"a guide must take and give grey or RGB, but this is a network for {descriptor.purpose.lower()} "
                f"from {channels} to {descriptor.output_channels} channels"
            )
        limits = (sizes.multiple_of,), sizes.minimum, sizes.square
        self._needs = _Needs(descriptor.scale, channels, self.ranges[0], *limits)
        # The descriptor's own call records no gradients.
        self._call = descriptor._call_fn
        return descriptor.model

    def __getstate__(self) -> dict[str, Any]:
        """spandrel's calls cannot be pickled, so they are found again from the weights."""
        return {**super().__getstate__(), "_call": self._call is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_call": None})
        if state["_call"]:
            self._call = load_descriptor(dict(self.network.state_dict()), _OWN_CODE)._call_fn

    def apply(self, fn: Callable[[nn.Module], None]) -> "Guide":
        """A network that was loaded from a file is trained, and ``model.apply(init)`` leaves it alone."""
        return self if self.path else super().apply(fn)

    def _raw(self, images: Tensor, value_range: tuple[float, float]) -> Tensor:
        """One call of the network, on its own device and in its own precision and range."""
        if self.path is not None:
            self.to(images.device)
        weights = (tensor for tensor in chain(self.parameters(), self.buffers()) if tensor.is_floating_point())
        black, white = value_range
        given = (images * (white - black) + black).to(next(weights, images)).contiguous()
        result = self._call(self.network, given) if self._call else self.network(given)
        if not isinstance(result, Tensor) or not result.is_floating_point():
            kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(f"the guide {self.name} must return a tensor of floats, but it returned {kind}")
        return (result.to(images) - black) / (white - black)

    @torch.no_grad()
    def _found_needs(self, like: Tensor) -> _Needs:
        failures = []
        for side, channels in product(PROBE_SIDES, (3, 1)):
            small = _probe(side, channels).to(like)
            try:
                large = self._raw(small, self.ranges[0])
            except TypeError as error:
                raise TypeError(
                    f"the guide {self.name} must take one image and return one: {error}. {_DENOISERS}"
                ) from error
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                failures.append(error)
                continue
            scale = max(large.shape[-1] // side, 1) if large.ndim else 1
            self._check(large, small, scale)
            # Another range must make the difference between a network that works and one that does not.
            for tried in self.ranges:
                large = large if tried == self.ranges[0] else self._raw(small, tried)
                if not may_read(small) or trust_in(large, small).overall > TRUSTED:
                    return _Needs(scale, channels, tried)
            return _Needs(scale, channels, self.ranges[0])
        raise ValueError(f"the guide {self.name} fails on RGB and on grey images: {failures[0]}") from failures[0]

    def _check(self, large: Tensor, small: Tensor, scale: int) -> None:
        wanted = (*small.shape[:2], scale * small.shape[2], scale * small.shape[3])
        if large.shape != wanted:
            raise ValueError(
                f"the guide {self.name} turned shape {tuple(small.shape)} into {tuple(large.shape)}, and not {wanted}: "
                "it must keep the channels, and enlarge both sides by one whole factor"
            )
        if may_read(large) and not large.isfinite().all():
            raise ValueError(f"the guide {self.name} returned NaN or infinity")

    def needs(self, like: Tensor) -> _Needs:
        """Found once, with an input of the dtype and on the device of ``like``."""
        if self._needs is None:
            with evaluating(self):
                self._needs = self._found_needs(like)
        return self._needs

    def enlargement(self, like: Tensor) -> int:
        """The network's scale, if it is one with which it can guide a solve."""
        if (scale := self.needs(like).scale) == 1:
            raise ValueError(f"the guide {self.name} keeps the size of an image, but must enlarge it. {_DENOISERS}")
        return scale

    def _padded(self, images: Tensor) -> Tensor:
        needs, size, failures = self.needs(images), images.shape[2:], []
        least = max(needs.least_side, needs.square * max(size))
        paddings = [[-(-max(side, least) // unit) * unit - side for side in size] for unit in needs.multiples]
        for rows, columns in dict.fromkeys(map(tuple, paddings)):
            padded = extend(images, (0, rows), (0, columns), "symmetric")
            try:
                large = self._raw(padded, needs.value_range)
                self._check(large, padded, needs.scale)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                failures.append(error)
            else:
                return large[..., : needs.scale * size[0], : needs.scale * size[1]]
        raise ValueError(
            f"the guide failed on shape {tuple(images.shape)}, also when padded: {failures[0]}"
        ) from failures[0]

    def forward(self, images: Tensor) -> Tensor:
        """Enlarge by the network's own scale. Channels that it cannot take together go through it one by one."""
        needs = self.needs(images)
        together = images.shape[1] == needs.channels
        singles = images if together else images.flatten(0, 1)[:, None].expand(-1, needs.channels, -1, -1)
        # A network that is being trained keeps its mode.
        with nullcontext() if torch.is_grad_enabled() else evaluating(self):
            large = torch.cat([in_tiles(self._padded, single, needs.scale, self.tile) for single in singles.split(1)])
        return large if together else large.mean(1).unflatten(0, images.shape[:2])
