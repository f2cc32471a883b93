"""Time, PSNR and peak memory of each backend, of deepinv's total variation, and of two networks' shapes.

The sections "headline" and "scaling" use the paper protocol with the noise estimated. In the first the methods take
turns, and in the second each runs in a process of its own. Needs Linux or macOS, and for "bursts" and "stacks" Linux.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import benchmark_bursts
import benchmark_costs
import benchmark_stacks
import benchmark_turns
import numpy as np
import torch
from common import PRIORS, markdown
from peers import PEERS
from torch import Tensor

from torch_ebsr.backends import solve
from torch_ebsr.evaluation import Protocol, psnr
from torch_ebsr.files import read_picture
from torch_ebsr.observations import Observation
from torch_ebsr.operators.boundary import extend
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.penalty import Penalty
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.priors.base import dct_filters
from torch_ebsr.simulation.kernels import motion_kernel

# One fused CG step at ×3 with a 7×7 separable kernel, per output pixel: passes over a float32 plane, and operations.
STEP_BYTES, STEP_OPERATIONS = 26 * 4, 75


class Case(NamedTuple):
    """``method`` is a name in `PEERS` or a prior's name."""

    method: str = "foe"
    backend: str = "fused"
    size: tuple[int, int] = (510, 510)
    batch: int = 1
    scale: int = 3
    motion: bool = False
    options: tuple[tuple[str, int], ...] = ()


class Measured(NamedTuple):
    seconds: float
    psnr: float
    mebibytes: float


PEER, VDSR, IMDN = (Case(name, "") for name in PEERS)
HEADLINE = [
    PEER,
    VDSR,
    IMDN,
    *(Case(prior, backend) for prior in PRIORS for backend in ("fused", "torch")),
]
SCALING = [
    Case(size=(255, 255)),
    Case(size=(1614, 1614)),
    Case(size=(1614, 1614), options=(("tile", 0),)),
    Case("adaptive", size=(1614, 1614)),
    Case("adaptive2", size=(1614, 1614)),
    Case(size=(6000, 6000), scale=4),
    Case(size=(201, 201), batch=64),
    Case(size=(512, 512), scale=2),
    *(case._replace(size=(512, 512), scale=4) for case in (*map(Case, PRIORS), IMDN)),
    Case(motion=True),
    *(Case(options=(("cg_steps", steps),)) for steps in (5, 20, 80)),
]


def _timed(function: Callable[[], Any], repeats: int = 7, patience: float = 6.0) -> float:
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return median(times)


def _peak_mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _method(case: Case, protocol: Protocol) -> Callable[[Tensor], Tensor]:
    if case.method in PEERS:
        return PEERS[case.method](protocol)
    return protocol.solver(prior=case.method, backend=case.backend, **dict(case.options))


def _protocol(case: Case) -> Protocol:
    return Protocol.named("paper", case.scale, kernel=motion_kernel(np.random.default_rng(1)) if case.motion else None)


def _problem(case: Case, image: Path) -> tuple[Tensor, Tensor]:
    """The image, cut or mirrored to the case's size, and its reduction."""
    protocol = _protocol(case)
    sharp = protocol.crop(read_picture(image).pixels[None].float().mean(1, keepdim=True) / 255)
    missing = [(0, max(want - have, 0)) for want, have in zip(case.size, sharp.shape[2:], strict=True)]
    sharp = extend(sharp, missing[0], missing[1], "symmetric")[..., : case.size[0], : case.size[1]]
    sharp = sharp.expand(case.batch, -1, -1, -1)
    return sharp, protocol.solver().degrade(sharp)


@torch.no_grad()
def _measure(case: Case, sharp: Tensor, small: Tensor) -> Measured:
    method, results = _method(case, _protocol(case)), [sharp]
    method(small[:1, :, :16, :16])
    before = _peak_mebibytes()

    def run() -> None:
        results.clear()
        results.append(method(small))

    seconds = _timed(run)
    added = _peak_mebibytes() - before
    return Measured(seconds, float(psnr(results[0], sharp, levels=255).mean()), added)


def _cg_step() -> str:
    """One fused step against a plain copy of as much data, and against a large matrix product."""
    side, steps = 170, 100
    observed, variances = torch.randn(1, 1, side, side), 50 + 100 * torch.rand(1, 8, 3 * side, 3 * side)
    operator = Reduction(_protocol(Case()).solver().taps, "circular", observed)
    system = (
        Observation(observed, operator, 100 + 0 * observed, torch.tensor(0.1)),
        Penalty(dct_filters(), variances, "circular"),
    )
    many, one = (_timed(partial(solve, *system, Stopping(count, 0))) for count in (steps + 1, 1))
    step, pixels = (many - one) / steps, (3 * side) ** 2
    source, target = torch.ones(2, 9 * pixels)
    bandwidth = 2 * source.nbytes / _timed(lambda: target.copy_(source), 200)
    matrix = torch.randn(1536, 1536)
    peak = 2 * len(matrix) ** 3 / _timed(lambda: matrix @ matrix)
    moved, done = STEP_BYTES * pixels / step, STEP_OPERATIONS * pixels / step
    return (
        f"One fused CG step at 510×510 takes {1e3 * step:.2f} ms. It moves {moved / 1e9:.0f} GB/s, "
        f"{moved / bandwidth:.0%} of the {bandwidth / 1e9:.0f} GB/s of a plain copy with the same working set, "
        f"and reaches {done / peak:.0%} of the {peak / 1e9:.0f} GFLOP/s of a matrix product."
    )


