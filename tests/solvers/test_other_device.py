import pytest
import torch
from elsewhere import elsewhere

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.evaluation.device_cases import CASES, LEAST_AGREEMENT, SCALE, replay

# Few steps, because every operation passes through Python twice. Both sides take the same ones.
BRIEF = {"iterations": 2, "cg_steps": 1, "backend": "accelerator"}


def test_the_device_holds_values_and_refuses_the_cpu():
    with elsewhere() as device:
        there = torch.arange(3.0, device=device)
        assert there.device == device and (there * torch.tensor(2.0)).cpu().tolist() == [0, 2, 4]
        with pytest.raises(RuntimeError, match="one device"):
            there + torch.ones(3)
        with pytest.raises(RuntimeError, match="one device"):
            torch.ones(3)[there.long()]
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


@pytest.mark.parametrize("case", [case for case in CASES if case.prepare is not replay], ids=lambda case: case.name)
def test_no_feature_mixes_devices(astronaut, case):
    small = EBSRSolver(SCALE).degrade(astronaut[:, :96, 60:156]).clamp(0, 1)
    solver = case.kind(SCALE, **case.options, **BRIEF)
    expected = case.prepare(solver, small)()
    with elsewhere() as device:
        result = case.prepare(solver, small.to(device))()
        assert result.device == device
        assert psnr(result.cpu(), expected) > LEAST_AGREEMENT
