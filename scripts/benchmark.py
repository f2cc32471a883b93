"""Time and peak memory of the solver, beside the shape of the network IMDN and beside another checkout.

Each case runs in a process of its own. The processes take turns call by call, so that a change in the machine's load
meets all alike. With one thread the clock is processor time, which such a change hardly moves. Needs Linux.
"""

import argparse
import io
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from importlib.resources import files
from itertools import product
from pathlib import Path
from statistics import median
from subprocess import PIPE, Popen
from typing import Any, NamedTuple

import torch
from common import PRIORS, markdown
from peers import Imdn
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader
from torchvision.transforms.functional import pil_to_tensor, to_pil_image

import torch_ebsr
from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation.device_cases import replay
from torch_ebsr.operators.boundary import extend
from torch_ebsr.transforms import SuperResolve
from torch_ebsr.utils.launches import LaunchCounter

CLOCK = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
STATED: dict[str, Any] = {"kernel": "bicubic", "jpeg": "off", "noise_model": "white", "color": "all", "data_range": 1.0}
PHOTO = {"kernel": "auto:photo", "jpeg": "auto", "noise_model": "camera", "color": "all", "boundary": "open"}
# A checkout that lacks the prior of a case runs this one.
FORMER_PRIOR = "adaptive2"
# It uses nothing that a release lacks. For each line that it reads, it makes a call and prints its time and its peak.
WORKER = f"""
import json, sys, time, torch, torch_ebsr
solver, small = getattr(torch_ebsr, sys.argv[1])(**json.loads(sys.argv[2])), torch.load("small.pt")
for _ in sys.stdin:
    time.sleep(0.02)
    started = time.{CLOCK.__name__}()
    solver(small)
    seconds = time.{CLOCK.__name__}() - started
    # getrusage would count the peak of the parent too.
    print(seconds, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024, flush=True)
"""


class Case(NamedTuple):
    """So many ``images``, each an RGB result of ``side`` × ``side`` pixels, or one from so many ``frames``."""

    name: str
    options: dict[str, Any]
    scale: int = 4
    side: int = 512
    images: int = 1
    frames: int = 0
    quality: int = 0
    noise_std: float = 0.0


CASES = {
    "large": [
        *(Case(prior, STATED | {"prior": prior}) for prior in PRIORS),
        *(Case("adaptive3", STATED | {"prior": "adaptive3"}, scale, 510) for scale in (3, 2)),
        Case("adaptive3, noise of 25", STATED | {"prior": "adaptive3", "kernel": "none"}, 1, noise_std=25),
        *(
            Case(f"{prior}, torch backend", STATED | {"prior": prior, "backend": "torch"})
            for prior in ("foe", "adaptive2")
        ),
        *(Case(f"{prior}, luma", STATED | {"prior": prior, "color": "luma"}) for prior in ("foe", "adaptive2")),
        Case("adaptive2, Gaussian of 3.2", STATED | {"prior": "adaptive2", "kernel": "gaussian:3.2"}),
        Case("adaptive3, as --photo, on a JPEG", PHOTO | {"prior": "adaptive3"}, 2, quality=85),
    ],
    "small": [
        *(Case(prior, STATED | {"prior": prior}, 2, 64) for prior in ("foe", "adaptive2")),
        Case("foe", STATED, 2, 64, 256),
        Case("foe, nothing stated", {}, 2, 64, 256),
    ],
    "huge": [
        Case("adaptive2", STATED | {"prior": "adaptive2"}, side=2048),
        Case("adaptive2, 8 frames", STATED | {"prior": "adaptive2", "kernel": "box"}, 3, 510, frames=8),
    ],
}


def in_turns(calls: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    """The median of the seconds that each call returns, after one round to warm up."""
    times = [[call() for call in calls] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*times[1:], strict=True)]


def timed(function: Callable[..., object], *arguments: Any) -> float:
    time.sleep(0.02)  # Lets the last call's threads stop spinning.
    started = CLOCK()
    function(*arguments)
    return CLOCK() - started


def small_input(image: Tensor, case: Case) -> Tensor:
    """Crops from all along the image, which is mirrored as far as need be. A burst's lie a pixel apart."""
    count, (down, right) = case.frames or case.images, (1, 1) if case.frames else (25, 5)
    scene = extend(image, (0, case.side + 16 * down), (0, case.side + count * right), "symmetric")
    corners = [(place % 16 * down, place * right) for place in range(count)]
    sharp = torch.stack([scene[:, top : top + case.side, left : left + case.side] for top, left in corners])
    reducer = EBSRSolver(case.scale, None if case.quality else case.options.get("kernel"))
    levels = 255 * reducer.degrade(sharp)
    noise = case.noise_std * torch.randn(levels.shape, generator=torch.Generator().manual_seed(0))
    pixels = (levels + noise).round().clamp(0, 255).byte()
    if case.quality:
        to_pil_image(pixels[0]).save(file := io.BytesIO(), "JPEG", quality=case.quality)
        pixels = pil_to_tensor(Image.open(file))[None]
    return pixels / 255


