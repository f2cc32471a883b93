"""Rows that deepinv runs: any ``model(y, physics)``, and total variation."""

import inspect
import math
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...operators.filling import fill
from ...utils.process import optional
from ..recipes.operators import Masking
from ..sets.case import Case

# The weight of total variation is this factor, times the noise, times this power of the share of it that Aᵀ passes.
# On crops of the training images that comes near the best weight for each problem of the suite.
TV_WEIGHT, TV_POWER, TV_LEAST_NOISE = 0.9, 0.8, 0.5 / 255
# About the most that an iteration moves a pixel by, and the number of iterations.
TV_PACE, TV_STEPS = 0.04, 100
import_deepinv = partial(optional, "deepinv", "deepinv", "this method")


def takes_physics(method: Any) -> bool:
    """Whether a method is called as ``method(y, physics)``."""
    with suppress(TypeError, ValueError):
        return "physics" in inspect.signature(getattr(method, "forward", method)).parameters
    return False


def physics_of(case: Case, device: torch.device) -> Any:
    """The case's operator and noise. They are of deepinv's own kinds where it has one, as some models need that."""
    known, protocol, shape = import_deepinv().physics, case.protocol, tuple(case.reference.shape[1:])
    if protocol.blind:
        raise ValueError(f"it needs the operator, which is unknown under {protocol.name!r}")
    sigma = protocol.noise / 255
    noise = known.PoissonGaussianNoise(1 / protocol.photons, sigma) if protocol.photons else known.GaussianNoise(sigma)
    shared = {"noise_model": noise, "device": device}
    if isinstance(case.operator, Masking):
        return known.Inpainting(shape, case.operator.mask.expand(1, *shape).float(), **shared)
    if case.operator is not None:
        return known.LinearPhysics(lambda x, **_: case.operator(x), lambda y, **_: case.operator.adjoint(y), **shared)
    if protocol.name == "denoise":
        return known.Denoising(**shared)
    blur = protocol.blur
    if (protocol.align, protocol.boundary) == ("corner", "circular"):
        kernel = blur.kernel.float()[None, None]
        if protocol.scale == 1:
            return known.BlurFFT(shape, kernel, **shared)
        return known.Downsampling(shape, kernel, protocol.scale, **shared)
    with torch.enable_grad():
        blurred = blur.apply(blank := torch.zeros(1, *shape, device=device, requires_grad=True))

    def adjoint(y: Tensor, **_: Any) -> Tensor:
        return torch.autograd.grad(blurred, blank, y, retain_graph=True, create_graph=y.requires_grad)[0]

    return known.LinearPhysics(lambda x, **_: blur.apply(x), adjoint, **shared)


class GivenPhysics(nn.Module):
    """A ``model(y, physics)`` for one case. Of its input it takes only the device."""

    def __init__(self, model: Any, case: Case) -> None:
        super().__init__()
        self.model, self.case = model, case

    def forward(self, small: Tensor) -> Tensor:
        y = small if self.case.measured is None else self.case.measured.to(small.device, copy=True)
        return self.model(y, physics=physics_of(self.case, small.device))


def total_variation(y: Tensor, physics: Any) -> Tensor:
    """Minimise ``½ ‖A x − y‖² + λ TV(x)`` by Chambolle and Pock's method. The channels share their edges."""
    optim, generator = import_deepinv().optim, torch.Generator(y.device).manual_seed(0)
    spread = physics.A_adjoint(torch.randn(y.shape, generator=generator, dtype=y.dtype, device=y.device)).std()
    variance = physics.noise_model.sigma**2 + getattr(physics.noise_model, "gain", 0) * y.abs().mean()
    x = physics.A_adjoint(y)
    weight = TV_WEIGHT * float(spread) ** TV_POWER * math.sqrt(x.shape[1] * max(float(variance), TV_LEAST_NOISE**2))
    if isinstance(physics, import_deepinv().physics.Inpainting):
        # An iteration carries values one pixel further, so a large hole needs a good start.
        x = fill(y, physics.mask > 0)
    else:
        # The flat image that explains the data best.
        flat = physics.A(torch.ones_like(x))
        x = torch.full_like(x, float((flat.conj() * y).real.sum() / flat.abs().square().sum().clamp_min(1e-12)))
    differences, norm = optim.TVPrior(), optim.L12Prior(l2_axis=(1, -1))
    # This spares the cost function, which nothing reads.
    norm.explicit_prior = False
    steps = {"stepsize": TV_PACE / weight, "stepsize_dual": weight / (8 * TV_PACE), "max_iter": TV_STEPS}
    solver = optim.PDCP(differences.nabla, differences.nabla_adjoint, optim.L2(), norm, weight, g_first=True, **steps)
    return solver(y, physics, init=(x, x, differences.nabla(x)))
