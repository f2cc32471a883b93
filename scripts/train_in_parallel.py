"""Trains a two-grid prior further with many processes on one GPU, as "adaptive3" was trained. Needs Linux.

One process cannot issue operations as fast as a GPU does them, and under torchrun all would wait for the slowest
problem. So here each draws problems of its own, and hands in each gradient when it is ready, a few steps late. No two
runs are alike. Nothing is validated: `torch-ebsr train --start OUTPUT --steps 0` does that, and fits the error bars.
"""

import argparse
import itertools
import time
from dataclasses import asdict
from multiprocessing.queues import Queue
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_ebsr.priors import load_prior, save_prior
from torch_ebsr.training import Settings
from torch_ebsr.training.data import Data, load_images
from torch_ebsr.training.discriminative import reconstruction_loss
from torch_ebsr.training.fit import MAX_GRADIENT_NORM, WARM_UP_STEPS
from torch_ebsr.training.optimizer import Optimizer
from torch_ebsr.utils.devices import exact_on, keeping

RECIPE = {"validation": 0.06, "symmetric": True, "robust": True, "stripes": 0.1, "soft": 0.15, "long_runs": 0.05}
# The gradients in a step, the threads that take it, and the steps between two savings.
GRADIENTS, THREADS, SAVING_INTERVAL = 3, 3, 250


def work(place: int, data: Data, settings: Settings, device: torch.device, weights: Tensor, ready: Queue) -> None:
    """Put one gradient after another into ``ready``, each at the ``weights`` of its time."""
    prior = load_prior(settings.start or "").to(device).requires_grad_()
    parameters = list(prior.parameters())
    for batch in itertools.count():
        vector_to_parameters(weights.to(device, copy=True), parameters)
        with exact_on(device), keeping({}):
            random = np.random.default_rng([settings.batch_seed or 0, place, batch])
            loss = reconstruction_loss(prior, data, settings, random)
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        ready.put(torch.cat([part.flatten() for part in gradients]).cpu().numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("-o", "--output", required=True, help="the prior file, which is written again and again")
    for name, default in {"start": "adaptive3", "minutes": 10.0, "rate": 0.1, "decay": 1.0, "batch-seed": 0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help="as for torch-ebsr train")
    parser.add_argument("--batch-size", type=int, default=32, help="the patches of 96×96 pixels in one gradient")
    parser.add_argument("--workers", type=int, default=8, help="eight keep an H100 busy")
    parser.add_argument("--device", type=torch.device, default="cuda")
    given = vars(parser.parse_args())
    folders, output, workers, device = (given.pop(name) for name in ("folders", "output", "workers", "device"))
    settings = Settings(**RECIPE, **given, patch_size=96)  # type: ignore[arg-type]

    torch.set_num_threads(1)  # Threads would not survive the fork.
    data, _ = Data([image for folder in folders for image in load_images(folder)]).split(settings.validation, 0)
    prior, context = load_prior(given["start"]).requires_grad_(), torch.multiprocessing.get_context("fork")
    optimizer, parameters, earlier = Optimizer(prior, prior.ties()), list(prior.parameters()), prior.provenance
    weights, ready = parameters_to_vector(parameters).detach().share_memory_(), context.Queue(GRADIENTS)
    for place in range(workers):
        context.Process(target=work, args=(place, data, settings, device, weights, ready), daemon=True).start()
    torch.set_num_threads(THREADS)

    began, share, step = time.monotonic(), 0.0, 0
    while share < 1:
        gradients = torch.stack([torch.from_numpy(ready.get(timeout=120)) for _ in range(GRADIENTS)])
        total = gradients.nan_to_num(0, 0, 0).renorm(2, 0, MAX_GRADIENT_NORM).mean(0)
        for parameter, part in zip(parameters, total.split([one.numel() for one in parameters]), strict=True):
            parameter.grad = part.view_as(parameter)
        optimizer.tie(gradients=True)
        step, share = step + 1, (time.monotonic() - began) / (60 * given["minutes"])
        optimizer.advance(given["rate"] * min(step / WARM_UP_STEPS, 1, max(1 - share, 0) / given["decay"]))
        weights.copy_(parameters_to_vector(parameters).detach())
        if share >= 1 or step % SAVING_INTERVAL == 0:
            run = asdict(settings) | {"steps": step, "start": Path(given["start"]).name}
            prior.provenance = run | {"start_provenance": earlier}
            save_prior(prior, output, overwrite=True)
            print(f"{share:.0%} done after {step} steps", flush=True)


if __name__ == "__main__":
    main()