def measure(case: Case, image: Tensor, checkouts: Sequence[Path], rounds: int) -> list[object]:
    weights = f"torch_ebsr/priors/weights/{case.options.get('prior', 'foe')}.pt"
    small, peaks = small_input(image, case), [0.0] * len(checkouts)
    kind, options = "MultiFrameSolver" if case.frames else "EBSRSolver", case.options | {"scale": case.scale}

    def ask(index: int) -> float:
        worker = workers[index]
        assert worker.stdin and worker.stdout
        print(file=worker.stdin, flush=True)
        seconds, peaks[index] = map(float, worker.stdout.readline().split())
        return seconds

    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        torch.save(small, Path(scratch, "small.pt"))
        start, workers = partial(Popen, stdin=PIPE, stdout=PIPE, cwd=scratch, text=True), []
        for path in checkouts:
            given = options if (path / weights).exists() else options | {"prior": FORMER_PRIOR}
            command = [sys.executable, "-c", WORKER, kind, json.dumps(given)]
            workers.append(stack.enter_context(start(command, env=os.environ | {"PYTHONPATH": str(path)})))
        network = partial(timed, Imdn(case.scale), small[:1] if case.frames else small)
        imdn, ours, *theirs = in_turns([network, *(partial(ask, index) for index in range(len(workers)))], rounds)
    output = f"{case.side}×{case.side} at ×{case.scale}"
    row = [case.name, output if case.images == 1 else f"{case.images} of {output}", f"{ours:.3f}", ours / imdn]
    return [*row, round(peaks[0]), *(seconds / ours for seconds in theirs), *map(round, peaks[1:])]


def launches() -> str:
    """What the GPU's code path issues in a second call, counted on tensors without values."""
    rows = []
    for prior in PRIORS:
        counts = []
        for color in ("luma", "all"):
            solver = EBSRSolver(3, prior=prior, color=color).to("meta")
            for _ in range(2):
                with LaunchCounter() as counter:
                    solver(torch.empty(1, 3, 170, 170, device="meta"))
            counts.append(counter.launches)
        rows.append([prior, *counts])
    return markdown(["Launches, RGB ×3 to 510×510", "Luma", "In colour"], rows)


def gpu(image: Tensor, rounds: int) -> str:
    """Milliseconds with everything stated: of a call, of its replay as one CUDA graph, and of IMDN."""

    def finished(call: Callable[[], object]) -> float:
        started = time.perf_counter()
        call()
        torch.cuda.synchronize()
        return 1000 * (time.perf_counter() - started)

    rows = []
    for prior, (scale, side, images) in product(("foe", "adaptive3"), ((4, 512, 1), (4, 512, 16), (2, 64, 256))):
        small, network = small_input(image, Case("", {}, scale, side, images)).cuda(), Imdn(scale).cuda()
        usual, fixed = (EBSRSolver(scale, prior=prior, fixed_steps=way, **STATED).cuda() for way in (False, True))
        calls: list[Callable[[], object]] = [partial(usual, small), replay(fixed, small), partial(network, small)]
        times = in_turns([partial(finished, call) for call in calls], rounds)
        rows.append([prior, f"{images} of {side}×{side} at ×{scale}", *times])
    return markdown([torch.cuda.get_device_name(), "Result", "Call", "As a graph", "IMDN"], rows)


def loader(image: Tensor) -> str:
    """Images of 32×32 pixels at ×2, with the transform on each in turn, and on whole batches."""
    images, rows = small_input(image, Case("", {}, 2, 64, 128)), []
    for prior in ("foe", "adaptive2"):
        transform = SuperResolve(2, prior=prior)
        ways = [
            lambda batch, one=transform: list(map(one, batch)),
            lambda batch, one=transform: one(torch.stack(batch)),
        ]
        epochs = [partial(timed, list, DataLoader(images, 64, collate_fn=way)) for way in ways]  # type: ignore[arg-type]
        rows.append([prior, *(round(len(images) / seconds) for seconds in in_turns(epochs, 2))])
    return markdown(["Images a second", "One by one", "In batches of 64"], rows)


@torch.no_grad()
def main() -> None:
    names = [*CASES, "loader", "launches", *(["gpu"] if torch.cuda.is_available() else [])]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(names)} (default: all)")
    bundled = files("torch_ebsr") / "data" / "astronaut.png"
    parser.add_argument("--image", type=Path, default=str(bundled), help="an 8-bit image (default: the bundled one)")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time another version of the package")
    parser.add_argument("--rounds", type=int, default=5, help="the calls of which the median is taken")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(names):
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    image = pil_to_tensor(Image.open(args.image).convert("RGB")) / 255
    checkouts = [Path(torch_ebsr.__file__).parent.parent, *([args.against.resolve()] if args.against else [])]
    header = ["Case", "Result", "Seconds", "Times IMDN's time", "Peak MiB"]
    header += ["Times as fast as the other", "Its peak MiB"] if args.against else []
    for name in args.sections or names:
        if name in CASES:
            text = markdown(header, [measure(case, image, checkouts, args.rounds) for case in CASES[name]])
        else:
            text = loader(image) if name == "loader" else gpu(image, args.rounds) if name == "gpu" else launches()
        print(f"## {name}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
