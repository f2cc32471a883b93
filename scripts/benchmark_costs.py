"""What JPEG and an unknown kernel add to a solve, and what a GPU is asked for."""

import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from common import PRIORS, markdown
from torch import Tensor

from torch_ebsr import EBSRSolver
from torch_ebsr.files import Picture, read_picture
from torch_ebsr.operators.resize import resize
from torch_ebsr.simulation.kernels import motion_kernel
from torch_ebsr.utils.launches import LaunchCounter

SIDE = 510
#: With one thread, processor time is the same as wall time on an idle machine, and hardly changes on a busy one.
CLOCK = time.process_time if torch.get_num_threads() == 1 else time.perf_counter


def in_turns(calls: Sequence[Callable[[], Any]], rounds: int = 7, clock: Callable[[], float] = CLOCK) -> list[float]:
    """The median seconds of each call. They take turns, so that a change in the machine's load meets all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, taken in zip(calls, times, strict=True):
            time.sleep(0.02)  # Lets the last call's threads stop spinning.
            started = clock()
            call()
            taken.append(clock() - started)
    return [median(taken[1:]) for taken in times]


def sharp_image(image: Path, side: int, channels: int) -> Tensor:
    pixels = read_picture(image).pixels[None] / 255
    return resize(pixels if channels == pixels.shape[1] else pixels.mean(1, keepdim=True), (side, side)).clamp(0, 1)


def _colour(image: Path) -> Tensor:
    """A colour picture. A grey one is tinted with shifted copies of itself."""
    sharp = sharp_image(image, SIDE, 3)
    return (
        sharp if sharp.shape[1] == 3 else torch.cat([sharp.lerp(sharp.roll(step, -1), 0.2) for step in (-9, 0, 9)], 1)
    )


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
            png, *others = in_turns([partial(solver, pixels, jpeg=setting) for pixels, setting in inputs], 5)
            rows.append([f"{prior}, ×{scale}", png, *(seconds / png for seconds in others)])
    return markdown([f"RGB to {SIDE}×{SIDE}", "PNG, seconds", "JPEG, times that", 'With "auto"'], rows)


def blind(image: Path) -> str:
    """Shake is timed on 255×255 pixels, the size of Levin's images."""
    shake, rows = motion_kernel(np.random.default_rng(1)), []
    for name, scale, side, kernel in (("auto", 3, SIDE, "gaussian:1.8"), ("auto:motion", 1, 255, shake)):
        known = EBSRSolver(scale, kernel, prior="adaptive", boundary="symmetric" if name == "auto" else "open")
        small = (255 * known.degrade(sharp_image(image, side, 1))).round() / 255
        plain, estimated = in_turns([partial(known, small), partial(known, small, name)], 3)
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
