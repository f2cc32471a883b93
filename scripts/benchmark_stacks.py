"""Memory and time for a short and a long stack.

Every case runs in a process of its own. Needs Linux.
"""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import markdown

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.files import read_picture

PAGES, PAGE_SIDE = (20, 200), 256


def photograph(side: int) -> torch.Tensor:
    """``(1, side, side)`` in 0–1."""
    pixels = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels[1:2] / 255
    return torch.cat([pixels, pixels.flip(1)], 1).repeat(1, 1, 2)[:, :side, :side]


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def upscale(source: Path) -> tuple[float, float, float]:
    """Seconds, processor seconds and peak MiB of the command at ×2, once the compiled code is loaded."""
    EBSRSolver(2)(photograph(16))
    start, processor_start = time.perf_counter(), time.process_time()
    with redirect_stdout(None):
        if main(
            ["upscale", str(source), "-o", str(source.with_name("large.tif")), "-qs2", "--prior=foe", "--overwrite"]
        ):
            raise RuntimeError(f"{source} could not be enlarged")
    # Unlike `getrusage`, this does not start from the parent's peak.
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    return time.perf_counter() - start, time.process_time() - processor_start, peak


def stacks() -> str:
    import tifffile

    rows = []
    scene, random = 3000 * photograph(PAGE_SIDE)[0].numpy(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for count in PAGES:
            pages = (random.poisson(np.roll(scene, page, 1)).astype(np.uint16) for page in range(count))
            source, shape = Path(folder) / "stack.tif", (count, *scene.shape)
            tifffile.imwrite(source, pages, shape=shape, dtype=np.uint16, imagej=True, metadata={"axes": "TYX"})
            seconds, processor_seconds, peak = alone(upscale, source)
            rows.append([1000 * seconds / count, 1000 * processor_seconds / count, peak])
    ratios = [long / short for short, long in zip(*rows, strict=True)]
    labelled = [[label, *row] for label, row in zip((*PAGES, "Ratio"), (*rows, ratios), strict=True)]
    return markdown(("Pages", "ms per page", "Processor ms per page", "Peak MiB"), labelled)


def spin() -> None:
    while True:
        pass


@contextmanager
def other_work(count: int) -> Iterator[None]:
    workers = [multiprocessing.get_context("fork").Process(target=spin, daemon=True) for _ in range(count)]
    for worker in workers:
        worker.start()
    try:
        yield
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    print(stacks())
