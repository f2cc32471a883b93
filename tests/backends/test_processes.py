"""Process set-ups in which threads, forks and the cache of compiled code can go wrong."""

import importlib
import os
import subprocess
import sys
import threading
import time

import numba
import numpy as np
import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.backends.fused import team
from torch_ebsr.cli import main
from torch_ebsr.files import Picture, write_picture

SET_UP = """
import os, signal, sys, torch, torch_ebsr
assert "torch._dynamo" not in sys.modules  # It would take 150 MiB.
torch.manual_seed(0)
one, two = torch.rand(1, 200, 200), torch.rand(2, 1, 70, 70)
def solve():
    signal.alarm(100)  # A hang ends the process.
    options = {"iterations": 1, "cg_steps": 3, "noise_std": 0.01}
    solvers = [torch_ebsr.EBSRSolver(2, backend=name, **options) for name in ("fused", "torch")]
    return [solver(small) for solver in solvers for small in (one, two)]
torch.set_num_threads(1)
expected = solve()
torch.set_num_threads(2)
torch.testing.assert_close(solve(), expected)
"""
FORK = """
if child := os.fork():
    assert os.waitpid(child, 0)[1] == 0 and torch.get_num_threads() == 2
torch.testing.assert_close(solve(), expected)
"""


def python(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_both_sides_of_a_fork_solve_after_a_call_on_two_threads():
    python(SET_UP + FORK)


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU OpenMP")
def test_openmp_may_start_fewer_threads_than_were_asked_for():
    python(SET_UP, OMP_MAX_ACTIVE_LEVELS="0")


@pytest.mark.parametrize("allowed", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 3])
def test_the_system_may_refuse_threads(astronaut, monkeypatch, allowed, count):
    solver, small = EBSRSolver(2, backend="fused", iterations=1), astronaut[:count, None, :90, :90]
    expected, start, started = solver(small), threading.Thread.start, []

    def limited(thread):
        if sum(other.is_alive() for other in started) >= allowed:
            raise RuntimeError("can't start new thread")
        started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    monkeypatch.setattr(team, "gnu_openmp", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(solver(small), expected, atol=1e-6, rtol=0)
    assert bool(started) == bool(allowed)


@pytest.mark.skipif(sys.platform != "linux", reason="reads a thread's state from /proc")
def test_a_member_that_waits_for_long_sleeps():
    wait = team.compiled(lambda shared: team.barrier(shared, 2), nogil=True)
    pair = team._Team(2)
    early = threading.Thread(target=wait, args=(pair.array,), daemon=True)
    early.start()

    def asleep_at_the_barrier():
        time.sleep(0.01)
        with open(f"/proc/self/task/{early.native_id}/stat") as status:
            return pair.array[team.ARRIVALS] == 1 and status.read().rpartition(")")[2].split()[0] == "S"

    assert any(asleep_at_the_barrier() for _ in range(3000))
    wait(pair.array)
    early.join(30)
    assert not early.is_alive()


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Imports afresh a kernel that calls a function in another file, and gives its result and its cache hits."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    header = "from torch_ebsr.backends.fused.team import inner, kernel\n"
    (tmp_path / "caller.py").write_text(f"{header}from callee import value\n@kernel\ndef fill(x): x[0] = value()")

    def run(value):
        (tmp_path / "callee.py").write_text(f"{header}@inner\ndef value(): return {value}")
        importlib.invalidate_caches()
        fill, result = importlib.import_module("caller").fill, np.zeros(1)
        fill(result)
        del sys.modules["caller"], sys.modules["callee"]
        return result[0], len(fill.stats.cache_hits)

    return run


def test_a_change_in_any_source_is_compiled(package, tmp_path):
    assert [package(1), package(1), package(2), package(2)] == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert len(list(tmp_path.glob("__pycache__/*.nbi"))) == 1


def test_kernels_run_with_nowhere_to_cache_them(package, tmp_path, monkeypatch):
    # Permissions do not stop root, but a file where a folder should be stops everyone.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert [package(3), package(3)] == [(3, 0), (3, 0)]


@pytest.mark.parametrize("variables", [{"WORLD_SIZE": "2"}, {"WORLD_SIZE": "2", "RANK": "1"}, {"WORLD_SIZE": ""}])
def test_one_process_does_all_when_no_launcher_started_others(photo, tmp_path, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for name in "ab":
        write_picture(Picture((255 * photo[:, :8, :8]).byte()), tmp_path / f"{name}.png")
    assert main(["upscale", str(tmp_path), "-o", str(tmp_path / "out"), "-s", "2", "-q"]) == 0
    assert len(list((tmp_path / "out").iterdir())) == 2
