"""The input of a call whose solver has a `LinearOperator`."""

from typing import Any

import torch
from torch import Tensor

from ..estimation.levels.measured import measured_noise
from ..operators.grid import Grid
from ..operators.linear import LinearOperator, real_numbers
from ..operators.probed import Probed, signs
from ..utils import checks
from ..utils.checks import DataRange
from ..utils.devices import may_read, placed_like
from ..utils.tensors import working_dtype
from .batch import Batch, Group
from .bounds import BoundsLike
from .planes import Planes
from .sources.operator import OperatorSource
from .value import Degradation


def _checked_data(linear: LinearOperator, y: Any) -> Tensor:
    """``y`` in the type that is computed in, if the operator gives data like it and passes its check."""
    if not isinstance(y, Tensor) or y.ndim < 2 or not y.numel():
        got = tuple(y.shape) if isinstance(y, Tensor) else type(y).__name__
        raise ValueError(f"expected a tensor (N, ...) with the operator's data for at least one image, got {got}")
    y = y if y.is_complex() else y.to(working_dtype(y.dtype))
    probe = signs(0, y.real.new_empty(len(y), *linear.shape)).contiguous()
    with torch.no_grad():
        made = linear(probe)
    if not isinstance(made, Tensor) or made.shape != y.shape or (y.is_complex() and not made.is_complex()):
        got = f"{tuple(made.shape)} {made.dtype}" if isinstance(made, Tensor) else type(made).__name__
        raise ValueError(f"the data are {tuple(y.shape)} {y.dtype}, but for {len(y)} images the operator gives {got}")
    if may_read(y):
        linear.check(probe)
    return y.to(made.dtype) if made.is_complex() else y


def _for_each_number(values: Tensor, y: Tensor) -> Tensor:
    """What has the shape of ``y``, as ``(N, M)``."""
    return values.flatten(1).repeat_interleave(2 if y.is_complex() else 1, 1)


class Measured(Batch):
    """Data ``(N, ...)``. To the rest of a call it is a batch of flat images, with a source of its own.

    ``noise_std`` is None, one level for all images or for each, or a tensor that broadcasts to the data.
    """

    def __init__(
        self,
        y: Any,
        linear: LinearOperator,
        noise_std: Any,
        mask: Tensor | None,
        data_range: DataRange | None,
        bounds: BoundsLike,
    ) -> None:
        y = _checked_data(linear, y)
        operator, values = Probed(linear, y), real_numbers(y)
        valid = None if mask is None else _for_each_number(checks.checked_mask(mask, y), y)
        values = values if valid is None else values.where(valid, 0)
        if may_read(values) and not values.isfinite().all():
            raise ValueError("the data contain NaN or infinity: to ignore such values, pass mask=y.isfinite()")
        with torch.no_grad():
            flat = values.new_ones(len(y), operator.coupled, operator.height, operator.width)
            response = real_numbers(linear(flat.view(len(y), *linear.shape))) * (1 if valid is None else valid)
            # An operator that is all but blind to the mean leaves it at zero.
            least = 1e-6 * operator.gain.square() * operator.is_used.sum(1)
            flat *= ((response * values).sum(1) / (response.square().sum(1) + least)).view(-1, 1, 1, 1)
        size = (operator.height, operator.width)
        super().__init__(flat, Degradation.of(1, "none"), Grid(size, size), data_range, "all", bounds)
        planes = Planes(flat, max(self.ranges), bounds=self.bounds)
        if noise_std is None:
            stds = measured_noise(operator, y, valid, planes.unit)[:, None]
        elif max(checks.shape_of(noise_std)[1:], default=1) > 1:
            checks.noise_levels(noise_std)
            stds = _for_each_number(checks.broadcast("noise_std", torch.as_tensor(noise_std).to(values), y.shape), y)
        else:
            levels = placed_like(checks.noise_levels(noise_std), values)
            checks.one_or_each("noise levels", len(levels), len(y))
            stds = levels.expand(len(y))[:, None]
        self.source, self.image_shape = OperatorSource(planes, operator, values, stds, valid), linear.shape
        #: Of an operator, only the noise can be told in this form.
        self.found = Degradation.of(1, "none", noise_model=self.source.noises)

    def groups(self, found: Degradation) -> list[Group]:
        return [(list(range(len(self))), self.source)]
