"""Sweeps: a protocol for each combination of the values that were asked for."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from .operators import OPERATORS
from .protocols import Protocol
from .ratios import Scale


def listed(name: str, values: Any) -> list[Any]:
    """One value or several as a list, without repeats."""
    several = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    if several and not len(values):
        raise ValueError(f"{name} is an empty list")
    if isinstance(values, np.ndarray | Tensor):
        return listed(name, values.tolist())
    return list(dict.fromkeys(values)) if several else [values]


def _named_kernels(kernels: Any) -> dict[str, Any]:
    """A nested list of numbers is one kernel. A list of names or of matrices is several."""
    if isinstance(kernels, Mapping):
        return dict(kernels)
    several = isinstance(kernels, list | tuple) and any(isinstance(k, str) or np.ndim(k) > 1 for k in kernels)
    if not several:
        return {kernels if isinstance(kernels, str) else "": kernels}
    return {k if isinstance(k, str) else f"kernel {number}": k for number, k in enumerate(kernels, 1)}


def sweep(
    name: Any,
    scale: Scale,
    *,
    kernel: Any = None,
    noise: Any = None,
    jpeg: Any = None,
    photons: Any = None,
    **shared: Any,
) -> list[Protocol]:
    """`Protocol.named` for each kernel, noise level, JPEG quality and count of photons. Each may be one or a list.

    Kernels may also be a dict from their names in the table.
    """
    kernels, levels, protocols = _named_kernels(kernel), listed("noise", noise), []
    if not kernels:
        raise ValueError("kernel is an empty dict")
    counts = listed("photons", photons)
    for (title, blur), level, quality, count in product(kernels.items(), levels, listed("jpeg", jpeg), counts):
        protocol = Protocol.named(name, scale, kernel=blur, noise=level, jpeg=quality, photons=count, **shared)
        tag = ("_" + re.sub(r"[^\w.+-]+", "-", title)) * (len(kernels) > 1)
        tag += f"_noise{protocol.noise:g}" * (len(levels) > 1)
        tag += f"_photons{protocol.photons:g}" * bool(count)
        protocols.append(replace(protocol, kernel_name=title, tag=tag))
    return protocols


def restoration_suite(**shared: Any) -> list[Protocol]:
    """The problems that papers on restoration share. ``shared`` are arguments of `Protocol.named`."""
    # The trace of a hand that speeds up along a curve, within 21×21 pixels.
    time = np.linspace(-1, 1, 2001)
    path = np.stack([6 * np.sin(3 * time), 7 * time + 2 * time**2 - 2 / 3], 1)
    shake = np.histogramdd(path, 21, [(-10.5, 10.5)] * 2)[0]
    return [
        Protocol.named("upscale", 4, **shared),
        *sweep("deblur", 1, kernel={"Gaussian": "gaussian:3:25", "motion": shake / shake.sum()}, **shared),
        *sweep("denoise", 1, noise=[25, 50], **shared),
        *(Protocol.named(name, **shared) for name in OPERATORS),
    ]


#: Names that stand for several protocols.
SUITES = {"restoration": restoration_suite}


def swept_values(settings: Mapping[str, Any]) -> dict[str, float | None]:
    """The numbers that a sweep can vary, from `Protocol.describe`. ``sigma`` is that of a kernel that was given."""
    kernel, sigma = settings.get("kernel") if settings.get("custom_kernel") else None, None
    if isinstance(kernel, str) and kernel.startswith("gaussian:"):
        sigma = float(kernel.split(":")[1])
    elif isinstance(kernel, list):
        # The root mean square of the widths along both axes, which for a round Gaussian is its σ.
        weights = np.reshape(kernel, np.shape(kernel)[-2:]) / np.sum(kernel)
        places = np.indices(weights.shape).reshape(2, -1)
        variance = np.mean(places**2 @ weights.ravel() - (places @ weights.ravel()) ** 2)
        sigma = round(float(np.sqrt(variance)), 4) if variance >= 0 else None
    frames = settings.get("frames") or None
    return {"noise": settings.get("noise"), "sigma": sigma, "jpeg": settings.get("jpeg"), "frames": frames}
