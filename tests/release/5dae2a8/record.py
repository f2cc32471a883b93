"""Made the files in this folder. It runs only on a checkout of this release, and is the pattern for the next record.

``PYTHONPATH=CHECKOUT:tests/release python tests/release/5dae2a8/record.py``
"""

import gzip
import io
import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import snapshot
import torch

import torch_ebsr
from torch_ebsr import Degradation, EBSRSolver, MultiFrameSolver, NBSRSolver, Noise
from torch_ebsr.cli import main
from torch_ebsr.estimation.kernel.network import load_network, save_network
from torch_ebsr.estimation.photo.network import load_photo_network, save_photo_network
from torch_ebsr.evaluation import evaluate
from torch_ebsr.files import Picture, write_picture
from torch_ebsr.priors import load_prior, save_prior
from torch_ebsr.training import fit, train
from torch_ebsr.transforms import Degrade, RandomDegrade, SuperResolve

HERE = Path(__file__).resolve().parent


def degradations():
    return {
        "jpeg": EBSRSolver.for_photos(2).inspect(snapshot.compressed(), mask=torch.arange(1600).view(40, 40) > 80),
        "photon": Degradation.of(2, torch.eye(3) + 1, noise_model=Noise(0.01, gain=0.002), align="corner"),
        "burst": MultiFrameSolver(2).inspect(snapshot.frames()),
        "drawn": RandomDegrade(2, seed=0).draw(),
    }


def modules():
    """Each with the name of its input."""
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 12, 3, padding=1), torch.nn.PixelShuffle(2))
    photon = degradations()["photon"]
    return {
        "default": (EBSRSolver(2), "compressed"),
        "adaptive": (EBSRSolver(2.5, "gaussian:1", prior="adaptive", bounds=(0.2, 0.8)), "small_input"),
        "adaptive2": (SuperResolve(2, prior="adaptive2", color="all"), "small_input"),
        "degradation": (EBSRSolver(degradation=photon), "small_input"),
        "noise": (EBSRSolver(1, "none", noise_model=Noise(0.03, chroma=0.01), color="all"), "small_input"),
        "guide": (EBSRSolver(2, guide=network, differentiable=True, cg_steps=100), "small_input"),
        "photos": (EBSRSolver.for_photos(2, prior="dct"), "compressed"),
        "burst": (MultiFrameSolver(2, jpeg=90, iterations=3), "frames"),
        "nbsr": (NBSRSolver(2, **snapshot.CHAIN), "small_input"),
        "degrade": (Degrade(2, "box", jpeg=50, noise_std=0.01), "photograph"),
        "random": (RandomDegrade(2, seed=1), "photograph"),
    }


def record_modules():
    made, results = modules(), {}
    made["guide"][0](snapshot.small_input())  # A guide is stored with what it has found out of its network.
    torch.save({"modules": made, "degradations": degradations(), "noise": Noise(3, gain=2)}, file := io.BytesIO())
    stored = file.getvalue()
    for mark, weights in snapshot.shipped_weights().items():
        assert weights in stored
        stored = stored.replace(weights, mark)
    (HERE / "modules.pt.gz").write_bytes(gzip.compress(stored))
    for name, (module, given) in made.items():
        torch.manual_seed(0)
        results[f"module_{name}"] = module(getattr(snapshot, given)()).detach()
    for name in ("default", "degradation", "nbsr"):
        program = torch.export.export(made[name][0], (getattr(snapshot, made[name][1])(),))
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It would name the folders of this machine.
        torch.export.save(program, HERE / f"{name}.pt2")
    for name, degradation in degradations().items():
        degradation.save(HERE / f"{name}.json", overwrite=True)
        sharp = snapshot.photograph() if name != "jpeg" else torch.ones(3, 80, 80).triu() / 2
        results[f"applied_{name}"] = degradation.apply(sharp, generator=torch.Generator().manual_seed(0))
    return results


def record_networks():
    """The format is what matters, and zeros take no room once they are zipped."""
    kernel, photo = load_network(), load_photo_network()
    for parameter in (*kernel.parameters(), *photo.parameters()):
        parameter.flatten()[4:] = 0
    save_network(kernel, "kernel.pt", {"stages": 1})
    save_photo_network(photo, "photo.pt", {"stages": 1}, False)
    for name in ("kernel.pt", "photo.pt"):
        (HERE / f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    return {"kernel_network": kernel.decode.weight, "photo_network": photo.conclude.weight}


def record_training():
    write = fit.write_record

    def write_and_stop(*arguments, **options):
        write(*arguments, **options)
        raise KeyboardInterrupt

    snapshot.write_training_images("images")
    with mock.patch.multiple(fit, CHECKPOINT_INTERVAL=2, write_record=write_and_stop):
        try:
            train("images", snapshot.TRAINING, checkpoint="training.pt")
        except KeyboardInterrupt:
            shutil.copy("training.pt", HERE)
    evaluate("images", ["bicubic", "ebsr"], scale=3, name="planes").save(HERE / "scores.json", overwrite=True)
    return {"trained_filters": train("images", snapshot.TRAINING).raw_filters}


def record_folder():
    """Two inputs whose outputs want one name, so that only the stamps tell which is whose."""
    for suffix, plane in zip(("bmp", "png"), snapshot.small_input(), strict=False):
        write_picture(Picture((255 * plane[None]).round().byte()), f"folder/small/a.{suffix}")
    assert main(["upscale", "folder/small", "-o", "folder/large", "--scale", "2"]) == 0
    shutil.copytree("folder", HERE / "folder", dirs_exist_ok=True)


def record_manual():
    root = Path(torch_ebsr.__file__).parent.parent
    for page in (root / "README.md", *(root / "docs").glob("*.md")):
        if blocks := re.findall(r"^```(?:python|sh|text)\n.*?^```\n", page.read_text(), re.DOTALL | re.MULTILINE):
            (HERE / "manual" / page.name).write_text("".join(blocks))


if __name__ == "__main__":
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in snapshot.flags().items())
        (HERE / "flags.json").write_text(f"{{\n{lines}\n}}\n")
        save_prior(load_prior("foe"), HERE / "prior.pt", overwrite=True)
        torch.save(EBSRSolver(2, prior="dct").state_dict(), HERE / "state_dict.pt")
        record_folder()
        record_manual()
        results = snapshot.results() | record_modules() | record_networks() | record_training()
        np.savez_compressed(HERE / "results.npz", **{key: value.numpy() for key, value in results.items()})
