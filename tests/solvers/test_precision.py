"""Torch's settings for reduced precision: off where the solver computes, and otherwise as the user left them."""

import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.backends import plain
from torch_ebsr.utils.devices import exact_on

backends = torch.backends
pytestmark = pytest.mark.skipif(not hasattr(backends.cudnn, "conv"), reason="torch 2.9 brought these settings")


def cpu():
    return backends.mkldnn.matmul.fp32_precision, backends.mkldnn.conv.fp32_precision


def cuda():
    return backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision


@pytest.fixture
def tf32():
    backends.mkldnn.matmul.fp32_precision = backends.cuda.matmul.fp32_precision = "none"
    backends.fp32_precision = "tf32"
    yield
    backends.fp32_precision = backends.mkldnn.conv.fp32_precision = "none"


@pytest.mark.usefixtures("tf32")
def test_a_cpu_solve_is_exact_touches_no_cuda_setting_and_keeps_the_inheritance(grey):
    solver, inside = EBSRSolver(2, iterations=2), []
    solver.prior.register_forward_pre_hook(lambda *_: inside.append((cpu(), cuda())))
    backends.mkldnn.conv.fp32_precision = "tf32"
    solver(grey)
    assert inside == [(("ieee", "ieee"), ("tf32", "tf32"))] and cpu() == ("tf32", "tf32")
    backends.fp32_precision = "ieee"
    assert cpu() == ("ieee", "tf32") and cuda()[0] == "ieee"


@pytest.mark.usefixtures("tf32")
def test_the_settings_for_cuda_are_changed_for_cuda_alone():
    with exact_on(torch.device("cuda")):
        assert cuda() == ("ieee", "ieee") and cpu() == ("tf32", "tf32")
    assert cuda() == ("tf32", "tf32")
    backends.fp32_precision = "ieee"
    assert cuda()[0] == "ieee"


@pytest.mark.parametrize("products", ["highest", "high"])
def test_the_older_settings_work_during_a_cuda_call(products):
    torch.set_float32_matmul_precision(products)
    try:
        with exact_on(torch.device("cuda")):
            with backends.cudnn.flags(enabled=False):
                assert not backends.cudnn.enabled
            assert not (backends.cudnn.allow_tf32 or backends.cuda.matmul.allow_tf32) and "tf32" not in cuda()
        assert backends.cudnn.allow_tf32 and torch.get_float32_matmul_precision() == products
    finally:
        torch.set_float32_matmul_precision("highest")
        backends.mkldnn.matmul.fp32_precision = backends.cuda.matmul.fp32_precision = "none"


def test_cudnn_flags_can_be_set_during_a_cpu_solve(grey):
    def set_flags(*_):
        with backends.cudnn.flags(enabled=False):
            inside.append(backends.cudnn.enabled)

    solver, inside = EBSRSolver(2, iterations=2), []
    solver.prior.register_forward_pre_hook(set_flags)
    solver(grey)
    assert inside == [False]


@pytest.mark.usefixtures("tf32")
def test_the_solve_of_a_users_backward_is_exact(grey, monkeypatch):
    small, inside, solve = grey[:, :12, :12].requires_grad_(), [], plain.solve
    result = EBSRSolver(2, iterations=1, backend="torch", differentiable=True)(small)
    monkeypatch.setattr(plain, "solve", lambda *given, **more: inside.append(cpu()) or solve(*given, **more))
    result.sum().backward()
    assert inside == [("ieee", "ieee")] and cpu() == ("tf32", "tf32")
