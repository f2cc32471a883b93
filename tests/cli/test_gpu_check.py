import pytest
import torch

from torch_ebsr.backends import accelerator
from torch_ebsr.cli import gpu_check, main

ARGUMENTS = ["gpu-check", "--device", "cpu", "--side", "60"]


def test_the_gpu_path_agrees_on_the_cpu(capsys):
    assert main(ARGUMENTS) == 0
    report = capsys.readouterr().out
    assert report.count("| ok |") == len(gpu_check.CASES) - 1 and "skipped: needs CUDA" in report


def refuse(*_):
    raise RuntimeError("no such kernel")


@pytest.mark.parametrize(
    ("fault", "message"), [(refuse, "FAILED: RuntimeError"), (lambda *_: torch.ones(1, 8, 60, 60), "DIFFERS")]
)
def test_a_faulty_device_is_reported(capsys, monkeypatch, fault, message):
    monkeypatch.setattr(gpu_check, "CASES", gpu_check.CASES[:1])
    monkeypatch.setattr(accelerator, "response_energy", fault)
    assert main(ARGUMENTS) == 1
    assert message in capsys.readouterr().out


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="needs no GPU")
def test_without_a_gpu_it_says_so(capsys):
    assert main(["gpu-check"]) == 1
    assert "finds no GPU" in capsys.readouterr().err
