"""Benchmark protocols: how an original is cropped, degraded and scored."""

import math
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...degradation.blur import blind_search
from ...degradation.jpeg import Compression, through_jpeg
from ...degradation.value import Degradation
from ...operators import LinearOperator
from ...operators.boundary import middle
from ...operators.kernels import KernelLike, place_kernel
from ...simulation.bursts import photograph, random_motion
from ...simulation.kernels import GAUSSIAN8_RANGES, anisotropic_kernel, gaussian8_kernels
from ...simulation.presets import PRESETS
from ...solvers.base import Solver as BaseSolver
from ...solvers.nbsr import NBSRSolver
from ...solvers.single import EBSRSolver
from ...utils import checks
from ..metrics import SCORED_COLORS, aligned, psnr, quantise, ssim
from .operators import OPERATORS, Masking, own_operator
from .ratios import Scale, checked_scale, ratios, reduced, scale_text

Solver = TypeVar("Solver", bound=nn.Module)
# Each use of randomness has a stream of its own, so that adding noise leaves the kernel and the motion as they were.
_STREAMS = {"noise": [], "kernel": [1], "motion": [2], "history": [3], "mask": [4], "photons": [9]}


@dataclass(frozen=True, eq=False)
class Protocol:
    """One recipe at one scale, for images ``(N, C, H, W)`` in 0–1. `Protocol.named` makes the standard ones."""

    name: str
    scale: Scale
    #: ``"auto"`` or ``"auto:motion"`` in a blind protocol, whose cases each have a kernel of their own.
    kernel: KernelLike
    align: str = "center"
    boundary: str = "symmetric"
    #: Both sides of the original are brought down to a multiple of this and of the scale,
    multiple: int = 1
    #: by resizing if this is set, and by cropping otherwise.
    resize: bool = False
    round_input: bool = True
    color: str = "luma"
    border: int = 0
    #: White noise on the input, on the 0–255 scale.
    noise: float = 0.0
    seed: int = 0
    #: Whether the kernel is another than the recipe's, so that published figures do not apply.
    custom_kernel: bool = False
    #: The quality at which the input is compressed, after the noise.
    jpeg: int | None = None
    #: A result is scored at its best shift within this many pixels.
    shift: int = 0
    #: The number of frames in a burst, and 0 for single images.
    frames: int = 0
    #: Whether a grey original is read as RGB, so that its luma spans only 219 of the 255 levels.
    grey_as_rgb: bool = False
    #: What tables call a kernel that was given.
    kernel_name: str = ""
    #: The end of `label`, which tells the protocols of one sweep apart.
    tag: str = ""
    #: The photons that are counted at white, which adds their noise. 0 adds none.
    photons: float = 0.0
    #: Whether the blurred image is cut down to whole levels before the noise, as a convolution in integers does.
    truncate: bool = False
    #: The share of the pixels, or of the Fourier lines, that is not measured.
    missing: float = 0.0
    #: A user's own operator, in place of the blur: see `named`.
    operator: Any = None
    #: Whether the solver is always told the noise, as the methods of papers on restoration are.
    tells_noise: bool = False

    @staticmethod
    def named(
        name: Any,
        scale: Scale = 1,
        *,
        kernel: KernelLike | None = None,
        noise: float | None = None,
        seed: int = 0,
        jpeg: int | None = None,
        frames: int | None = None,
        score_on: str | None = None,
        photons: float | None = None,
        missing: float | None = None,
    ) -> "Protocol":
        """One of `PROTOCOLS`. The arguments that are given replace the recipe's own.

        Args:
            name: Its name. In its place may stand a `LinearOperator`, for which originals are cropped to their middle,
                a linear physics of deepinv, or a function that makes either for a shape ``(C, H, W)``.
            noise: The level of white noise, on the 0–255 scale.
            jpeg: The quality at which the input is compressed.
            frames: The length of a burst.
            score_on: ``"luma"``, ``"rounded-luma"`` or ``"rgb"``, which papers on colour JPEGs score.
            photons: The count at white, for photon noise.
            missing: The share that is lost under ``"inpaint"``, ``"box"`` and ``"fourier"``.
        """
        scale = checked_scale(scale)
        if callable(name):
            title = f"operator {getattr(name, '__name__', '').strip('<>')}".strip()
            name, protocol = title, _restoration(title, 1, operator=name)
        else:
            protocol = PROTOCOLS[checks.one_of("protocol", name, PROTOCOLS)](math.ceil(max(ratios(scale))))
        if protocol.has_operator and not (scale == 1 and kernel is jpeg is photons is None):
            raise ValueError(f"the protocol {name!r} has its own operator, and takes no scale, kernel, JPEG or photons")
        if not isinstance(scale, int) and (name != "bicubic" or kernel is not None):
            raise ValueError(f"only the protocol 'bicubic', with its own kernel, takes a scale such as {scale!r}")
        if scale not in (scales := ONLY_AT.get(name, [scale])):
            raise ValueError(f"the protocol {name!r} is defined at scale {', '.join(map(str, scales))}, got {scale!r}")
        if noise is not None and not (isinstance(noise, Real) and 0 <= noise < math.inf):
            raise ValueError(f"noise must be finite and not negative, got {noise!r}")
        changes: dict[str, Any] = {} if noise is None else {"noise": float(noise)}
        if kernel is not None:
            if name == "denoise":
                raise ValueError("the protocol 'denoise' has no blur: use 'deblur'")
            if name in PRESETS:
                raise ValueError(f"the protocol {name!r} draws its own blur, so it takes no kernel")
            if blind_search(kernel):
                raise ValueError(f"a protocol's kernel makes the input: for {kernel!r}, score the method 'foe:blind'")
            if len(place_kernel(kernel, protocol.whole_scale)) != 1:
                raise ValueError("a protocol has one kernel: evaluate several kernels one at a time")
            if protocol.frames and not (isinstance(kernel, str) and re.fullmatch("gaussian:[^:]+", kernel)):
                raise ValueError("the kernel of a burst must be 'gaussian:SIGMA'")
            changes |= {"kernel": kernel, "custom_kernel": True}
        if jpeg is not None:
            changes["jpeg"] = checks.whole_number("the JPEG quality", jpeg, 1, 100)
            # Papers on JPEG restoration score the whole image.
            changes["border"] = 0 if (name, scale) == ("bicubic", 1) else protocol.border
        if frames is not None:
            if not protocol.frames:
                raise ValueError(f"frames goes with the protocol 'burst', not {name!r}")
            changes["frames"] = checks.whole_number("frames", frames, 1)
        if photons is not None:
            changes["photons"] = checks.positive_number("photons", photons)
        if missing is not None:
            if not protocol.missing or not isinstance(missing, Real) or not 0 < missing < 1:
                raise ValueError(f"missing lies between 0 and 1 and goes with inpaint, box or fourier, got {missing!r}")
            changes["missing"] = float(missing)
        if score_on is not None:
            changes["color"] = checks.one_of("score_on", score_on, SCORED_COLORS)
        return replace(protocol, scale=scale, seed=checks.whole_number("seed", seed, 0), **changes)

    @property
    def whole_scale(self) -> int:
        """The next whole scale."""
        return math.ceil(max(ratios(self.scale)))

    @property
    def label(self) -> str:
        """A name for a folder, such as ``bicubic_x4`` or ``bicubic_x2_q75``."""
        return f"{self.name}_x{scale_text(self.scale)}" + (f"_q{self.jpeg}" if self.jpeg else "") + self.tag

    @property
    def photographed(self) -> bool:
        """Whether the inputs come from a camera, so that the protocol can only read them."""
        return self.name in ("levin", "real")

    @property
    def has_operator(self) -> bool:
        """Whether the data come from `measure`, and not from a blur."""
        return self.operator is not None or self.name in OPERATORS

    @property
    def blur(self) -> Degradation:
        """The blur and the decimation alone."""
        return Degradation.of(self.scale, self.kernel, align=self.align, boundary=self.boundary)

    @property
    def has_whole_levels(self) -> bool:
        """Whether an image file holds the input exactly."""
        return bool(self.round_input or self.jpeg or (self.truncate and not self.noise and not self.photons))

    @property
    def blind(self) -> bool:
        """Whether the kernel is unknown, or differs from case to case."""
        return blind_search(self.kernel) is not None

    @property
    def has_no_kernel(self) -> bool:
        """Whether the inputs have been through more than a blur, so that no solver can be told their kernel."""
        return self.name == "real" or self.name in PRESETS

    def _random(self, name: str, use: str) -> np.random.Generator:
        """A generator that depends on the seed, an image's name and its use alone."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode(errors="surrogateescape")), *_STREAMS[use]])

    def variants(self, name: str) -> dict[str, "Protocol"]:
        """The cases that an image gives: their names, and this protocol with the true kernel of each."""
        if self.blind and self.name == "gaussian8":
            kernels = enumerate(gaussian8_kernels(self.whole_scale), 1)
            return {f"{name}_kernel{number}": replace(self, kernel=kernel) for number, kernel in kernels}
        if self.blind and self.name == "anisotropic":
            return {name: replace(self, kernel=anisotropic_kernel(self.whole_scale, self._random(name, "kernel")))}
        return {name: self}

    def crop(self, original: Tensor, levels: int = 255) -> Tensor:
        """The reference that results are compared with."""
        if isinstance(self.operator, LinearOperator):
            return middle(original, self.operator.shape[-2:])
        rows, columns = (math.lcm(ratio.numerator, self.multiple) for ratio in ratios(self.scale))
        height, width = original.shape[-2] // rows * rows, original.shape[-1] // columns * columns
        if not height or not width:
            raise ValueError(f"the image is smaller than {columns}×{rows} pixels")
        if not self.resize:
            return original[..., :height, :width]
        resized = F.interpolate(original.double(), (height, width), mode="bicubic", antialias=True)
        return quantise(resized, levels).to(original.dtype)

    def degrade(self, reference: Tensor, name: str = "", levels: int = 255) -> Tensor:
        """The input that methods get, which under an operator is ``Aᵀy``. The seed and ``name`` decide its noise."""
        if self.has_operator:
            operator, y = self.measure(reference, name)
            return operator.adjoint(y)
        if self.name in PRESETS:
            random = self._random(name, "history")
            history = tuple(PRESETS[self.name](self.whole_scale, random))
            drawn = replace(Degradation.of(self.scale), histories=(history,))
            generator = torch.Generator().manual_seed(int(random.integers(2**62)))
            return self.record(drawn.apply(reference.cpu(), generator=generator).to(reference), name, levels)
        if self.blind:
            raise ValueError(f"each case of {self.name!r} has its own kernel: degrade with one of protocol.variants()")
        if self.frames:
            return self.burst(reference, name, levels)[0][:, self.frames // 2]
        small = self.reduce(reference)
        if self.truncate:
            # The margin keeps a flat area at its level, which float32 holds only nearly.
            small = (levels * (small + 1e-7)).floor() / levels
        return self.record(small, name, levels).to(reference.dtype)

    def reduce(self, image: Tensor) -> Tensor:
        """Apply the `blur` in double precision."""
        return self.blur.apply(image.double())

    def measure(self, reference: Tensor, name: str = "") -> tuple[LinearOperator, Tensor]:
        """The operator ``A`` for this image, and ``y``. Both parts of a complex value get the protocol's noise."""
        channels, height, width = reference.shape[1:]
        if self.operator is None:
            operator = OPERATORS[self.name]((channels, height, width), self.missing, self._random(name, "mask"))
        else:
            operator = own_operator(self.operator, (channels, height, width))
        y = operator(reference).resolve_conj()
        if y.is_complex():
            return operator, torch.view_as_complex(self.add_noise(torch.view_as_real(y), name))
        y = self.add_noise(y, name)
        return operator, operator(y) if isinstance(operator, Masking) else y

    def burst(self, reference: Tensor, name: str = "", levels: int = 255) -> tuple[Tensor, Tensor]:
        """Frames ``(N, F, C, h, w)`` and their motion ``(N, F, 3, 3)``, in the form that `MultiFrameSolver` takes."""
        if not self.frames:
            raise ValueError(f"the protocol {self.name!r} makes no bursts: use 'burst'")
        motion = random_motion(self.frames, reduced(reference.shape, self.scale), self._random(name, "motion"))
        frames = photograph(reference, motion, self.whole_scale, float(str(self.kernel).split(":")[1]))
        return self.record(frames, name, levels), motion.repeat(len(frames), 1, 1, 1)

    def record(self, small: Tensor, name: str, levels: int = 255) -> Tensor:
        """What a camera does to a clean input: add the noise, round, and compress."""
        small = self.add_noise(small, name)
        if self.jpeg:
            return through_jpeg(small, Compression(self.jpeg))
        return quantise(small, levels) if self.round_input else small

    def add_noise(self, small: Tensor, name: str) -> Tensor:
        """Add the protocol's noise to an input."""
        if self.photons:
            counts = self._random(name, "photons").poisson(small.clamp_min(0).cpu().numpy() * self.photons)
            small = torch.from_numpy(counts / self.photons).to(small)
        noise = self._random(name, "noise").standard_normal(small.shape) * self.noise / 255
        return small + torch.from_numpy(noise).to(small)

    def score(self, result: Tensor, reference: Tensor, levels: int = 255) -> tuple[Tensor, Tensor]:
        """PSNR and SSIM of the result as a file would hold it: clamped and rounded."""
        options: dict[str, Any] = {"color": self.color, "border": self.border, "levels": levels}
        if self.shift:
            result, reference = aligned(result, reference, self.shift, **options)
            options = {}
        return psnr(result, reference, **options), ssim(result, reference, **options)

    def build(self, kind: type[Solver], **options: Any) -> Solver:
        """A solver of this ``kind`` for the degradation. ``options`` are its other arguments.

        Every choice is stated, so that no score depends on the solver's defaults, and what is scored is solved.
        """
        if fixed := sorted(options.keys() & {"scale", "kernel", "align", "boundary", "data_range"}):
            raise ValueError(f"the protocol sets the solver's {' and '.join(fixed)}")
        stated: dict[str, Any] = {
            "align": self.align,
            "boundary": self.boundary,
            "data_range": 1.0,
            "prior": "gsm" if issubclass(kind, NBSRSolver) else "foe",
            "color": "all" if self.color == "rgb" else "luma",
            "noise_model": "photon" if self.photons and not self.jpeg else "white",
        }
        if self.tells_noise:
            stated |= self.known_noise
        if not issubclass(kind, NBSRSolver) or self.jpeg:
            stated["jpeg"] = self.jpeg or "off"
        return kind(self.scale, self.kernel, **(stated | options))

    @property
    def known_noise(self) -> dict[str, Any]:
        """The solver's arguments that state the noise."""
        if self.photons:
            return {"noise_model": {"std": self.noise / 255, "gain": 1 / self.photons}}
        return {"noise_std": self.noise / 255}

    def solver(self, **options: Any) -> EBSRSolver:
        """The solver for this degradation. By default it is told the JPEG quality, and estimates the noise."""
        return self.build(EBSRSolver, **options)

    def check(self, solver: BaseSolver) -> None:
        """Refuse a solver that inverts another degradation. One that estimates its kernel fits any kernel."""
        if self.has_operator:
            raise ValueError(f"each case of {self.name!r} has its own operator: name a prior, or use a Builtin")
        kernel = solver.settings()["kernel"] or "bicubic"
        estimates = blind_search(kernel) is not None
        if self.has_no_kernel:
            same_kernel = True
        elif estimates or self.blind or not isinstance(self.scale, int):
            same_kernel = solver.align == self.align and (estimates or kernel == self.kernel)
        else:
            ours, theirs = (place_kernel(each.kernel, self.scale, each.align) for each in (self, solver))
            same_kernel = ours.margins == theirs.margins and np.allclose(ours.weights, theirs.weights, atol=1e-7)
        matches = {
            "scale, kernel or align": same_kernel and ratios(solver.scale) == ratios(self.scale),
            "size": solver.settings().get("size") is None,
            "boundary": solver.boundary in (self.boundary, "open" * estimates) or self.has_no_kernel,
            "data_range": solver.data_range == 1,
        }
        if wrong := [name for name, match in matches.items() if not match]:
            scale = scale_text(self.scale)
            raise ValueError(
                f"the solver's {' and '.join(wrong)} differs from the {self.name!r} protocol at ×{scale}: "
                "build it with protocol.solver(...), or pass solver.forward to score the mismatch on purpose"
            )

    def describe(self) -> dict[str, Any]:
        """Every setting as a plain value."""
        kernel = self.kernel.detach().cpu() if isinstance(self.kernel, Tensor) else self.kernel
        plain = {"scale": np.asarray(self.scale).tolist(), "kernel": np.asarray(kernel).tolist()}
        return {**vars(self), **plain, "operator": None if self.operator is None else "custom"}


