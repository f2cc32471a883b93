"""A quick, smooth fill for holes of any size."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..utils.devices import may_read

# A hole of less depth needs no more steps than any solve.
LEAST_DEPTH = 6


def fill(x: Tensor, valid: Tensor) -> Tensor:
    """Replace the pixels of ``(..., h, w)`` where ``valid`` is false by a smooth continuation of the others.

    ``valid`` broadcasts to ``x``. A plane that has no valid pixel becomes zero.
    """
    planes = x.reshape(-1, 1, *x.shape[-2:])
    known = valid.bool().expand(x.shape).reshape(planes.shape)
    planes = planes.where(known, 0)
    if max(x.shape[-2:]) > 1:
        weight = F.avg_pool2d(known.to(x.dtype), 2, ceil_mode=True)
        coarse = fill(F.avg_pool2d(planes, 2, ceil_mode=True) / weight.clamp_min(1e-6), weight > 0)
        planes = torch.where(known, planes, F.interpolate(coarse, x.shape[-2:], mode="bilinear"))
    return planes.reshape(x.shape)


def hole_depths(valid: Tensor) -> list[int]:
    """For each of ``(N, C, h, w)``, how far a pixel can lie from the valid ones of its plane.

    It is 0 below `LEAST_DEPTH`, and where the host may not look.
    """
    if not may_read(valid) or min(valid.shape[2:]) < LEAST_DEPTH:
        return [0] * len(valid)
    depths = []
    for planes in valid[:, :1] if valid.stride(1) == 0 else valid:
        depth = 0
        if not F.max_pool2d(planes.float(), LEAST_DEPTH // 2).all():
            from scipy.ndimage import distance_transform_cdt  # It is slow to import.

            depth = max(int(distance_transform_cdt(~plane).max()) for plane in planes.cpu().numpy())
        depths.append(depth if depth >= LEAST_DEPTH else 0)
    return depths
