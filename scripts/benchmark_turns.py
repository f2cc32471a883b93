"""Timings that are taken in turns: against other methods, another checkout, and other processes. And a large JPEG."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from subprocess import PIPE
from typing import Any
from unittest import mock

import numpy as np
import torch
from benchmark_costs import CLOCK, in_turns, sharp_image
from benchmark_stacks import other_work
from common import markdown
from peers import Imdn

import torch_ebsr
from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import Protocol
from torch_ebsr.files import Picture, read_picture
from torch_ebsr.operators.boundary import extend
from torch_ebsr.simulation.kernels import motion_kernel

SIDE = 512
# Runs in a process of its own, and uses nothing that a release lacks.
_WORKER = f"""
import json, sys, time, torch
from torch_ebsr import EBSRSolver
for line in sys.stdin:
    solver, small = EBSRSolver(**json.loads(line)), torch.load("small.pt")
    started = time.{CLOCK.__name__}()
    solver(small)
    print(time.{CLOCK.__name__}() - started, flush=True)
"""


def _cases() -> dict[str, dict[str, Any]]:
    rows, columns = np.ogrid[-12:13, -12:13]
    slanted = np.exp(-((rows + columns) ** 2) / 36 - (rows - columns) ** 2 / 9).tolist()
    best = {"scale": 4, "prior": "adaptive2"}
    usrnet = {**best, "align": "corner", "boundary": "circular"}
    return {
        "foe": {"scale": 4},
        "adaptive": {"scale": 4, "prior": "adaptive"},
        "adaptive2": best,
        'adaptive2, color="all"': {**best, "color": "all"},
        "adaptive2, torch backend": {**best, "backend": "torch"},
        "adaptive2, Gaussian of 3.2": {**best, "kernel": "gaussian:3.2:21"},
        "adaptive2, slanted Gaussian": {**usrnet, "kernel": slanted},
        "adaptive2, shake, ×2": {**usrnet, "scale": 2, "kernel": motion_kernel(np.random.default_rng(1)).tolist()},
    }


def _ask(worker: "subprocess.Popen[str]", options: dict[str, Any]) -> float:
    assert worker.stdin and worker.stdout
    time.sleep(0.02)  # Lets the last call's threads stop spinning.
    print(json.dumps(options), file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise RuntimeError("the process that was being timed has ended")
    return float(answer)


@torch.no_grad()
def against(image: Path, checkout: Path, rounds: int = 9) -> str:
    """Two processes take turns call by call, and with IMDN's shape. The last column is the RMS from finished solves."""
    sharp, rows = sharp_image(image, SIDE, 3), []
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        start = partial(
            subprocess.Popen, [sys.executable, "-c", _WORKER], stdin=PIPE, stdout=PIPE, cwd=scratch, text=True
        )
        workers = [
            stack.enter_context(start(env={**os.environ, "PYTHONPATH": str(folder)}))
            for folder in (checkout.resolve(), Path(torch_ebsr.__file__).parent.parent)
        ]
        for name, options in _cases().items():
            solver, imdn = EBSRSolver(**options), Imdn(Protocol.named("bicubic", options["scale"]))
            small = (255 * solver.degrade(sharp)).round().clamp(0, 255) / 255
            torch.save(small, Path(scratch, "small.pt"))
            times = []
            for _ in range(rounds + 1):
                both, started = [_ask(worker, options) for worker in workers], CLOCK()
                imdn(small)
                times.append([*both, CLOCK() - started])
            theirs, ours, network = map(median, zip(*times[1:], strict=True))
            gap: float | str = ""
            if "kernel" in options:
                finished = EBSRSolver(**options, cg_steps=200)(small)
                gap = float(255 * (solver(small) - finished).square().mean().sqrt())
            rows.append([name, theirs, ours, theirs / ours, ours / network, gap])
    header = ["The other checkout, seconds", "This one", "Times as fast", "Times IMDN's time", "Levels short"]
    return markdown([f"RGB ×4 to {SIDE}×{SIDE}", *header], rows)


def _with_threads(count: int, solver: EBSRSolver, small: torch.Tensor, looks: bool = True) -> None:
    torch.set_num_threads(count)
    with ExitStack() as stack:
        if not looks:
            stack.enter_context(mock.patch("torch_ebsr.utils.crowding.free_cores", lambda wanted: wanted))
        solver(small)


def busy(image: Path) -> str:
    """Two threads against one beside three busy processes, and without them against threads that never yield."""
    small, before, rows = EBSRSolver(4).degrade(sharp_image(image, 384, 1)), torch.get_num_threads(), []
    for prior, backend in (("foe", "fused"), ("adaptive2", "fused"), ("foe", "torch")):
        call = partial(_with_threads, solver=EBSRSolver(4, prior=prior, backend=backend), small=small)
        yielding, spinning = in_turns([partial(call, 2), partial(call, 2, looks=False)], 7, time.perf_counter)
        with other_work(3):
            two, one = in_turns([partial(call, 2), partial(call, 1)], 3, time.perf_counter)
        rows.append([f"{prior}, {backend}", one, two, two / one, yielding / spinning])
    torch.set_num_threads(before)
    return markdown(["×4 to 384×384", "Busy: one thread, seconds", "Two", "Ratio", "Idle: cost of yielding"], rows)


def photo(image: Path, size: tuple[int, int] = (3000, 4000)) -> str:
    """The whole command, with its progress bar, on the image mirrored to 12 megapixels and saved at quality 90."""
    pixels = read_picture(image).pixels.expand(3, -1, -1)
    rows, columns = ((0, max(want - have, 0)) for want, have in zip(size, pixels.shape[1:], strict=True))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "photo.jpg"), Path(folder, "large.jpg")
        Picture(extend(pixels, rows, columns, "symmetric")[:, : size[0], : size[1]]).to_pil().save(source, quality=90)
        command = [sys.executable, "-m", "torch_ebsr", "upscale", str(source), "-o", str(target), "--scale", "2"]
        started = time.perf_counter()
        process = subprocess.Popen([*command, "--photo"], stdout=sys.stderr)
        usage: resource.struct_rusage
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError("the command that was being timed has failed")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    row = [f"{size[1]}×{size[0]} JPEG", round(seconds), round(usage.ru_utime + usage.ru_stime), peak]
    return markdown(["--photo at ×2", "Seconds", "Processor seconds", "Peak GiB"], [row])
