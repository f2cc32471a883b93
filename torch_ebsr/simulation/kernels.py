"""Blur kernels: those with two widths and a direction, camera shake, and random draws of them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # It loads its slow submodules on first use.
from numpy.random import Generator

from ..operators.kernels import Array, cubic

# The kernel at a squared distance ``q``, counted in widths, for a ``shape`` b.
PROFILES = {
    "gaussian": lambda q, b: np.exp(-0.5 * q**b),
    "plateau": lambda q, b: 1 / (1 + q**b),
    "sinc": lambda q, b: scipy.special.j1(np.sqrt(q + 1e-9)) / np.sqrt(q + 1e-9),
}
WALK_STEPS = 40
SEPARABLE_SHARE = 0.82
# The narrowest and the widest σ of Gaussian8 (Gu et al., 2019) at each scale.
GAUSSIAN8_RANGES = {2: (0.8, 1.6), 3: (1.35, 2.4), 4: (1.8, 3.2)}


def rotated_kernel(
    side: int, widths: Sequence[float] | Array, angle: float, profile: str = "gaussian", shape: float = 1.0
) -> Array:
    """``(side, side)``, not normalised. The first width lies along ``angle``, which turns from down to right."""
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    cosine, sine = math.cos(angle), math.sin(angle)
    along, across = cosine * rows + sine * columns, cosine * columns - sine * rows
    return PROFILES[profile]((along / widths[0]) ** 2 + (across / widths[1]) ** 2, shape)


def gaussian8_kernels(scale: int) -> list[Array]:
    """The benchmark's eight Gaussians of 21×21 pixels, each followed by MATLAB's bicubic reduction."""
    side = 4 * scale + scale % 2
    reduction = cubic((np.arange(side) - (side - 1) / 2) / scale)
    profiles = [
        np.convolve(np.exp(-0.5 * (np.arange(-10, 11) / sigma) ** 2), reduction)
        for sigma in np.linspace(*GAUSSIAN8_RANGES[scale], 8)
    ]
    return [np.outer(profile, profile) / profile.sum() ** 2 for profile in profiles]


def anisotropic_kernel(scale: int, random: Generator) -> Array:
    """A Gaussian with random axes, as FKP draws them (Liang et al., 2021). Above ×4 they stop growing."""
    variances, angle = scale * random.uniform(0.175, min(2.5, 10 / scale), 2), random.uniform(0, np.pi)
    # At even scales its middle lies between pixels, which takes one more of them.
    kernel = rotated_kernel(min(4 * scale + 3, 21) + 1 - scale % 2, np.sqrt(variances), np.pi / 2 - angle)
    return kernel / kernel.sum()


def motion_kernel(random: Generator, pace: Array | float = 1.0) -> Array:
    """The trace of a smooth random walk, drawn with a soft pen. ``pace`` scales its `WALK_STEPS` steps."""
    heading = random.uniform(0, 2 * np.pi) + random.normal(0, random.uniform(0.1, 0.5), WALK_STEPS).cumsum()
    path = (pace * np.stack([np.cos(heading), np.sin(heading)])).cumsum(1) * random.uniform(0.1, 0.55)
    path -= path.mean(1, keepdims=True)
    radius = int(np.abs(path).max()) + 2
    distance = np.arange(-radius, radius + 1)[:, None] - path[:, None]
    pen = np.maximum(1 - np.abs(distance) / random.uniform(1, 1.6), 0)
    return pen[0] @ pen[1].T


def spoiling_kernel(random: Generator) -> Array:
    """The blur that spoils a photograph at its own size: mostly shake, and otherwise a lens that is out of focus."""
    if random.random() < 0.2:
        width = math.exp(random.uniform(math.log(0.7), math.log(3)))
        is_disc = random.random() < 0.5
        return rotated_kernel(17, (2 * width,) * 2, 0, "plateau", 8) if is_disc else rotated_kernel(17, (width,) * 2, 0)
    # A hand lingers and hurries, which leaves bright spots along the trace.
    pace = np.exp(random.normal(0, random.uniform(0, 0.4), WALK_STEPS).cumsum())
    return motion_kernel(random, np.exp(random.uniform(0, 1.1)) * pace / pace.mean())


def random_kernel(scale: int, random: Generator, narrow: float, kinds: tuple[float, float] = (0, 1)) -> str | Array:
    """Bicubic, Gaussian (cut short or whole, round or not) or camera shake, as a solver takes it.

    A share ``narrow`` of the kernels are Gaussians too narrow to prevent aliasing. The others are drawn from a
    span of ``kinds``, of which those below `SEPARABLE_SHARE` are separable.
    """
    if narrow and random.random() < narrow:
        return f"gaussian:{random.uniform(0.12, 0.35) * max(scale, 2)}"
    kind = random.uniform(*kinds)
    if kind < 0.42:
        return "bicubic"
    sigma = random.uniform(0.35, 0.75) * max(scale, 2)
    if kind < 0.68:
        return f"gaussian:{sigma}:{2 * max(scale, 2) + 1}"
    if kind < SEPARABLE_SHARE:
        return f"gaussian:{sigma}"
    if kind >= 0.89:
        return motion_kernel(random)
    widths = random.uniform(0.5, 0.8 * scale + 1, 2)
    return rotated_kernel(2 * math.ceil(2.5 * widths.max()) + 1, widths, random.uniform(0, np.pi))
