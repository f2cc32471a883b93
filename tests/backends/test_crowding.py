import threading

import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.utils import crowding
from torch_ebsr.utils.openmp import gnu_openmp


@pytest.mark.parametrize(
    ("running", "free"), [([2] * 6, 4), ([9] * 6, 1), ([20] * 6, 0), ([20, 20, 2], 4), ([6] * 6, 4)]
)
def test_only_other_processes_that_keep_running_take_cores(monkeypatch, running, free):
    monkeypatch.setattr("os.cpu_count", lambda: 8)
    monkeypatch.setattr(crowding, "_running", iter(running).__next__)
    monkeypatch.setattr(crowding, "_running_here", lambda: 2)
    assert crowding.free_cores(4) == free


@pytest.mark.skipif(not gnu_openmp(), reason="needs GNU OpenMP")
def test_a_crowded_machine_changes_no_result_and_keeps_no_thread(astronaut, monkeypatch):
    solver, before, results, seen = EBSRSolver(2, iterations=2), torch.get_num_threads(), [], []
    threads = set(threading.enumerate())

    def watch(steps, _):
        seen.append(crowding.cores_left())
        return steps

    torch.set_num_threads(2)
    for free in (2, 0):
        monkeypatch.setattr(crowding, "free_cores", lambda _, free=free: free)
        results.append(solver(astronaut[:, :80, :80], progress=watch))
    torch.set_num_threads(before)
    assert seen == [None, 0] and results[0].equal(results[1])
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()
