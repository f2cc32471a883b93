"""What JPEG and an unknown kernel add to a solve, what a GPU is asked for, and the speed against another checkout."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from subprocess import PIPE
from typing import Any

import numpy as np
import torch
from common import PRIORS, markdown
from torch import Tensor

import torch_ebsr
from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import Protocol
from torch_ebsr.files import Picture, read_picture
from torch_ebsr.operators.resize import resize
from torch_ebsr.training.degradations import motion_kernel
from torch_ebsr.utils.launches import LaunchCounter

SIDE = 510
# Runs in a process of its own, and uses nothing that the first release lacks.
_WORKER = """
import sys, torch
from torch_ebsr.evaluation import Protocol
small = torch.load("small.pt")
solvers = [Protocol.named("paper", 3).solver(prior=prior) for prior in ("foe", "adaptive")]
for line in sys.stdin:
    [*solvers, solvers[0].posterior_std][int(line)](small)
    print(flush=True)
"""


def _in_turns(calls: Sequence[Callable[[], Any]], rounds: int = 7) -> list[float]:
    """The median seconds of each call. They take turns, so that a change in the machine's load meets all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, taken in zip(calls, times, strict=True):
            time.sleep(0.02)  # Lets the last call's threads stop spinning.
            started = time.perf_counter()
            call()
            taken.append(time.perf_counter() - started)
    return [median(taken[1:]) for taken in times]


def _sharp(image: Path, side: int, channels: int) -> Tensor:
    pixels = read_picture(image).pixels[None] / 255
    return resize(pixels if channels == pixels.shape[1] else pixels.mean(1, keepdim=True), (side, side)).clamp(0, 1)


def _colour(image: Path) -> Tensor:
    """A colour picture. A grey one is tinted with shifted copies of itself."""
    sharp = _sharp(image, SIDE, 3)
    return (
        sharp if sharp.shape[1] == 3 else torch.cat([sharp.lerp(sharp.roll(step, -1), 0.2) for step in (-9, 0, 9)], 1)
    )


def priors(image: Path) -> str:
    """The two priors with a network, on bicubic reductions."""
    rows = []
    for scale in (2, 3, 4):
        side = scale * round(SIDE / scale)
        small = Protocol.named("bicubic", scale).degrade(_sharp(image, side, 1))
        first, second = _in_turns([partial(EBSRSolver(scale, prior=name), small) for name in ("adaptive", "adaptive2")])
        rows.append([f"×{scale} to {side}×{side}", first, second, second / first])
    return markdown(["Seconds", "adaptive", "adaptive2", "Ratio"], rows)


def jpeg(image: Path) -> str:
    """A colour picture of quality 75, with the file's tables and with "auto", against the same as a PNG."""
    rows = []
    for scale in (1, 2, 3):
        picture = Picture((255 * EBSRSolver(scale).degrade(_colour(image))[0]).round().clamp(0, 255).byte())
        with tempfile.TemporaryDirectory() as folder:
            picture.to_pil().save(Path(folder, "small.jpg"), quality=75)
            stored = read_picture(Path(folder, "small.jpg"))
        for prior in PRIORS:
            solver = EBSRSolver(scale, prior=prior)
            inputs = [(picture.pixels, None), (stored.pixels, stored.compression), (stored.pixels, "auto")]
            png, *others = _in_turns([partial(solver, pixels, jpeg=setting) for pixels, setting in inputs], 5)
            rows.append([f"{prior}, ×{scale}", png, *(seconds / png for seconds in others)])
    return markdown([f"RGB to {SIDE}×{SIDE}", "PNG, seconds", "JPEG, times that", 'With "auto"'], rows)


def blind(image: Path) -> str:
    """Shake is timed on 255×255 pixels, the size of Levin's images."""
    shake, rows = motion_kernel(np.random.default_rng(1)), []
    for name, scale, side, kernel in (("auto", 3, SIDE, "gaussian:1.8"), ("auto:motion", 1, 255, shake)):
        known = EBSRSolver(scale, kernel, prior="adaptive", boundary="symmetric" if name == "auto" else "open")
        small = (255 * known.degrade(_sharp(image, side, 1))).round() / 255
        plain, estimated = _in_turns([partial(known, small), partial(known, small, name)], 3)
        rows.append([f'"{name}", ×{scale} to {side}×{side}', plain, estimated, estimated / plain])
    return markdown(["With adaptive", "Known kernel, seconds", "Estimated", "Ratio"], rows)


def launches(_: Path) -> str:
    """Launches are counted on tensors without values, where no solve stops early, and read-backs on CPU tensors."""
    rows = []
    for prior in PRIORS:
        for fixed in (False, True):
            solver, counters = EBSRSolver(3, prior=prior, backend="accelerator", fixed_steps=fixed), []
            for small in (torch.rand(1, 3, 20, 20), torch.empty(1, 3, SIDE // 3, SIDE // 3, device="meta")):
                solver.to(small.device)(small)
                with LaunchCounter() as counter:
                    solver(small)
                counters.append(counter)
            rows.append([prior + ", fixed_steps" * fixed, counters[1].launches, counters[0].read_backs])
    return markdown([f"RGB ×3 to {SIDE}×{SIDE}", "Launches", "Read-backs"], rows)


def _ask(worker: "subprocess.Popen[str]", case: int) -> None:
    assert worker.stdin and worker.stdout
    print(case, file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        raise RuntimeError("the process that was being timed has ended")


def against(image: Path, checkout: Path) -> str:
    """Under the paper's protocol, in two processes that take turns call by call."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        torch.save(Protocol.named("paper", 3).degrade(_sharp(image, SIDE, 1)), Path(scratch, "small.pt"))
        start = partial(
            subprocess.Popen, [sys.executable, "-c", _WORKER], stdin=PIPE, stdout=PIPE, cwd=scratch, text=True
        )
        workers = [
            stack.enter_context(start(env={**os.environ, "PYTHONPATH": str(folder)}))
            for folder in (checkout.resolve(), Path(torch_ebsr.__file__).parent.parent)
        ]
        rows = []
        for case, (name, rounds) in enumerate((("foe", 31), ("adaptive", 9), ("posterior_std, foe", 3))):
            theirs, ours = _in_turns([partial(_ask, worker, case) for worker in workers], rounds)
            rows.append([name, f"{theirs:.3f}", f"{ours:.3f}", theirs / ours])
    return markdown([f"×3 to {SIDE}×{SIDE}", "The other checkout, seconds", "This one", "Times as fast"], rows)
