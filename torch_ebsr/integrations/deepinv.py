"""EBSR as a deepinv reconstructor and denoiser."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..degradation.value import Degradation
from ..estimation.levels.measured import UnknownNoiseError
from ..operators.boundary import extend
from ..operators.linear import LinearOperator, from_real_numbers, real_numbers
from ..priors import Prior
from ..solvers.single import EBSRSolver
from ..utils.atomic import PathLike

try:
    from deepinv import physics as known
    from deepinv.models import Denoiser, Reconstructor
    from deepinv.utils import TensorList
except ImportError as error:
    raise ImportError(f"this module needs deepinv, which the extra 'deepinv' installs: {error}") from error

# The solver has these built in, as far as `_read` says, and is then quicker than through their own ``A``.
BUILT_IN = (known.DownsamplingMatlab, known.Downsampling, known.BlurFFT, known.Blur, known.Inpainting, known.Denoising)
# The physics says all that was done to the image, and deepinv scores every colour.
STATED: dict[str, Any] = {"jpeg": "off", "color": "all"}


class _Model(NamedTuple):
    """A physics in the solver's terms."""

    scale: int
    #: ``(1 or B, 1, h, w)``, or a name.
    kernel: Tensor | str
    align: str
    padding: str
    mask: Tensor | None = None

    def gain(self, like: Tensor) -> Tensor:
        """The sum of each filter, which the solver normalises away."""
        return like.new_ones(1, 1, 1, 1) if isinstance(self.kernel, str) else self.kernel.sum((2, 3), True).to(like)

    def geometry(self, whole_blocks: bool = True) -> dict[str, Any]:
        """The alignment and the boundary, which is open where the solver does not have the padding."""
        exact = self.padding in ("circular", "replicate", "symmetric") and whole_blocks
        return {"align": self.align, "boundary": self.padding if exact else "open"}

    @property
    def margins(self) -> list[tuple[int, int]]:
        """The rows and columns of ``x`` that "valid" padding leaves without a pixel of ``y``."""
        if self.padding != "valid" or isinstance(self.kernel, str):
            return [(0, 0), (0, 0)]
        return [((size - 1) // 2, size // 2) for size in self.kernel.shape[-2:]]


def _read(physics: Any, images: Any) -> _Model | None:
    """None unless the solver has this physics built in. A subclass with an ``A`` of its own is another physics."""
    if not isinstance(physics, known.LinearPhysics):
        raise ValueError(f"the physics {type(physics).__name__} is not linear, and EBSRReconstructor takes no other")
    kind = next((kind for kind in BUILT_IN if isinstance(physics, kind) and type(physics).A is kind.A), None)
    if kind is None or not isinstance(images, Tensor) or images.ndim != 4 or images.is_complex():
        return None
    if kind is known.DownsamplingMatlab:
        is_usual = physics.kernel == "cubic" and physics.antialiasing
        return _Model(physics.factor, "bicubic", "center", "symmetric") if is_usual else None
    if kind in (known.Inpainting, known.Denoising):
        mask = torch.as_tensor(physics.mask)
        is_binary = ((mask == 0) | (mask == 1)).all()
        return _Model(1, "none", "corner", "symmetric", None if mask.all() else mask) if is_binary else None
    if (kernel := physics.filter) is None:
        if kind is not known.Downsampling:
            raise ValueError(f"the physics {type(physics).__name__} has no filter")
        return _Model(physics.factor, "none", "corner", "symmetric")
    is_blur = kernel.ndim == 4 and bool((kernel.sum((2, 3)).abs() > 0.01 * kernel.abs().sum((2, 3))).all())
    if not is_blur or (kernel != kernel[:, :1]).any():
        return None
    return _Model(getattr(physics, "factor", 1), kernel[:, :1], "corner", getattr(physics, "padding", "circular"))


def _levels(sigma: Any, like: Tensor) -> Tensor:
    """One level, one for each image or a map, with an axis for each of ``like``."""
    sigma = torch.as_tensor(sigma).to(like.real)
    return sigma.reshape(-1, *[1] * (like.ndim - 1)) if sigma.ndim <= 1 else sigma


def _gaussian_levels(physics: Any, y: Tensor) -> Tensor | None:
    return _levels(physics.noise_model.sigma, y) if type(physics.noise_model) is known.GaussianNoise else None


def _for_solver(levels: Tensor, images: Tensor) -> Tensor:
    """`_levels` as ``noise_std`` takes them."""
    is_map = min(levels.shape[-2:]) > 1
    return levels.expand_as(images) if is_map else levels.square().mean((1, 2, 3)).sqrt().expand(len(images))


def _stack_as_one(y: Any, physics: Any) -> tuple[Tensor, LinearOperator, Tensor | None]:
    """The data of stacked physics laid end to end, their operator, and their noise if each part has a known one."""
    sizes = [real_numbers(part).shape[1] for part in y]

    def join(parts: Any) -> Tensor:
        return torch.cat([real_numbers(part) for part in parts], 1)

    def adjoint(data: Tensor) -> Tensor:
        parts = zip(data.split(sizes, 1), y, strict=True)
        return physics.A_adjoint(TensorList([from_real_numbers(part, like) for part, like in parts]))

    operator, levels = LinearOperator(lambda x: join(physics.A(x)), adjoint, physics.A_adjoint(y).shape[1:]), []
    for part, own in zip(y, getattr(physics, "physics_list", [physics] * len(y)), strict=True):
        level = _levels(0, part) if type(own.noise_model) is known.ZeroNoise else _gaussian_levels(own, part)
        if level is None:
            return join(y), operator, None
        levels.append(level.expand_as(part) * (1 + 1j if part.is_complex() else 1))
    return join(y), operator, join(levels)


def _original_size(physics: Any, model: _Model, y: Tensor) -> list[int]:
    """The size of ``x``. Decimation hides up to ``scale − 1`` pixels of it, which the physics may remember."""
    lost = [sum(margin) for margin in model.margins]
    # DownsamplingMatlab leaves `imsize_dynamic` at its parent's default, whatever it was given.
    for name in ("imsize",) if isinstance(physics, known.DownsamplingMatlab) else ("imsize", "imsize_dynamic"):
        size = list(getattr(physics, name, None) or ())[-2:]
        if [math.ceil((a - b) / model.scale) for a, b in zip(size, lost, strict=False)] == list(y.shape[2:]):
            return size
    return [model.scale * a + b for a, b in zip(y.shape[2:], lost, strict=True)]


class EBSRReconstructor(Reconstructor):
    """``model(y, physics)`` for any linear physics, which is read anew on every call.

    The level of Gaussian noise is taken from the physics. Any other noise is estimated, or else asked for.

    Args:
        prior: As for `EBSRSolver`.
        estimate_noise: Ignore the level of the physics' noise model.
        options: The solver's other arguments, such as ``noise_std`` or ``bounds``.
    """

    def __init__(self, prior: PathLike | Prior = "foe", *, estimate_noise: bool = False, **options: Any) -> None:
        super().__init__()
        if fixed := sorted(options.keys() & {"scale", "kernel", "align", "boundary", "operator", "mosaic"}):
            raise ValueError(f"the physics sets the solver's {' and '.join(fixed)}")
        self.options = STATED | options
        self.prior = EBSRSolver(1, prior=prior, **self.options).prior
        self.estimate_noise = estimate_noise

    def degrade(self, x: Tensor, physics: Any) -> Tensor:
        """The forward model that is inverted: ``physics.A(x)``, for some paddings only away from the border."""
        if (model := _read(physics, x)) is None or model.mask is not None:
            return physics.A(x)
        (top, bottom), (left, right) = model.margins
        images = x[..., top : x.shape[2] - bottom, left : x.shape[3] - right]
        images = extend(images, (0, -images.shape[2] % model.scale), (0, -images.shape[3] % model.scale), "symmetric")
        return model.gain(x) * Degradation.of(model.scale, model.kernel, **model.geometry()).apply(images)

    @property
    def _reads_noise(self) -> bool:
        return not self.estimate_noise and self.options.get("noise_std") is None

    def forward(self, y: Any, physics: Any, **_: Any) -> Tensor:
        """The images ``(B, ...)`` for the measurements ``y`` that ``physics`` made."""
        if (model := _read(physics, y)) is None:
            return self._through_operator(y, physics)
        (height, width), gain = _original_size(physics, model, y), model.gain(y)
        geometry = model.geometry(whole_blocks=not (height % model.scale or width % model.scale))
        solver = EBSRSolver(model.scale, model.kernel, prior=self.prior, **geometry, **self.options)
        levels = _gaussian_levels(physics, y) if self._reads_noise else None
        noise_std = None if levels is None else _for_solver(levels / gain.abs(), y)
        rows, columns = model.margins
        x = extend(solver(y / gain, noise_std=noise_std, mask=model.mask), rows, columns, "replicate")
        return x[..., :height, :width]

    def _through_operator(self, y: Any, physics: Any) -> Tensor:
        is_stacked = not isinstance(y, Tensor)
        if is_stacked:
            y, operator, levels = _stack_as_one(y, physics)
        else:
            operator = LinearOperator(physics.A, physics.A_adjoint, physics.A_adjoint(y).shape[1:])
            levels = _gaussian_levels(physics, y)
        solver = EBSRSolver(operator=operator, prior=self.prior, **self.options)
        try:
            return solver(y, noise_std=levels if self._reads_noise else None)
        except UnknownNoiseError:
            if self.estimate_noise or is_stacked or type(physics.noise_model) is not known.ZeroNoise:
                raise
        return solver(y, noise_std=0)  # The physics says that there is none, and the data cannot say otherwise.


class EBSRDenoiser(Denoiser):
    """``denoiser(noisy, sigma)``, for plug-and-play methods and wherever else deepinv takes a denoiser.

    Args:
        prior: As for `EBSRSolver`.
        options: The solver's other arguments.
    """

    def __init__(self, prior: PathLike | Prior = "foe", **options: Any) -> None:
        super().__init__()
        options = {**STATED, "noise_model": "white", "data_range": 1.0, **options}
        self.solver = EBSRSolver(1, "none", prior=prior, **options)

    def forward(self, x: Tensor, sigma: Any = None, **_: Any) -> Tensor:
        """Denoise ``(B, C, H, W)``. ``sigma`` is a level, one for each image or a map, and None estimates it."""
        return self.solver(x, noise_std=None if sigma is None else _for_solver(_levels(sigma, x), x))
