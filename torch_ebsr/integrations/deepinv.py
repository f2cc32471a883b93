"""EBSR as a deepinv reconstructor."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..degradation.value import Degradation
from ..operators.boundary import extend
from ..operators.kernels import KernelLike
from ..priors import Prior
from ..solvers.single import EBSRSolver
from ..utils.atomic import PathLike

try:
    from deepinv import physics as known
    from deepinv.models import Reconstructor
except ImportError as error:
    raise ImportError(f"EBSRReconstructor needs deepinv, which the extra 'deepinv' installs: {error}") from error

SUPPORTED = (known.DownsamplingMatlab, known.Downsampling, known.BlurFFT, known.Blur)


class _Model(NamedTuple):
    """A physics in the solver's terms."""

    scale: int
    #: ``(1 or B, 1 or C, h, w)``, or a name.
    kernel: Tensor | str
    align: str
    padding: str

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


def _read(physics: Any) -> _Model:
    name = type(physics).__name__
    # A subclass with an A of its own, such as Upsampling, is another physics.
    kind = next((kind for kind in SUPPORTED if isinstance(physics, kind) and type(physics).A is kind.A), None)
    if kind is None:
        names = ", ".join(kind.__name__ for kind in SUPPORTED)
        raise ValueError(f"EBSRReconstructor does not support the physics {name}, only {names}")
    if kind is known.DownsamplingMatlab:
        if physics.kernel != "cubic" or not physics.antialiasing:
            raise ValueError(f"{name} is supported only with kernel='cubic' and antialiasing=True")
        return _Model(physics.factor, "bicubic", "center", "symmetric")
    if physics.filter is None and kind is not known.Downsampling:
        raise ValueError(f"the physics {name} has no filter")
    if physics.filter is not None and physics.filter.ndim != 4:
        raise ValueError(f"the filter of {name} must be (B, C, h, w), got shape {tuple(physics.filter.shape)}")
    if physics.filter is None:
        return _Model(physics.factor, "none", "corner", "symmetric")
    return _Model(getattr(physics, "factor", 1), physics.filter, "corner", getattr(physics, "padding", "circular"))


def _split(images: Tensor, model: _Model) -> tuple[Tensor, KernelLike, Tensor]:
    """The images with one kernel each, those kernels, and their sums, which the solver normalises away.

    Channels with different filters become images of their own.
    """
    if images.ndim != 4:
        raise ValueError(f"expected images of shape (B, C, H, W), got {tuple(images.shape)}")
    kernel = model.kernel
    if isinstance(kernel, str):
        return images, kernel, images.new_ones(1, 1, 1, 1)
    if (kernel == kernel[:, :1]).all():
        kernel = kernel[:, :1]
    else:
        kernel = kernel.expand(len(images), -1, -1, -1).flatten(0, 1)[:, None]
        images = images.flatten(0, 1)[:, None]
    return images, kernel, kernel.sum((2, 3), keepdim=True).to(images)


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
    """``model(y, physics)`` for Downsampling, DownsamplingMatlab, Blur and BlurFFT.

    Scale, kernel, boundary and Gaussian noise are read from the physics on every call. Any other noise is estimated.
    Paddings that the solver does not have (reflect, constant, valid) are solved with its open boundary.

    Args:
        prior: As for `EBSRSolver`.
        estimate_noise: Ignore the level of the physics' noise model.
        options: The solver's other arguments. ``color`` defaults to ``"all"``, because deepinv scores RGB.
    """

    def __init__(self, prior: PathLike | Prior = "foe", *, estimate_noise: bool = False, **options: Any) -> None:
        super().__init__()
        if fixed := sorted(options.keys() & {"scale", "kernel", "align", "boundary"}):
            raise ValueError(f"the physics sets the solver's {' and '.join(fixed)}")
        self.options = {"color": "all", **options}
        self.prior = EBSRSolver(1, prior=prior, **self.options).prior
        self.estimate_noise = estimate_noise

    def degrade(self, x: Tensor, physics: Any) -> Tensor:
        """The forward model that is inverted: ``physics.A(x)``, for some paddings only away from the border."""
        model = _read(physics)
        images, kernel, gain = _split(x, model)
        (top, bottom), (left, right) = model.margins
        images = images[..., top : x.shape[2] - bottom, left : x.shape[3] - right]
        images = extend(images, (0, -images.shape[2] % model.scale), (0, -images.shape[3] % model.scale), "symmetric")
        y = gain * Degradation.of(model.scale, kernel, **model.geometry()).apply(images)
        return y.reshape(*x.shape[:2], *y.shape[2:])

    def forward(self, y: Tensor, physics: Any, **_: Any) -> Tensor:
        model = _read(physics)
        images, kernel, gain = _split(y, model)
        height, width = _original_size(physics, model, y)
        geometry = model.geometry(whole_blocks=not (height % model.scale or width % model.scale))
        solver = EBSRSolver(model.scale, kernel, prior=self.prior, **geometry, **self.options)
        noise_std = None
        if type(physics.noise_model) is known.GaussianNoise and not self.estimate_noise and solver.noise_std is None:
            sigma = torch.as_tensor(physics.noise_model.sigma).to(y)
            sigma = sigma.reshape(len(y) if sigma.ndim and len(sigma) == len(y) else 1, -1).square().mean(1).sqrt()
            noise_std = sigma.expand(len(y)).repeat_interleave(len(images) // len(y)) / gain.flatten().abs()
        rows, columns = model.margins
        x = extend(solver(images / gain, noise_std=noise_std), rows, columns, "replicate")
        return x.reshape(*y.shape[:2], *x.shape[2:])[..., :height, :width]
