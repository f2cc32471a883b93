"""The inputs and the calls whose results each release has recorded. `5dae2a8/record.py` shows how to record one."""

import argparse
import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torch_ebsr
from torch_ebsr import EBSRSolver, MultiFrameSolver, NBSRSolver
from torch_ebsr.cli import COMMANDS
from torch_ebsr.files import Picture, read_picture, write_picture
from torch_ebsr.priors import load_prior
from torch_ebsr.training import Settings
from torch_ebsr.transforms import Degrade, SuperResolve

TRAINING = Settings(steps=3, batch_size=1)
# The defaults of all three releases.
PLAIN = {"color": "luma", "jpeg": None, "noise_model": "white", "data_range": 1.0}
# Solves that stop short of convergence magnify rounding, which differs between machines.
CHAIN = {"samples": 2, "burn_in": 0, "cg_steps": 500, "cg_tolerance": 1e-6}


def flags():
    """The default and the choices of each command's flags."""
    found = {}
    for name, command in COMMANDS.items():
        command.configure(parser := argparse.ArgumentParser())
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{name} {flag}"] = {"default": action.default, "choices": list(action.choices or [])}
    return found


def photograph():
    return read_picture(Path(torch_ebsr.__file__).parent / "data" / "astronaut.png").pixels[:, 60:132, 80:152] / 255


def small_input():
    return EBSRSolver(6).degrade(photograph())


def plain(scale=None, kernel="bicubic", kind=EBSRSolver, **options):
    return kind(scale, kernel, **PLAIN | options)


def results():
    small = small_input()
    noisy = small + 0.03 * torch.from_numpy(np.random.default_rng(0).standard_normal(small.shape)).float()
    solution = plain(2, "gaussian:1.2", align="corner", boundary="circular").solve(noisy)
    return {
        **{prior: plain(2, prior=prior)(small) for prior in ("foe", "adaptive", "gsm", "dct")},
        "colour": plain(3, color="all", backend="torch")(small),
        "open": plain(1, torch.eye(3), boundary="open", noise_std=0.01)(small[:1]),
        "tiles": plain(2, tile=32)(photograph()[:1, :30, :30]),
        "noisy": solution.image,
        "noise_std": solution.noise_std,
        "degrade": small,
        "sample": plain(2).sample(small[:1], generator=torch.Generator().manual_seed(0)),
        "posterior_std": plain(2).posterior_std(small[:1], 4),
        "nbsr": NBSRSolver(2, "bicubic", color="luma", data_range=1.0, **CHAIN)(small[:1]),
    }


def frames():
    return torch.stack([plain(3).degrade(photograph()[:, i : i + 66, 2 * i : 2 * i + 66]) for i in range(3)])


def compressed():
    Picture((255 * photograph()[:, :40, :40]).round().byte()).to_pil().save(file := io.BytesIO(), "JPEG", quality=40)
    return torch.tensor(np.array(Image.open(file))).permute(2, 0, 1) / 255


def later_results():
    """Of what the first release did not have."""
    small, mask = small_input(), torch.arange(144).view(12, 12) % 7 > 0
    found = plain(2, "gaussian:1").inspect(small)
    return {
        "adaptive2": plain(2, prior="adaptive2")(small),
        "jpeg": plain(2, jpeg=40)(compressed()),
        "mask": plain(2)(small, mask=mask),
        "size": plain(size=(20, 31))(small),
        "ensemble": plain(2, ensemble=True)(small[:1]),
        "burst": plain(2, kind=MultiFrameSolver)(frames()),
        "inspected_noise": found.noise_std,
        "inspected_kernel": found.kernel,
    }


def modules():
    return [
        plain(2, torch.eye(3) + 1, iterations=3),
        NBSRSolver(2, "bicubic", color="luma", data_range=1.0, **CHAIN),
        plain(2, kind=SuperResolve, color="all"),
    ]


def later_modules():
    """Each with an input."""
    return [
        (plain(size=(50, None), jpeg=40, ensemble=True, iterations=2), compressed()),
        (plain(2, kind=MultiFrameSolver, motion="translation", prior="dct"), frames()),
        (Degrade(2, "gaussian:1", align="corner"), small_input()),
    ]


def write_training_images(folder):
    for index, plane in enumerate(photograph()):
        write_picture(Picture((255 * plane[None]).round().byte()), Path(folder, f"{index}.png"))


def shipped_weights():
    """The bytes of the large shipped weights, which a record replaces by these marks to stay small."""
    tensors = {
        f"<{prior} {name}>": tensor
        for prior in ("adaptive", "adaptive2")
        for name, tensor in load_prior(prior).state_dict().items()
    }
    return {mark.encode(): tensor.numpy().tobytes() for mark, tensor in tensors.items() if tensor.numel() > 1000}
