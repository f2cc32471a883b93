"""Describes the package that is imported: its flags, results and stored files.

The tests compare today's description with a release's. To record a release, run this file with that release first on
the path: ``PYTHONPATH=CHECKOUT python tests/release/snapshot.py tests/release/COMMIT``.
"""

import argparse
import gzip
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image

import torch_ebsr
from torch_ebsr import EBSRSolver, NBSRSolver
from torch_ebsr.cli import COMMANDS
from torch_ebsr.evaluation import evaluate
from torch_ebsr.files import Picture, read_picture, write_picture
from torch_ebsr.priors import load_prior, save_prior
from torch_ebsr.training import Settings, fit, train
from torch_ebsr.transforms import Degrade, SuperResolve

TRAINING = Settings(steps=3, batch_size=1)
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


def results():
    small = small_input()
    noisy = small + 0.03 * torch.from_numpy(np.random.default_rng(0).standard_normal(small.shape)).float()
    solution = EBSRSolver(2, "gaussian:1.2", align="corner", boundary="circular").solve(noisy)
    return {
        **{prior: EBSRSolver(2, prior=prior)(small) for prior in ("foe", "adaptive", "gsm", "dct")},
        "colour": EBSRSolver(3, color="all", backend="torch")(small),
        "open": EBSRSolver(1, torch.eye(3), boundary="open", noise_std=0.01)(small[:1]),
        "tiles": EBSRSolver(2, tile=32)(photograph()[:1, :30, :30]),
        "noisy": solution.image,
        "noise_std": solution.noise_std,
        "degrade": small,
        "sample": EBSRSolver(2).sample(small[:1], generator=torch.Generator().manual_seed(0)),
        "posterior_std": EBSRSolver(2).posterior_std(small[:1], 4),
        "nbsr": NBSRSolver(2, **CHAIN)(small[:1]),
    }


def frames():
    return torch.stack([EBSRSolver(3).degrade(photograph()[:, i : i + 66, 2 * i : 2 * i + 66]) for i in range(3)])


def compressed():
    Picture((255 * photograph()[:, :40, :40]).round().byte()).to_pil().save(file := io.BytesIO(), "JPEG", quality=40)
    return torch.tensor(np.array(Image.open(file))).permute(2, 0, 1) / 255


def later_results():
    """Of what the first release did not have."""
    small, mask = small_input(), torch.arange(144).view(12, 12) % 7 > 0
    found = EBSRSolver(2, "gaussian:1").inspect(small)
    return {
        "adaptive2": EBSRSolver(2, prior="adaptive2")(small),
        "jpeg": EBSRSolver(2, jpeg=40)(compressed()),
        "mask": EBSRSolver(2)(small, mask=mask),
        "size": EBSRSolver(size=(20, 31))(small),
        "ensemble": EBSRSolver(2, ensemble=True)(small[:1]),
        "burst": torch_ebsr.MultiFrameSolver(2)(frames()),
        "inspected_noise": found.noise_std,
        "inspected_kernel": found.kernel,
    }


def modules():
    return [
        EBSRSolver(2, torch.eye(3) + 1, iterations=3),
        NBSRSolver(2, **CHAIN),
        SuperResolve(2, color="all"),
    ]


def later_modules():
    """Each with an input."""
    return [
        (EBSRSolver(size=(50, None), jpeg=40, ensemble=True, iterations=2), compressed()),
        (torch_ebsr.MultiFrameSolver(2, motion="translation", prior="dct"), frames()),
        (Degrade(2, "gaussian:1", align="corner"), small_input()),
    ]


def write_training_images(folder):
    for index, plane in enumerate(photograph()):
        write_picture(Picture((255 * plane[None]).round().byte()), Path(folder, f"{index}.png"))


def interrupted_training(folder, checkpoint):
    """Leave the checkpoint of `TRAINING` after its second step."""
    write = fit.write_record

    def write_and_stop(*arguments, **options):
        write(*arguments, **options)
        raise KeyboardInterrupt

    with mock.patch.multiple(fit, CHECKPOINT_INTERVAL=2, write_record=write_and_stop):
        try:
            train(folder, TRAINING, checkpoint=checkpoint)
        except KeyboardInterrupt:
            return


def _write_lines(path, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def record_later(folder):
    from torch_ebsr.estimation.kernel.network import load_network, save_network

    network = load_network()
    # The file's format is what matters, and zeros take no room once they are zipped.
    for parameter in network.parameters():
        parameter.flatten()[4:] = 0
    with tempfile.TemporaryDirectory() as scratch:
        save_network(network, Path(scratch, "kernel.pt"), {"stages": 1})
        (folder / "kernel.pt.gz").write_bytes(gzip.compress(Path(scratch, "kernel.pt").read_bytes()))
    (folder / "later_modules.pickle").write_bytes(pickle.dumps([module for module, _ in later_modules()]))
    for name, (module, given) in {"single": (EBSRSolver(2), small_input()), "burst": later_modules()[1]}.items():
        program = torch.export.export(module, (given,))
        # A stack trace would name the folders of the machine that made the record.
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)
        torch.export.save(program, folder / f"{name}.pt2")
    outputs = {f"later_module_{index}": module(given) for index, (module, given) in enumerate(later_modules())}
    return later_results() | outputs | {"kernel_network": network.decode.weight}


def record(folder):
    _write_lines(folder / "flags.json", flags())
    save_prior(load_prior("foe"), folder / "prior.pt")
    torch.save(EBSRSolver(2, prior="dct").state_dict(), folder / "state_dict.pt")
    (folder / "modules.pickle").write_bytes(pickle.dumps(modules()))
    with tempfile.TemporaryDirectory() as images:
        write_training_images(images)
        interrupted_training(images, folder / "training.pt")
        evaluate(images, ["bicubic", "ebsr"], scale=3, name="planes").save(folder / "scores.json")
        stored = {"trained_filters": train(images, TRAINING).raw_filters}
    stored |= {f"module_{index}": module(small_input()) for index, module in enumerate(modules())}
    if hasattr(torch_ebsr, "MultiFrameSolver"):
        stored |= record_later(folder)
    np.savez_compressed(folder / "results.npz", **{key: value.numpy() for key, value in (results() | stored).items()})


if __name__ == "__main__":
    record(Path(sys.argv[1]))