def _restoration(name: str, scale: int, kernel: str = "none", **changes: Any) -> Protocol:
    """Papers on restoration neither round nor clip the input, tell methods the noise, and score all of RGB."""
    return Protocol(name, scale, kernel, round_input=False, color="rgb", tells_noise=True, **changes)


def _usrnet(scale: int) -> Protocol:
    """As in USRNet's script, which blurs in 8 bits."""
    blur = Protocol("usrnet", scale, "gaussian:1.6:25", "corner", "circular", multiple=8)
    return replace(blur, truncate=True, round_input=False, color="rgb", border=scale**2)


def _from_preset(name: str, scale: int) -> Protocol:
    """Papers on real noise score whole images in RGB, and those on real enlargement score luma."""
    return Protocol(name, scale, "auto", color="luma" if scale > 1 else "rgb", border=scale if scale > 1 else 0)


PROTOCOLS: dict[str, Callable[[int], Protocol]] = {
    "bicubic": lambda s: Protocol("bicubic", s, "bicubic", border=s),
    "bd": lambda s: Protocol("bd", s, "gaussian:1.6:7", boundary="replicate", border=s),
    "usrnet": _usrnet,
    "paper": lambda s: Protocol("paper", s, "gaussian:2.0:7", "corner", "circular", resize=True, round_input=False),
    "gaussian8": lambda s: Protocol("gaussian8", s, "auto", border=s, grey_as_rgb=True),
    "anisotropic": lambda s: Protocol("anisotropic", s, "auto", border=s),
    "levin": lambda s: Protocol("levin", s, "auto:motion", boundary="open", border=15, shift=10),
    "burst": lambda s: Protocol("burst", s, f"gaussian:{0.4 * s:g}", border=s, noise=2.0, frames=8 if s < 4 else 16),
    "upscale": partial(_restoration, "upscale", kernel="bicubic", noise=12.75),
    "deblur": partial(_restoration, "deblur", kernel="gaussian:3:25", align="corner", boundary="circular", noise=12.75),
    "denoise": partial(_restoration, "denoise", noise=25.0),
    "inpaint": partial(_restoration, "inpaint", missing=0.7),
    "box": partial(_restoration, "box", missing=0.25),
    "mosaic": partial(_restoration, "mosaic", multiple=2, border=10, grey_as_rgb=True),
    "fourier": partial(_restoration, "fourier", missing=0.75),
    # As RealSR's script scores enlargement.
    "real": lambda s: Protocol("real", s, "auto", color="rounded-luma" if s > 1 else "rgb"),
    **{name: partial(_from_preset, name) for name in PRESETS},
}
#: The scales of the protocols that are not defined at every one.
ONLY_AT: dict[str, list[Scale]] = {name: [1] for name in ("levin", "deblur", "denoise", *OPERATORS)}
ONLY_AT["gaussian8"] = [*GAUSSIAN8_RANGES]
