import os
import threading
from types import SimpleNamespace

import pytest
import torch

from torch_ebsr import EBSRSolver
from torch_ebsr.utils import crowding, openmp


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux tells the load")
@pytest.mark.parametrize(
    ("others", "own", "free"), [([], 4, 4), (range(4, 64), 4, 4), ([0, 1, 9], 2, 2), (range(64), 0, 0)]
)
def test_only_other_processes_on_the_own_cores_take_any(monkeypatch, others, own, free):
    """Four cores of 64, during one second in which this process keeps `own` of them busy."""
    second = 0

    def stat(_):
        busy = [second * os.sysconf("SC_CLK_TCK") * (core in others or 4 - own <= core < 4) for core in range(64)]
        return "\n".join([f"cpu {sum(busy)} 0 0 0", *(f"cpu{core} {ticks} 0 0 0" for core, ticks in enumerate(busy))])

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
    monkeypatch.setattr(crowding.Path, "read_text", stat)
    monkeypatch.setattr(crowding, "time", SimpleNamespace(monotonic=lambda: second, process_time=lambda: own * second))
    monkeypatch.setattr(crowding, "_load", crowding._Load())
    second = 1
    assert crowding.free_cores(4) == free


@pytest.mark.skipif(not hasattr(os, "register_at_fork"), reason="needs forks")
def test_llvms_library_is_not_paused_and_a_child_gets_the_number_of_threads(monkeypatch):
    hooks, calls = {}, []
    library = SimpleNamespace(omp_pause_resource_all=calls.append, **{"__kmpc_fork_call": None})
    monkeypatch.setattr(openmp, "gnu_openmp", lambda: library)
    monkeypatch.setattr(os, "register_at_fork", hooks.update)
    monkeypatch.setattr(torch, "set_num_threads", calls.append)
    openmp.survive_forks()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    hooks["before"](), hooks["after_in_child"]()
    assert calls == [5]


@pytest.mark.skipif(not openmp.is_gnu(), reason="needs GNU OpenMP")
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
