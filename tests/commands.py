"""For the tests of files and of the command line."""

import numpy as np
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main


def upscale(*arguments):
    """The exit status of `torch-ebsr upscale`, at scale 2 and with Python's quick prior, unless told otherwise."""
    prior = [] if "--photo" in arguments else ["--prior", "foe"]
    return main(["upscale", "--scale", "2", "--quiet", *prior, *map(str, arguments)])


def enlarged(source, *options, to=None):
    """The path of the result for a file, which by default has the same format."""
    output = source.with_name(to or f"large_{source.name}")
    assert upscale(source, "-o", output, *options) == 0
    return output


def solved(image, **options):
    """What the solver makes of a channels-last array or a Pillow image at scale 2."""
    return EBSRSolver(2, **options)(torch.tensor(np.atleast_3d(image)).movedim(-1, 0)).movedim(0, -1).squeeze().numpy()
