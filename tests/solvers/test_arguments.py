"""A solver's arguments: as attributes, in pickles, and in a call."""

import copy
import pickle
import pickletools

import pytest
import torch

from torch_ebsr import EBSRSolver, MultiFrameSolver, NBSRSolver, Noise

CHANGES = {
    "scale": 3,
    "kernel": torch.eye(3) + 1,
    "size": (30, None),
    "jpeg": 50,
    "align": "corner",
    "boundary": "replicate",
    "noise_std": 0.05,
    "noise_model": Noise(0.04, chroma=0.01),
    "bounds": (0.3, 0.6),
    "iterations": 1,
    "cg_steps": 2,
    "data_range": 2.0,
}


@pytest.mark.parametrize("name", CHANGES)
def test_setting_an_argument_is_like_giving_it_and_survives_a_pickle(name, photo):
    lr, given = photo[:, :12, :12], {"scale": 2, "iterations": 2}
    solver = EBSRSolver(**given)
    untouched, before = copy.copy(solver), solver(lr)
    setattr(solver, name, CHANGES[name])
    expected = EBSRSolver(**given | {name: CHANGES[name]})(lr)
    assert solver(lr).equal(expected) and pickle.loads(pickle.dumps(solver))(lr).equal(expected)
    assert not expected.equal(before) and untouched(lr).equal(before)


def test_a_bad_value_is_refused_as_it_is_set():
    solver = EBSRSolver(2)
    for name, value in {"scale": 9, "kernel": "sharp", "iterations": 0}.items():
        with pytest.raises(ValueError, match=name):
            setattr(solver, name, value)
    assert solver.settings() == EBSRSolver(2).settings()


def test_a_pickle_names_only_the_solver_and_its_prior():
    solver = EBSRSolver(2, torch.eye(3), jpeg=40, noise_model=Noise(0.1))
    texts = [value for _, value, _ in pickletools.genops(pickle.dumps(solver)) if isinstance(value, str)]
    assert {text.split(".")[1] for text in texts if text.startswith("torch_ebsr.")} == {"solvers", "priors"}


@pytest.mark.parametrize("kind", [EBSRSolver, MultiFrameSolver, NBSRSolver])
@pytest.mark.parametrize("method", ["forward", "solve", "inspect", "sample", "posterior_std"])
def test_a_misspelt_argument_fails_at_the_call(kind, method):
    with pytest.raises(TypeError, match=rf"{method}\(\) got an unexpected keyword argument 'masks'"):
        getattr(kind(2), method)(torch.rand(2, 1, 8, 8), masks=None)


def test_one_image_has_no_motion():
    with pytest.raises(ValueError, match="for MultiFrameSolver"):
        EBSRSolver(2).inspect(torch.rand(2, 1, 8, 8), motion="affine")
