"""The arguments of a solver, which are its attributes, and those of one call."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ..degradation import storage
from ..degradation.blur import blind_search
from ..degradation.bounds import BoundsLike
from ..degradation.jpeg import JpegLike
from ..degradation.noise import Noise
from ..degradation.value import DegradationLike
from ..operators.kernels import KernelLike, place_kernel, split_kernels
from ..operators.sizes import SizeLike
from ..utils import checks
from ..utils.progress import Progress

T = TypeVar("T")
NoiseLike = float | Tensor | Sequence[float]
NoiseModelLike = str | Noise | Sequence[Noise]


class Argument(Generic[T]):
    """An argument of a solver, as an attribute that is checked whenever it is set.

    Args:
        check: Takes the argument's name and a value, and returns what is to be held.
        plain: Turns that into plain values which ``check`` takes back. Pickles and traces hold these.
        optional: Whether it may be None.
        default: Gives what None stands for, from the solver.
    """

    def __init__(
        self,
        check: Callable[[str, Any], T],
        plain: Callable[[Any], Any] = storage.plain,
        optional: bool = False,
        default: Callable[[Any], T] | None = None,
    ) -> None:
        self.check, self.plain, self.default = check, plain, default
        self.optional = optional or default is not None

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, solver: Any, owner: type | None = None) -> Any:
        if solver is None:
            return self
        value = solver._arguments.get(self.name)
        return self.default(solver) if value is None and self.default else value

    def __set__(self, solver: Any, value: Any) -> None:
        value = None if value is None and self.optional else self.check(self.name, value)
        # The compiler cannot write a value out, so its text is kept ready.
        literal = f"{self.name!r}: {self.written(value)!r}"
        solver._arguments = {**solver._arguments, self.name: value}
        solver._literals = {**solver._literals, self.name: literal}

    def written(self, value: Any) -> Any:
        """A value that it holds, as plain values."""
        return None if value is None else self.plain(value)


class Call(NamedTuple):
    """What one call is told beside its images. None leaves the solver's own."""

    kernel: KernelLike | None = None
    noise_std: NoiseLike | None = None
    size: SizeLike | None = None
    jpeg: JpegLike = None
    mask: Tensor | None = None
    noise_model: NoiseModelLike | None = None
    degradation: DegradationLike | None = None
    bounds: BoundsLike = None
    progress: Progress | None = None
    motion: Tensor | str | None = None
    reference: int | None = None


NOTHING_GIVEN = Call()


def checked_kernel(kernel: Any) -> KernelLike:
    """A name, or a list of names and arrays. A tensor that is being trained is kept itself, and not its values."""
    if not blind_search(kernel):
        place_kernel(kernel, 1)
    return kernel if isinstance(kernel, Tensor) and kernel.requires_grad else detached_kernel(kernel)


def detached_kernel(kernel: Any) -> Any:
    """None, a name, or a list of names and arrays. Kernels for each channel stay together as ``(C, k, k)``."""
    if isinstance(kernel, str | None):
        return kernel
    kernels, shape = split_kernels(kernel), checks.shape_of(kernel)
    return list(np.array(kernels).reshape(shape)) if len(shape) == 4 and shape[1] > 1 else kernels
