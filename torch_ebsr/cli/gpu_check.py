"""Compare a GPU's results and times with the CPU's, and print a report to paste into a bug report.

The exit status is 1 if any case fails. Without a GPU, '--device cpu' runs the GPU's code path on the CPU.
"""

import argparse
import platform
from importlib.resources import files

import torch

from .. import __version__
from ..evaluation.device_cases import CASES, SCALE, compare, replay
from ..files import read_picture
from ..operators.resize import resize
from ..utils import checks, distributed


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="cuda, cuda:N, mps or cpu (default: the GPU that is found)")
    parser.add_argument("--side", type=int, default=510, metavar="PIXELS", help="of the results (default: 510)")


def _device(name: str) -> torch.device:
    device = distributed.choose_device("mps" if name == "auto" and torch.backends.mps.is_available() else name)
    if name == "auto" and device.type == "cpu":
        raise ValueError(f"torch {torch.__version__} finds no GPU. '--device cpu' runs the GPU's code path on the CPU")
    return device


def run(args: argparse.Namespace) -> int:
    device, side = _device(args.device), checks.whole_number("--side", args.side, 48, 4096) // SCALE
    photograph = read_picture(str(files("torch_ebsr") / "data" / "astronaut.png")).pixels / 255
    small = resize(photograph, (side, side))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"torch-ebsr {__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    system = f"Python {platform.python_version()}, {platform.platform()}"
    print(f"{system}, {torch.get_num_threads()} threads, device: {name}")
    print(f"Results of {SCALE * side}x{SCALE * side} pixels at x{SCALE}. Agreement with the CPU is PSNR in dB.\n")
    print("| Case | Outcome | Agreement | CPU seconds | Device seconds |\n|---|---|---|---|---|")
    passed = True
    for case in CASES:
        if case.prepare is replay and device.type != "cuda":
            print(f"| {case.name} | skipped: needs CUDA | | | |")
            continue
        agrees, cells = compare(case, small, device)
        passed &= agrees
        print(f"| {case.name} | {cells} |", flush=True)
    return int(not passed)
