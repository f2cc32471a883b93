"""What cannot be combined, and why. Every other combination of features works."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .value import Degradation

_HOST = "fixed_steps never reads the image on the host, so"
_NBSR = "NBSR runs burn_in + samples whole sweeps under white noise, and takes no"
_BLUR = ("scale", "kernel", "size", "jpeg", "mosaic", "degradation", "tile")

#: Two features, and the reason why a call cannot have both.
CONFLICTS = {
    ("a burst", "fixed_steps"): "fixed_steps is for single frames: the host must read the motion to lay out a burst",
    ("a burst", "circular"): "the boundary 'circular' is for single frames: a moving scene does not wrap around",
    ("fixed_steps", "an unknown kernel"): f"{_HOST} it cannot estimate a kernel: give one",
    ("fixed_steps", "a kernel on a device"): f"{_HOST} the kernel cannot be on the device: keep it on the CPU",
    ("fixed_steps", "unknown camera noise"): f"{_HOST} it cannot estimate a camera's noise: give a CameraNoise",
    ("jpeg", "uneven noise"): "a JPEG's values are no counts, so it takes no photon noise or map: turn jpeg off",
    ("NBSR", "uneven noise"): f"{_NBSR} photon noise or map",
    ("NBSR", "bounds"): f"{_NBSR} bounds",
    ("jpeg", "a mosaic"): "a JPEG mixes the three colours of a pixel, and a mosaic has only one of them",
    ("jpeg", "channel kernels"): "a JPEG mixes the three colours, so they cannot have kernels of their own",
    ("a burst", "channel kernels"): "a burst has one kernel for all its channels",
    **{
        ("an operator", name): f"an operator says all that was done to the image, so it takes no {name}"
        for name in _BLUR
    },
    ("an operator", "a burst"): "an operator takes the place of a burst's motion: give it to EBSRSolver",
    ("an operator", "a kind of noise"): "an operator's noise is Gaussian: give noise_std, which may be a map",
    **{("NBSR", name): f"{_NBSR} {name}" for name in ("iterations", "tile", "jpeg", "ensemble", "differentiable")},
}


def features_of(known: Degradation, fixed_steps: bool, kernel: Any) -> dict[str, Any]:
    """The features of a call that is told this degradation, and was given this ``kernel``."""
    return {
        known.boundary: True,
        "a burst": known.motion,
        "fixed_steps": fixed_steps,
        "a mosaic": known.mosaic,
        "channel kernels": known.blur.channels > 1,
        "jpeg": any(setting not in (None, "auto") for setting in known.compressions),
        "an unknown kernel": known.blur.search,
        "unknown camera noise": known.noise == "camera",
        "a kernel on a device": isinstance(kernel, Tensor) and kernel.device.type != "cpu",
    }


def refuse_conflicts(features: Mapping[str, Any]) -> None:
    """Raise with the reasons, if features whose values are true cannot be combined."""
    if reasons := [reason for pair, reason in CONFLICTS.items() if all(map(features.get, pair))]:
        raise ValueError("; ".join(reasons))