def _first_call() -> str:
    script = (
        "import time, torch; times = [time.perf_counter()]\n"
        "import torch_ebsr; times.append(time.perf_counter())\n"
        "for _ in range(2): torch_ebsr.EBSRSolver(3)(torch.rand(1, 85, 85)); times.append(time.perf_counter())\n"
        "print(times[1] - times[0], 2 * times[2] - times[1] - times[3])"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        runs = [subprocess.check_output([sys.executable, "-c", script], env=environment).split() for _ in range(2)]
    return (
        f"`import torch_ebsr` adds {float(runs[1][0]):.2f} s to `import torch`. The first call in a process costs "
        f"{float(runs[1][1]):.2f} s extra with a warm cache, and {float(runs[0][1]):.0f} s with a cold one."
    )


def _row(case: Case, result: Measured) -> list[object]:
    settings = [case.method, case.backend, "motion" * case.motion, *(f"{name}={value}" for name, value in case.options)]
    shape = f"{case.batch} × " * (case.batch > 1) + f"{case.size[1]}×{case.size[0]}"
    per_pixel = 1e6 * result.seconds / (case.batch * case.size[0] * case.size[1])
    quality = "" if case.method in ("vdsr", "imdn") else f"{result.psnr:.3f}"
    label = ", ".join(filter(None, settings))
    return [label, shape, case.scale, f"{result.seconds:.3f}", per_pixel, quality, round(result.mebibytes)]


def _plot(results: dict[Case, Measured], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure((7, 3.4), layout="constrained")
    axes = figure.subplots()
    for prior, method in reversed(PRIORS.items()):
        label = method.upper()
        fused, plain = results[Case(prior)], results[Case(prior, "torch")]
        colour = axes.plot(fused.seconds, fused.psnr, "o", label=label)[0].get_color()
        axes.plot(plain.seconds, plain.psnr, "o", color=colour, fillstyle="none", label=f"{label}, torch backend")
    axes.plot(results[PEER].seconds, results[PEER].psnr, "s", label="total variation (deepinv)")
    axes.axvline(results[VDSR].seconds, color="grey", linestyle=":", label="VDSR-shaped network, time only")
    axes.axvline(results[IMDN].seconds, color="grey", linestyle="--", label="IMDN-shaped network, time only")
    axes.set(
        xscale="log", xlabel=f"seconds for 510×510 at ×3, {torch.get_num_threads()} CPU threads", ylabel="PSNR (dB)"
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=100)


def _table(cases: list[Case], image: Path) -> tuple[dict[Case, Measured], str]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "torch_ebsr"])
    results = {}
    for case in cases:
        with context.Pool(1) as pool:
            results[case] = pool.apply(_measure, (case, *_problem(case, image)))
    header = ["Method", "Output", "Scale", "Seconds", "µs per pixel", "PSNR", "Added MiB"]
    return results, markdown(header, [_row(*item) for item in results.items()])


@torch.no_grad()
def _headline(image: Path, output: Path) -> str:
    sharp, small = _problem(Case(), image)
    calls = [partial(_method(case, _protocol(case)), small) for case in HEADLINE]
    scores = [float(psnr(call(), sharp, levels=255).mean()) for call in calls]
    timed = zip(HEADLINE, benchmark_costs.in_turns(calls, 3), scores, strict=True)
    results = {case: Measured(seconds, score, 0) for case, seconds, score in timed}
    _plot(results, output / "speed.png")
    rows = [
        [
            ", ".join(filter(None, case[:2])),
            result.seconds,
            "" if case in (VDSR, IMDN) else result.psnr,
            *(f"{results[peer].seconds / result.seconds:.1f}" for peer in (PEER, VDSR, IMDN)),
        ]
        for case, result in results.items()
    ]
    return markdown(["×3 to 510×510", "Seconds", "PSNR", "Times as fast as the peer", "As VDSR", "As IMDN"], rows)


def main() -> None:
    sections: dict[str, Callable[[], str]] = {
        "headline": lambda: _headline(args.image, args.output),
        "scaling": lambda: "\n\n".join([_table(SCALING, args.image)[1], _cg_step(), _first_call()]),
        "jpeg": lambda: benchmark_costs.jpeg(args.image),
        "blind": lambda: benchmark_costs.blind(args.image),
        "launches": lambda: benchmark_costs.launches(args.image),
        "bursts": lambda: f"{benchmark_bursts.times('adaptive', 510)}\n\n{benchmark_bursts.memory('adaptive', 2000)}",
        "stacks": lambda: benchmark_stacks.stacks(),
        "busy": lambda: benchmark_turns.busy(args.image),
        "photo": lambda: benchmark_turns.photo(args.image),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)} (default: all)")
    bundled = files("torch_ebsr") / "data" / "astronaut.png"
    parser.add_argument("--image", type=Path, default=str(bundled), help="an 8-bit image (default: the bundled one)")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for the tables and the plot")
    parser.add_argument("--quick", action="store_true", help='only the section "headline"')
    parser.add_argument(
        "--against",
        type=Path,
        metavar="CHECKOUT",
        help="time another version of the package, and then only the sections named",
    )
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    names = ["headline"] if args.quick else args.sections or ([] if args.against else sections)
    chosen = {name: sections[name] for name in names}
    if args.against:
        chosen["against"] = lambda: benchmark_turns.against(args.image, args.against)
    args.output.mkdir(parents=True, exist_ok=True)
    with (args.output / "benchmark.md").open("w", encoding="utf-8") as report:
        for name, section in chosen.items():
            text = f"## {name}\n\n{section()}\n"
            for target in (report, sys.stdout):
                print(text, file=target, flush=True)


if __name__ == "__main__":
    main()
