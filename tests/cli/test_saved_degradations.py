"""A saved degradation means the same whatever the types of the files, and a damaged one is refused."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import upscale
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from skimage import data

from torch_ebsr import Degradation
from torch_ebsr.files.declaring import RESULT_TYPES

# Each type, with the values that stand for white in it.
INPUTS = [("uint8", 255), ("uint16", 65535), ("uint16", 255), ("int16", 4095), ("int32", 4095)]
INPUTS += [("float32", 1), ("float32", 255), ("float64", 1)]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(dtype, white, seed=0, noise=6):
    noisy = np.random.default_rng(seed).normal(0.8 * data.camera()[100:116, 200:216] + 25, noise).round().clip(0, 255)
    noisy[0, :2] = 0, 255  # Deeper types are then solved at the same contrast.
    np.save("a.npy", (noisy * (white / 255) if dtype[0] == "f" else (noisy * (white / 255)).round()).astype(dtype))


def run(*flags, dtype=None, status=0):
    typed = ["--dtype", dtype] if dtype else []
    assert upscale("a.npy", "-o", "b.npy", "--overwrite", "--iterations", 2, *typed, *flags) == status
    return np.load("b.npy").astype(float)


@pytest.mark.parametrize(("dtype", "white"), INPUTS)
@settings(max_examples=1, suppress_health_check=[HealthCheck.function_scoped_fixture], phases=["generate"])
@given(st.integers(0, 999), st.sampled_from([3, 12]))
def test_every_pair_of_input_and_output_types(dtype, white, seed, noise):
    save(dtype, white, seed, noise)
    outputs = [None, *(kind for kind in RESULT_TYPES if kind[0] == "f" or np.can_cast(dtype, kind))]
    files = set()
    for kind in outputs:
        first = run("--save-degradation", "found.json", dtype=kind)
        np.testing.assert_allclose(run("--degradation", "found.json", dtype=kind), first, atol=white / 255 * 1.01)
        files.add(round(float(Degradation.load("found.json").noises((0, white))[0].level) / white, 5))
    assert len(files) == 1 and 0.5 < 255 * files.pop() / noise < 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        *product([("uint8", 255), ("uint16", 65535), ("float32", 1)], [("uint8", 255), ("float64", 1)]),
        *product([("uint8", 255), ("float32", 255)], [("uint16", 255), ("int32", 255)]),
        (("uint16", 4095), ("float32", 4095)),
        (("float32", 4095), ("uint16", 4095)),
    ],
)
def test_it_serves_the_same_picture_in_another_type(first, second):
    save(*first)
    expected = run("--save-degradation", "found.json") / first[1]
    save(*second)
    result = run("--degradation", "found.json") / second[1]
    np.testing.assert_allclose(result.clip(0, 1), expected.clip(0, 1), atol=1.5 / 255)


@pytest.mark.parametrize("second", [("float32", 1), ("int32", 2**30)])
def test_a_noise_in_other_units_is_refused(second, capsys):
    save("float32" if second[1] == 1 else "uint8", 255)
    run("--save-degradation", "found.json")
    save(*second)
    run("--degradation", "found.json", status=1)
    assert "in other units" in capsys.readouterr().err


@pytest.mark.parametrize("white", [1.0, 32767, 65535, 2**31 - 1])
def test_version_1_with_the_range_of_the_results_type(white):
    save("uint8", 255)
    expected = run("--save-degradation", "found.json")
    record = json.loads(Path("found.json").read_text()) | {"version": 1, "noise_range": [0, white]}
    Path("found.json").write_text(json.dumps(record))
    np.testing.assert_array_equal(run("--degradation", "found.json"), expected)


@pytest.mark.parametrize("number", ["NaN", "Infinity", "1e999"])
@pytest.mark.parametrize("old", ['"doubts": [0.0', '"values": [0.25', '"data_range": 1.0'])
def test_a_number_that_is_none_is_refused(old, number):
    Degradation.of(2, torch.ones(2, 2), noise_std=0.25).save("d.json")
    text = Path("d.json").read_text()
    Path("d.json").write_text(text.replace(old, old.rstrip("0123456789.") + number))
    with pytest.raises(ValueError, match=r"d.json is a damaged .* NaN or infinity"):
        Degradation.load("d.json")


def test_a_file_past_the_limit_is_neither_unpacked_nor_written(monkeypatch):
    masked = Degradation.of(2, mask=torch.ones(99, 99, dtype=torch.bool))
    Path("d.json").write_text(json.dumps(masked.to_dict()).replace("[99, 99]", "[40000, 40000]"))
    with pytest.raises(ValueError, match="above the limit"):
        Degradation.load("d.json")
    Path("d.json").write_text(json.dumps(masked.to_dict()).replace('"bicubic"', '"gaussian:120", ' * 99 + '"box"'))
    with pytest.raises(ValueError, match="above the limit"):
        Degradation.load("d.json")
    monkeypatch.setattr("torch_ebsr.degradation.storage.MOST_BYTES", 5000)
    with pytest.raises(ValueError, match="above the limit"):
        masked.save("e.json")
    assert not Path("e.json").exists()
