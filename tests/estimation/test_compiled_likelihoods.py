"""The compiled likelihoods of the noise estimate, against scipy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

compiled = pytest.importorskip("torch_ebsr.estimation.levels.compiled")


@given(st.integers(1, 3), st.integers(1, 40), st.integers(1, 64), st.integers(1, 30), st.booleans())
def test_they_are_those_of_a_mixture(planes, patches, depth, models, is_shared):
    energies, table = -torch.rand(planes, patches, depth), 20 * torch.rand(5, models, depth) ** 4
    rungs = torch.randint(5, (1 if is_shared else planes, 3))
    terms = np.einsum("npd,nkmd->npkm", energies.double(), table[rungs.expand(planes, -1)].double())
    np.testing.assert_allclose(compiled.Likelihoods(energies, table)(rungs), logsumexp(terms, -1), atol=2e-4)


def test_the_number_of_threads_changes_nothing():
    energies, table, rungs = -torch.rand(3, 200, 64), torch.rand(5, 20, 64), torch.randint(5, (3, 4))
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(compiled.Likelihoods(energies, table)(rungs))
    finally:
        torch.set_num_threads(threads)
    assert results[0].equal(results[1])
