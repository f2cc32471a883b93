"""torchvision v2 transforms: `SuperResolve`, and `Degrade`, the forward model that it inverts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .files import Picture
from .files.upscaling import fill_hidden, upscale_picture
from .operators.kernels import KernelLike
from .operators.sizes import ScaleLike, factors, input_size
from .solvers.single import EBSRSolver
from .utils import checks
from .utils.tensors import to_dtype, working_dtype

__all__ = ["Degrade", "SuperResolve"]

_Geometry = (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)


class _Resample(v2.Transform):
    """Sends each kind of input to the method for it. Labels pass through."""

    def __init__(self, solver: EBSRSolver) -> None:
        super().__init__()
        self.solver = solver

    def _shifts(self, small: Sequence[int], large: Sequence[int]) -> list[float]:
        """How far a corner-aligned pixel lies before the centre of its block on each axis, in large pixels."""
        return [(b / a - 1) / 2 * (self.solver.align == "corner") for a, b in zip(small, large, strict=True)]

    def forward(self, *inputs: Any) -> Any:
        if len(inputs) == 1 and isinstance(inputs[0], np.ndarray):
            raise TypeError(
                f"{type(self).__name__} takes tensors and PIL images, not a numpy array of shape {inputs[0].shape}: "
                "put torchvision's v2.ToImage() before it"
            )
        return super().forward(*inputs)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return self._picture(Picture.from_pil(inpt)).to_pil()
        if isinstance(inpt, _Geometry):
            return self._geometry(inpt)
        if isinstance(inpt, tv_tensors.Mask):
            return tv_tensors.wrap(self._mask(inpt.as_subclass(Tensor)), like=inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._image(inpt.as_subclass(Tensor)), like=inpt)
        if isinstance(inpt, tv_tensors.TVTensor) or inpt.ndim < 2:
            return inpt
        return self._image(inpt)

    def _move(self, shapes: Any, shifts: Sequence[float]) -> Any:
        """Shift boxes by (rows, columns). Key points count pixels, not edges, so corner alignment only scales them."""
        if isinstance(shapes, tv_tensors.KeyPoints) or not any(shifts):
            return shapes
        return v2.functional.affine(shapes, 0.0, list(shifts[::-1]), 1.0, [0.0, 0.0])

    def _nearest(self, mask: Tensor, size: Sequence[int]) -> Tensor:
        """Resize by taking the nearest pixel under the solver's alignment."""
        for dim, count in zip((-2, -1), size, strict=True):
            length, index = mask.shape[dim], torch.arange(count, device=mask.device)
            if self.solver.align == "corner":
                nearest = (2 * index * length + count - 1) // (2 * count)
            else:
                nearest = (2 * index + 1) * length // (2 * count)
            mask = mask.index_select(dim, nearest.clamp_max(length - 1))
        return mask

    def _image(self, image: Tensor) -> Tensor:
        raise NotImplementedError

    def _picture(self, picture: Picture) -> Picture:
        raise NotImplementedError

    def _mask(self, mask: Tensor) -> Tensor:
        raise NotImplementedError

    def _geometry(self, shapes: Any) -> Any:
        raise NotImplementedError


class SuperResolve(_Resample):
    """Enlarge images and videos with `EBSRSolver`, whose arguments these are. Masks, boxes and key points follow."""

    def __init__(self, scale: ScaleLike | None = None, kernel: KernelLike = "bicubic", **options: Any) -> None:
        super().__init__(EBSRSolver(scale, kernel, **options))

    def __repr__(self) -> str:
        return f"SuperResolve({self.solver.extra_repr()})"

    def _image(self, image: Tensor) -> Tensor:
        return self.solver(image)

    def _picture(self, picture: Picture) -> Picture:
        return upscale_picture(self.solver, picture)

    def _mask(self, mask: Tensor) -> Tensor:
        return self._nearest(mask, self.solver.output_size(mask.shape))

    def _geometry(self, shapes: Any) -> Any:
        size = self.solver.output_size(shapes.canvas_size)
        return self._move(
            v2.functional.resize(shapes, list(size)), [-shift for shift in self._shifts(shapes.canvas_size, size)]
        )


class Degrade(_Resample):
    """Crop to a multiple of a whole scale, blur, decimate and add noise. Masks, boxes and key points follow.

    ``noise_std`` is in the input's units, and the noise comes from torch's global generator, as in other transforms.
    The other arguments are those of `EBSRSolver`.
    """

    def __init__(
        self,
        scale: ScaleLike,
        kernel: KernelLike = "bicubic",
        *,
        align: str = "center",
        boundary: str = "symmetric",
        noise_std: float | None = 0.0,
    ) -> None:
        # The forward model is linear, so no range of values is suspect.
        unlimited = torch.finfo(torch.float32).max
        super().__init__(EBSRSolver(scale, kernel, align=align, boundary=boundary, prior="dct", data_range=unlimited))
        self.noise_std = float(checks.noise_levels(noise_std or 0.0))

    def __repr__(self) -> str:
        settings = self.solver.settings()
        shown = ", ".join(f"{name}={settings[name]!r}" for name in ("scale", "kernel", "align", "boundary"))
        return f"Degrade({shown}, noise_std={self.noise_std})"

    def _cropped_size(self, size: Any) -> list[int]:
        pairs = list(zip(size[-2:], factors(self.solver.scale), strict=True))
        if any(side < factor for side, factor in pairs):
            raise ValueError(f"a {size[-2]}×{size[-1]} image is smaller than the scale {self.solver.scale}")
        return [side - side % factor if isinstance(factor, int) else side for side, factor in pairs]

    def _reduce(self, image: Tensor, noise_std: float) -> Tensor:
        checks.check_images(image, self.solver.data_range)
        height, width = self._cropped_size(image.shape)
        small = self.solver.degrade(image[..., :height, :width].to(working_dtype(image.dtype)))
        return to_dtype(small + noise_std * torch.randn_like(small) if noise_std else small, image.dtype)

    def _image(self, image: Tensor) -> Tensor:
        return self._reduce(image, self.noise_std)

    def _picture(self, picture: Picture) -> Picture:
        if picture.alpha is None:
            return Picture(self._image(picture.pixels), None, picture.profile)
        return Picture(self._image(fill_hidden(picture)), self._reduce(picture.alpha, 0.0), picture.profile)

    def _mask(self, mask: Tensor) -> Tensor:
        height, width = self._cropped_size(mask.shape)
        return self._nearest(mask[..., :height, :width], input_size((height, width), self.solver.scale, None))

    def _geometry(self, shapes: Any) -> Any:
        large = self._cropped_size(shapes.canvas_size)
        small = input_size(large, self.solver.scale, None)
        shapes = v2.functional.crop(self._move(shapes, self._shifts(small, large)), 0, 0, *large)
        return v2.functional.resize(shapes, list(small))
