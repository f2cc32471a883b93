"""The likelihoods of `white`, compiled. Each lane of a vector is a patch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backends.fused import team
from ...backends.fused.arithmetic import ROWS, clamp, exp, log, multiply
from ...backends.fused.arrays import aligned, array
from ...backends.fused.rows import copy
from ...backends.fused.simd import SHORT, load_short, maximum, splat_short, store
from ...backends.fused.team import join, kernel, share


@kernel
def _fits(members: Any, scratch: Any, energies: Any, table: Any, rungs: Any, result: Any, _: int) -> None:
    rank, size = join(members)
    if rank >= size:
        return
    work, depth = scratch[rank], energies.shape[2] // SHORT
    models, start, held = table.shape[1] // depth, table.shape[1] + ROWS * depth, -1
    for number in share(rungs.size, rank, size):
        column, plane = divmod(number, len(rungs))
        if rungs[plane, column] != held:
            held = rungs[plane, column]
            copy(work, 0, table[held])
        for group in range(energies.shape[1]):
            multiply(work, start, 0, models, energies[plane, group], 0, depth, SHORT)
            peak, total = load_short(work, start), splat_short(work, 0.0)
            for place in range(start, start + models * SHORT, SHORT):
                peak = maximum(peak, load_short(work, place))
            for place in range(start, start + models * SHORT, SHORT):
                total = total + exp(work, clamp(work, load_short(work, place) - peak, -16.0, 0.0))
            store(result[plane, column], group * SHORT, log(work, total) + peak)


class Likelihoods:
    """`white._likelihoods` for ``(N, P, D)`` energies and a ``(rungs, M, D)`` table, both in float32."""

    def __init__(self, energies: Tensor, table: Tensor) -> None:
        count, self.patches, depth = energies.shape
        groups = np.zeros((count, -(-self.patches // SHORT) * SHORT, depth), np.float32)
        groups[:, : self.patches] = energies.numpy()
        self.energies = groups.reshape(count, -1, SHORT, depth).swapaxes(2, 3).reshape(count, -1, SHORT * depth)
        self.table, self.threads = array(table).reshape(len(table), -1), team.size_for(energies.numel())
        self.scratch = aligned((self.threads, (table.shape[1] + ROWS) * (depth + SHORT)), np.float32)

    def __call__(self, rungs: Tensor) -> Tensor:
        chosen = np.empty((len(self.energies), rungs.shape[1]), np.int64)
        chosen[:] = rungs.numpy().clip(0, len(self.table) - 1)  # The kernel checks nothing, and NaN gives any number.
        result = np.empty((*chosen.shape, SHORT * self.energies.shape[1]), np.float32)
        team.run(_fits, self.threads, self.scratch, self.energies, self.table, chosen, result)
        return torch.from_numpy(result[..., : self.patches].swapaxes(1, 2))
