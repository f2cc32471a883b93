"""The cases in which a device's results are compared with the CPU's."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..degradation.noise import Noise
from ..operators.linear import fourier_sampling
from ..operators.resize import resize
from ..solvers.multiframe import MultiFrameSolver
from ..solvers.single import EBSRSolver
from .metrics import psnr

# Results that agree to this PSNR differ by less than half a level, as a root mean square.
LEAST_AGREEMENT = 54.0
SCALE = 3

Run = Callable[[], Tensor]


def replay(solver: Any, small: Tensor) -> Run:
    """Capture a call on another image as one CUDA graph, and replay it on this one."""
    with torch.cuda.device(small.device):
        given, stream, graph = small.flip(-1), torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            solver(given)  # This puts the constants on the device.
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            result = solver(given)

    def replayed(_: Any) -> Tensor:
        given.copy_(small)
        graph.replay()
        return result

    # The graph reads the memory of the input and of the solver's constants, so both must live as long as it does.
    return partial(replayed, solver)


def _burst(solver: Any, small: Tensor) -> Run:
    frames = torch.stack([small.roll(shift, -1) for shift in (-1, 0, 2)])
    return partial(solver, frames)


def _masked(solver: Any, small: Tensor) -> Run:
    mask = torch.arange(small[0].numel(), device=small.device).view_as(small[0]) % 7 > 0
    return partial(solver, small, mask=mask)


def _reused(solver: Any, small: Tensor) -> Run:
    """A degradation that was found on the CPU."""
    return partial(solver, small, degradation=EBSRSolver(SCALE, "auto").inspect(small.cpu()))


def _noisy(solver: Any, small: Tensor) -> Run:
    noise = torch.randn(small.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(small)
    return partial(solver, small + 0.05 * noise * small.clamp_min(0.01).sqrt())


def _gradient(solver: Any, small: Tensor) -> Run:
    """Of a weighted sum of the result, in the range of an image."""
    given = small.clone().requires_grad_()
    return lambda: torch.autograd.grad((result := solver(given)), given, result.detach())[0] / SCALE**2


def _measured(solver: Any, small: Tensor) -> Run:
    """Every third line of the spectrum, and the lowest ones."""
    lines = torch.arange(small.shape[2], device=small.device)
    operator = fourier_sampling((lines % 3 == 0) | (lines.minimum(len(lines) - lines) < 8), small.shape)
    solver = EBSRSolver(operator=operator, prior=solver.prior, backend=solver.backend, noise_std=0.01)
    return partial(solver, operator(small[None]))


def _enlarge(small: Tensor) -> Tensor:
    """A guide without weights: interpolation, corrected until it explains its input."""
    size = (small.shape[2], small.shape[3])
    large = F.interpolate(small, scale_factor=SCALE, mode="bicubic")
    for _ in range(8):
        large = large + F.interpolate(small - resize(large, size), scale_factor=SCALE, mode="bicubic")
    return large


class DeviceCase(NamedTuple):
    """``prepare`` takes the solver that ``kind`` makes of the ``options``, and the input."""

    name: str
    options: dict[str, Any]
    prepare: Callable[[Any, Tensor], Run] = partial
    kind: Callable[..., Any] = EBSRSolver


CASES = [
    DeviceCase("foe", {}),
    DeviceCase("adaptive", {"prior": "adaptive"}),
    DeviceCase("adaptive2", {"prior": "adaptive2"}),
    DeviceCase("adaptive3", {"prior": "adaptive3"}),
    DeviceCase("fixed steps", {"fixed_steps": True}),
    DeviceCase("CUDA graph", {"prior": "adaptive3", "fixed_steps": True}, replay),
    DeviceCase("line kernel, colour", {"kernel": torch.eye(15).tolist(), "color": "all", "noise_std": 0.1}),
    DeviceCase("JPEG", {"jpeg": 75}),
    DeviceCase("error bars", {}, lambda solver, small: partial(solver.posterior_std, small, 2)),
    DeviceCase("burst", {"noise_std": 0.01}, _burst, MultiFrameSolver),
    DeviceCase("burst of JPEGs", {"jpeg": 90}, _burst, MultiFrameSolver),
    DeviceCase("mask", {}, _masked),
    DeviceCase("mosaic", {"mosaic": "RGGB", "noise_std": 0.01}, lambda solver, small: partial(solver, small[1:2])),
    DeviceCase("operator", {}, _measured),
    DeviceCase("gradient", {"differentiable": True, "noise_std": 0.02}, _gradient),
    DeviceCase("degradation from the CPU", {}, _reused),
    DeviceCase("photograph", {}, _noisy, EBSRSolver.for_photos),
    DeviceCase("unknown kind of noise", {"noise_model": "auto"}, _noisy),
    DeviceCase("photon noise, bounds", {"noise_model": Noise(std=0.01, gain=0.0025), "bounds": (0, 1)}, _noisy),
    DeviceCase("guide", {"guide": _enlarge, "color": "all"}, _noisy),
]


def _timed(run: Run) -> tuple[Tensor, float]:
    """The second call's result and seconds. Copying the result to the host waits for the device."""
    run().cpu()
    started = time.perf_counter()
    result = run().cpu()
    return result, time.perf_counter() - started


def compare(case: DeviceCase, small: Tensor, device: torch.device) -> tuple[bool, str]:
    """Whether the device agrees, and the cells of a table: the outcome, the PSNR, and each side's seconds."""
    prepare = partial if case.prepare is replay else case.prepare
    expected, cpu_seconds = _timed(prepare(case.kind(SCALE, **case.options), small))
    try:
        solver = case.kind(SCALE, backend="accelerator", **case.options).to(device)
        result, seconds = _timed(case.prepare(solver, small.to(device)))
        agreement = float(psnr(result, expected))
    except (RuntimeError, TypeError, ValueError) as error:
        return False, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]} | | |"
    agrees = agreement >= LEAST_AGREEMENT
    return agrees, f"{'ok' if agrees else 'DIFFERS'} | {agreement:.1f} | {cpu_seconds:.3f} | {seconds:.3f}"
