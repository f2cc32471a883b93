"""Compare a GPU's results and times with the CPU's, and print a report to paste into a bug report.

The exit status is 1 if any case fails. Without a GPU, '--device cpu' runs the GPU's code path on the CPU.
"""

import argparse
import platform
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..evaluation import psnr
from ..files import read_picture
from ..operators.resize import resize
from ..solvers.multiframe import MultiFrameSolver
from ..solvers.single import EBSRSolver
from ..utils import checks, distributed

# Results that agree to this PSNR differ by less than half a level, as a root mean square.
LEAST_AGREEMENT = 54.0
SCALE = 3


def _call(solver: Any, small: Tensor) -> Callable[[], Tensor]:
    return lambda: solver(small)


def _replay(solver: Any, small: Tensor) -> Callable[[], Tensor]:
    """Capture a call as one CUDA graph, after the warm-up that puts its constants on the device."""
    with torch.cuda.device(small.device):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            solver(small)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            result = solver(small)

    def replay() -> Tensor:
        graph.replay()
        return result

    return replay


def _error_bars(solver: Any, small: Tensor) -> Callable[[], Tensor]:
    return lambda: solver.posterior_std(small, 2)


def _burst(solver: Any, small: Tensor) -> Callable[[], Tensor]:
    frames = torch.stack([small.roll(shift, -1) for shift in (-1, 0, 2)])
    return lambda: solver(frames)


class _Case(NamedTuple):
    name: str
    options: dict[str, Any]
    prepare: Callable[[Any, Tensor], Callable[[], Tensor]] = _call
    kind: Callable[..., Any] = EBSRSolver


CASES = [
    _Case("foe", {}),
    _Case("adaptive", {"prior": "adaptive"}),
    _Case("adaptive2", {"prior": "adaptive2"}),
    _Case("fixed steps", {"fixed_steps": True}),
    _Case("CUDA graph", {"prior": "adaptive", "fixed_steps": True}, _replay),
    _Case("line kernel, colour", {"kernel": torch.eye(15).tolist(), "color": "all", "noise_std": 0.02}),
    _Case("JPEG", {"jpeg": 75}),
    _Case("error bars", {}, _error_bars),
    _Case("burst", {"noise_std": 0.01}, _burst, MultiFrameSolver),
]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="cuda, cuda:N, mps or cpu (default: the GPU that is found)")
    parser.add_argument("--side", type=int, default=510, metavar="PIXELS", help="of the results (default: 510)")


def _device(name: str) -> torch.device:
    if name == "mps" or (name == "auto" and torch.backends.mps.is_available()):
        if not torch.backends.mps.is_available():
            raise ValueError("device 'mps' was asked for, but torch finds none")
        return torch.device("mps")
    device = distributed.choose_device(name)
    if name == "auto" and device.type == "cpu":
        raise ValueError(f"torch {torch.__version__} finds no GPU. '--device cpu' runs the GPU's code path on the CPU")
    return device


def _timed(call: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """The second call's result and seconds. Copying the result to the host waits for the device."""
    call().cpu()
    started = time.perf_counter()
    result = call().cpu()
    return result, time.perf_counter() - started


def _compare(case: _Case, small: Tensor, device: torch.device) -> tuple[bool, str]:
    prepare = _call if case.prepare is _replay else case.prepare
    expected, cpu_seconds = _timed(prepare(case.kind(SCALE, **case.options), small))
    try:
        solver = case.kind(SCALE, backend="accelerator", **case.options).to(device)
        result, seconds = _timed(case.prepare(solver, small.to(device)))
        agreement = float(psnr(result, expected))
    except (RuntimeError, TypeError, ValueError) as error:
        return False, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]} | | |"
    agrees = agreement >= LEAST_AGREEMENT
    return agrees, f"{'ok' if agrees else 'DIFFERS'} | {agreement:.1f} | {cpu_seconds:.3f} | {seconds:.3f}"


def run(args: argparse.Namespace) -> int:
    device, side = _device(args.device), checks.whole_number("--side", args.side, 48, 4096) // SCALE
    photograph = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels / 255
    small = resize(photograph, (side, side))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"torch-ebsr {__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    print(
        f"Python {platform.python_version()}, {platform.platform()}, {torch.get_num_threads()} threads, device: {name}"
    )
    print(f"Results of {SCALE * side}x{SCALE * side} pixels at x{SCALE}. Agreement with the CPU is PSNR in dB.\n")
    print("| Case | Outcome | Agreement | CPU seconds | Device seconds |\n|---|---|---|---|---|")
    passed = True
    for case in CASES:
        if case.prepare is _replay and device.type != "cuda":
            print(f"| {case.name} | skipped: needs CUDA | | | |")
            continue
        agrees, cells = _compare(case, small, device)
        passed &= agrees
        print(f"| {case.name} | {cells} |", flush=True)
    return int(not passed)
