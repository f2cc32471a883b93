"""`EBSRSolver`: the method as a module."""

import os
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..operators.kernels import KernelLike
from ..operators.sizes import ScaleLike, SizeLike
from ..priors import Prior
from ..utils import checks
from ..utils.checks import DataRange
from .base import NoiseLike, Solver
from .blind import noise_under_shake
from .compressions import JpegLike, JpegSetting, compressions, describe, jpeg_settings, written_out
from .jpeg_problem import JpegProblem
from .posterior import SAMPLED_AT_ONCE
from .problem import Problem
from .task import Degradation, Iteration, Solution, Task

__all__ = ["SAMPLED_AT_ONCE", "EBSRSolver", "Iteration", "NoiseLike", "Solution"]


class EBSRSolver(Solver):
    """Empirical Bayesian super-resolution (Zhang, Wipf and Zhang).

    The model is ``y = A x + noise``, where ``A`` blurs and decimates, and each filter response ``(K_l x)_i`` is
    Gaussian with a variance ``γ_li`` of its own. The solver estimates the noise level, then alternates between the
    posterior mean of ``x`` and γ. It is deterministic, keeps no state between calls, and treats each image alone.

    Images are ``(..., C, h, w)`` and come back as ``(..., C, round(scale·h), round(scale·w))`` with the same dtype and
    device. Floats are not clamped. Integers use their type's range, and are rounded and clamped.

    Args:
        scale: Any number from 1 to 8, or (vertical, horizontal). Scale 1 deblurs, or with the kernel ``"none"``
            denoises.
        kernel: ``"bicubic"`` (MATLAB's), ``"box"``, ``"none"``, ``"gaussian:SIGMA[:SIZE]"``, a 2-D array, or one of
            these per image. It is a true convolution on the output grid, and is normalised to sum 1.
            ``"auto"`` estimates a smooth kernel for each image, and ``"auto:motion[:SIZE]"`` one of camera shake,
            which is solved with the open boundary in place of the symmetric one.
        size: The result's (height, width), in place of the scale. None for one side keeps the proportions.
        jpeg: How the input was compressed: a quality from 1 to 100, quantisation tables, a `Compression`, or one of
            these per image. ``"auto"`` finds it in the pixels, and does nothing if they were never compressed.
        align: Input pixel ``i`` lies at ``s·i + (s−1)/2`` (``"center"``) or at ``s·i`` (``"corner"``).
        boundary: How the image continues past its edge: ``"symmetric"``, ``"replicate"``, ``"circular"``, or
            ``"open"``, which assumes nothing and suits real photographs with a wide blur.
        prior: ``"foe"`` (the paper's), ``"adaptive"`` (EBSR+), ``"adaptive2"`` (EBSR++, the best), ``"dct"``, the
            path of a prior file, or a `Prior`.
        iterations: The paper's ``T``. The default is the prior's own.
        noise_std: The noise in each channel, in the input's units. None estimates it for each image.
        color: For RGB, ``"luma"`` solves luma and interpolates chroma, and ``"all"`` solves both.
        data_range: The value of white in float images, or (black, white).
        backend: ``"torch"``, ``"fused"`` (CPU, needs Numba), ``"accelerator"`` (for GPUs) or ``"auto"``.
        tile: The side of a tile in output pixels. None tiles large images only, and 0 never does.
        cg_steps: The most conjugate gradient steps in one iteration. The default is the prior's own.
        cg_tolerance: The fall of the residual at which a solve stops early.
        ensemble: Return the mean over the eight flips and turns of the problem, which takes eight times as long.
        fixed_steps: Take every CG step and never read a value on the host, so that a CUDA graph can hold the call.
        differentiable: Record gradients for the input and the prior's parameters.
    """

    _jpeg: tuple[JpegSetting, ...] = (None,)

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike = "bicubic",
        *,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        align: str = "center",
        boundary: str = "symmetric",
        prior: str | os.PathLike[str] | Prior = "foe",
        iterations: int | None = None,
        noise_std: NoiseLike | None = None,
        color: str = "luma",
        data_range: DataRange = 1.0,
        backend: str = "auto",
        tile: int | None = None,
        cg_steps: int | None = None,
        cg_tolerance: float = 1e-4,
        ensemble: bool = False,
        fixed_steps: bool = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__(
            scale,
            kernel,
            size=size,
            align=align,
            boundary=boundary,
            prior=prior,
            iterations=iterations,
            noise_std=noise_std,
            color=color,
            data_range=data_range,
            backend=backend,
            tile=tile,
            cg_steps=cg_steps,
            cg_tolerance=cg_tolerance,
            ensemble=ensemble,
            fixed_steps=fixed_steps,
            differentiable=differentiable,
        )
        self._jpeg = tuple(jpeg_settings(jpeg))

    def forward(
        self,
        lr: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        *,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Super-resolve ``lr``. ``kernel``, ``noise_std``, ``size`` and ``jpeg`` replace the module's own.

        ``mask`` broadcasts to ``lr``, and is true where a pixel is valid. The others are ignored, and come back filled.
        """
        return self._dispatch(lr, kernel=kernel, noise_std=noise_std, size=size, jpeg=jpeg, mask=mask)

    def _run(self, images: Tensor, **given: Any) -> Tensor:
        with self._mode(images, self.differentiable, given.get("mask")):
            return self._task(images, **given).mean()

    def solve(
        self, lr: Tensor, kernel: KernelLike | None = None, noise_std: NoiseLike | None = None, **given: Any
    ) -> Solution:
        """As `forward`, with the noise level, the kernel, the filter variances and diagnostics."""
        with self._mode(lr, self.differentiable, given.get("mask")):
            return self._task(lr, kernel, noise_std, **given).solution()

    def inspect(
        self, lr: Tensor, kernel: KernelLike | None = None, noise_std: NoiseLike | None = None, **given: Any
    ) -> Degradation:
        """The noise level, kernel and JPEG compression that `forward` would use, without solving."""
        with self._mode(lr, False, given.get("mask")):
            return self._task(lr, kernel, noise_std, **given).degradation()

    def sample(
        self,
        lr: Tensor,
        n: int = 1,
        *,
        generator: torch.Generator | None = None,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        **given: Any,
    ) -> Tensor:
        """``(n, ..., C, H, W)`` draws from the posterior, given the estimated γ and noise level.

        One seed is taken from ``generator``, or from torch's global one. ``calibrated`` multiplies the deviations
        from the mean by a factor fitted in training; without it their covariance is ``W⁻¹``. The other arguments are
        those of `forward`.
        """
        n = checks.whole_number("n", n, 1)
        with self._mode(lr, False, given.get("mask")):
            return self._task(lr, kernel, noise_std, **given).samples(n, generator, calibrated)

    def posterior_std(
        self,
        lr: Tensor,
        n: int = 24,
        *,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        calibrated: bool = True,
        **given: Any,
    ) -> Tensor:
        """The standard deviation of `sample` at each pixel, from ``n`` draws with a fixed seed.

        Its own relative error is ``1 / √(2 n)``. It is in the input's units, and a float even for integer input.
        """
        n = checks.whole_number("n", n, 1)
        with self._mode(lr, False, given.get("mask")):
            return self._task(lr, kernel, noise_std, **given).std(n, calibrated)

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"jpeg": describe(self._jpeg)} if any(self._jpeg) else {})

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "jpeg": [written_out(setting) for setting in self._jpeg]}

    def _task(
        self,
        lr: Tensor,
        kernel: KernelLike | None = None,
        noise_std: NoiseLike | None = None,
        size: SizeLike | None = None,
        jpeg: JpegLike = None,
        mask: Tensor | None = None,
    ) -> Task:
        grid, levels = self._grid(lr, size), self._noise_levels(noise_std)
        images = lr.reshape(-1, *lr.shape[-3:])
        valid = None if mask is None else checks.checked_mask(mask, lr).reshape(images.shape)
        found = compressions(images, self._jpeg if jpeg is None else jpeg_settings(jpeg), self.data_range, valid)
        known = self._known(kernel, images, grid, valid)
        taps = self._taps(known, grid)
        checks.one_or_each("kernels", len(taps), len(images))
        checks.one_or_each("noise levels", 1 if levels is None else len(levels), len(images))

        alike = defaultdict(list)
        for place, compression in enumerate(found):
            alike[compression and (compression.subsampling, compression.offset)].append(place)
        groups, least = [], self.prior.least_noise_estimate
        for places in alike.values() or [[]]:
            part = places if len(alike) > 1 else slice(None)
            part_levels = levels if levels is None or len(levels) == 1 else levels[part]
            options: dict[str, Any] = {"mask": None if valid is None else valid[part], "backend": self.backend}
            stored = [compression for place in places if (compression := found[place])]
            kind: Callable[..., Problem] = partial(JpegProblem, stored) if stored else Problem
            pose = partial(kind, images[part], taps.select(part), least_estimate=least, **options)
            problem = pose(part_levels, self.color, self.data_range)
            if levels is None and self._is_shaken(kernel):
                problem = pose(noise_under_shake(problem), self.color, self.data_range)
            groups.append((places, problem))
        method = self._method(problem, kernel)
        return Task(groups, method, grid, lr.shape[:-3], self._kernel(known), found)
