"""scripts/train_variation.py, by which "adaptive3" got weights for single kinds of problem."""

import runpy
import sys

import pytest
from conftest import ROOT

from torch_ebsr.files import Picture
from torch_ebsr.priors import load_prior
from torch_ebsr.priors.colour import KINDS, TWO_RUN_KINDS


@pytest.mark.parametrize("variation", ["reduced", "mosaic"])
def test_it_changes_the_variation_that_is_named_and_nothing_else(photo, tmp_path, monkeypatch, variation):
    for name in "ab":
        Picture((255 * photo).byte()).to_pil().save(tmp_path / f"{name}.png")
    options = [variation, tmp_path, "-o", tmp_path / "p.pt", "--steps", "2", "--batch-size", "1"]
    monkeypatch.setattr(sys, "argv", ["train_variation.py", *map(str, options)])
    runpy.run_path(str(ROOT / "scripts" / "train_variation.py"), run_name="__main__")
    before, after = (load_prior(name).state_dict() for name in ("adaptive3", tmp_path / "p.pt"))
    assert all(name.endswith(".free") or after[name].equal(before[name]) for name in before)
    changed = (after["hidden.free"] != before["hidden.free"]).flatten(1).any(1)
    assert changed.tolist() == [False] * 3 + [kind == variation for kind in (*KINDS, *TWO_RUN_KINDS)]
    assert after["deeper.free"].equal(before["deeper.free"]) == (variation != "reduced")
