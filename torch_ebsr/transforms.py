"""torchvision v2 transforms: `SuperResolve`, the forward model `Degrade` that it inverts, and `RandomDegrade`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from .degradation.blur import Blur, Decimation
from .degradation.history import History, summed_up
from .degradation.jpeg import JpegLike, describe
from .degradation.noise import Noise
from .degradation.value import Degradation, DegradationLike, as_degradation
from .files import Picture
from .files.upscaling import fill_hidden, upscale_picture
from .operators.grid import stretches
from .operators.kernels import KernelLike
from .operators.resize import resize, resize_nearest
from .operators.sizes import ScaleLike, SizeLike, checked_scale, enlarged, factors, input_size
from .simulation.presets import PRESETS
from .solvers.arguments import Call
from .solvers.single import EBSRSolver
from .utils import checks
from .utils.checks import DataRange
from .utils.tensors import to_dtype, working_dtype

_Geometry = (tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)


class _Resample(v2.Transform):
    """Sends each input to a subclass's ``_image``, ``_picture``, ``_mask`` or ``_geometry``. Labels pass through."""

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


class SuperResolve(_Resample):
    """Enlarge images and videos with `EBSRSolver`, whose arguments these are. Masks, boxes and key points follow.

    ``size`` is as in torchvision's ``Resize``: one number is the shorter side, and a side that must shrink is reduced.
    """

    _shorter_side: int | None = None

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike | None = None,
        *,
        size: int | SizeLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if size is not None and not (isinstance(size, Sequence) and len(size) != 1):
            self._shorter_side = checks.whole_number("size", size[0] if isinstance(size, Sequence) else size, 1)
            scale, size = scale or 1, None
        self.solver = EBSRSolver(scale, kernel, size=size, **options)

    @property
    def _align(self) -> str:
        return self.solver.align

    def __repr__(self) -> str:
        size = f"size={self._shorter_side}, " if self._shorter_side else ""
        return f"SuperResolve({size}{self.solver.extra_repr()})"

    def _size(self, shape: Sequence[int]) -> tuple[int, int]:
        height, width = shape[-2:]
        if not (side := self._shorter_side):
            return enlarged((height, width), self.solver.scale, self.solver.size)
        return (side, side * width // height) if height <= width else (side * height // width, side)

    def _solved_size(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """What the solver is asked for, if not for its scale. It cannot shrink a side."""
        height, width = map(max, self._size(shape), shape[-2:])
        return (height, width) if self._shorter_side or self.solver.size else None

    def _shrunk(self, image: Tensor, size: tuple[int, int]) -> Tensor:
        if image.shape[-2:] == size:
            return image
        return to_dtype(resize(image.to(working_dtype(image.dtype)), size, self._align), image.dtype)

    def _image(self, image: Tensor) -> Tensor:
        return self._shrunk(self.solver(image, size=self._solved_size(image.shape)), self._size(image.shape))

    def _picture(self, picture: Picture) -> Picture:
        size = self._size(shape := picture.pixels.shape)
        large = upscale_picture(self.solver, picture, size=self._solved_size(shape))
        alpha = None if large.alpha is None else self._shrunk(large.alpha, size)
        return replace(large, pixels=self._shrunk(large.pixels, size), alpha=alpha)

    def _mask(self, mask: Tensor) -> Tensor:
        return resize_nearest(mask, self._size(mask.shape), self._align)

    def _geometry(self, shapes: Any) -> Any:
        size = self._size(shapes.canvas_size)
        shifts = [-axis.shift for axis in stretches(shapes.canvas_size, size, self._align)]
        return self._move(v2.functional.resize(shapes, list(size)), shifts)


class Degrade(_Resample):
    """Crop to a multiple of a whole scale, blur, decimate, add noise and compress. Masks, boxes and key points follow.

    ``noise_std`` is in the input's units, and the noise comes from torch's global generator, as in other transforms.
    The other arguments are those of `EBSRSolver`. A `Degradation` may stand in place of them all.
    """

    _generator: torch.Generator | None = None

    def __init__(
        self,
        scale: ScaleLike | None = None,
        kernel: KernelLike = "bicubic",
        *,
        align: str = "center",
        boundary: str = "symmetric",
        noise_std: float | None = 0.0,
        noise_model: Noise | None = None,
        jpeg: JpegLike = None,
        data_range: DataRange = 1.0,
        degradation: DegradationLike | None = None,
    ) -> None:
        super().__init__()
        if degradation is None:
            if scale is None:
                raise ValueError("give a scale or a degradation")
            level = noise_std if checks.is_map(noise_std) else noise_std or None
            parts = {"align": align, "boundary": boundary, "noise_std": level, "noise_model": noise_model}
            degradation = replace(Degradation.of(scale, kernel, jpeg=jpeg, **parts), data_range=data_range)
        self.degradation = as_degradation(degradation).of_reference()
        if not self.degradation.blur.search:
            self.degradation.blur.taps(self.degradation.decimation.grid)

    @property
    def _align(self) -> str:
        return self.degradation.align

    @property
    def noise_std(self) -> float:
        """The level of the noise, which may be set."""
        return float(self.degradation.noise_std.mean())

    @noise_std.setter
    def noise_std(self, level: float) -> None:
        self.degradation = self.degradation.replaced(noise_std=level)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored a solver in place of the degradation."""
        if solver := state["_modules"].pop("solver", None):
            known, _ = solver.known_degradation((1, 1), Call(noise_std=state.pop("noise_std")))
            state["degradation"] = known
        super().__setstate__(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The state dicts of earlier releases hold that solver's prior, which was never used."""
        for name in [name for name in state if name.startswith(f"{prefix}solver.prior.")]:
            del state[name]
        super()._load_from_state_dict(state, prefix, *arguments)

    def __repr__(self) -> str:
        known = self.degradation
        kernel = name if isinstance(name := known.blur.kernels[0], str) else "custom"
        shown = f"scale={known.scale!r}, kernel={kernel!r}, align={known.align!r}, boundary={known.boundary!r}"
        jpeg = f", jpeg={describe(known.compressions)!r}" if any(known.compressions) else ""
        return f"Degrade({shown}, noise_std={self.noise_std}{jpeg})"

    def _cropped_size(self, size: Any) -> list[int]:
        pairs = list(zip(size[-2:], factors(self.degradation.scale), strict=True))
        if any(side < factor for side, factor in pairs):
            raise ValueError(f"a {size[-2]}×{size[-1]} image is smaller than the scale {self.degradation.scale}")
        return [side - side % factor if isinstance(factor, int) else side for side, factor in pairs]

    def _reduce(self, image: Tensor, degradation: Degradation) -> Tensor:
        checks.check_layout(image)
        height, width = self._cropped_size(image.shape)
        return degradation.apply(image[..., :height, :width], generator=self._generator)

    def _image(self, image: Tensor) -> Tensor:
        return self._reduce(image, self.degradation)

    def _picture(self, picture: Picture) -> Picture:
        pixels, alpha = self._image(fill_hidden(picture.pixels, picture)), picture.alpha
        if alpha is not None:
            alpha = self._reduce(alpha, self.degradation.replaced(noise_std=0, jpeg="off"))
        return Picture(pixels, alpha, picture.profile)

    def _mask(self, mask: Tensor) -> Tensor:
        height, width = large = self._cropped_size(mask.shape)
        return resize_nearest(mask[..., :height, :width], input_size(large, self.degradation.scale, None), self._align)

    def _geometry(self, shapes: Any) -> Any:
        large = self._cropped_size(shapes.canvas_size)
        small = input_size(large, self.degradation.scale, None)
        shapes = self._move(shapes, [axis.shift for axis in stretches(small, large, self._align)])
        return v2.functional.resize(v2.functional.crop(shapes, 0, 0, *large), list(small))


class RandomDegrade(_Resample):
    """`Degrade` under a realistic history that is drawn anew for each call, and for each image of a batch.

    The frames of a video share their history, and so do the images of one sample. The result is in whole 8-bit levels.

    Args:
        scale: Any number from 1 to 8.
        preset: ``"camera"``, ``"real-esrgan"``, ``"classical"``, ``"resized"`` or ``"enlarged"``.
        seed: It gives the transform a random stream of its own. Without one, it uses torch's global generator. In a
            ``DataLoader``'s worker the stream also depends on that worker's seed, so no two workers or epochs repeat.
        data_range: The value of white in float images, or (black, white).
    """

    def __init__(
        self, scale: float, preset: str = "camera", *, seed: int | None = None, data_range: DataRange = 1.0
    ) -> None:
        super().__init__()
        self.scale, self.preset = checked_scale(scale), checks.one_of("preset", preset, PRESETS)
        if isinstance(self.scale, tuple):
            raise ValueError(f"RandomDegrade takes one scale for both axes, got {scale!r}")
        self.seed = None if seed is None else checks.whole_number("seed", seed, 0)
        self.data_range = checks.checked_range(data_range)
        self._streams: dict[int, torch.Generator] = {}

    def _stream(self) -> torch.Generator | None:
        if self.seed is None:
            return None
        worker = info.seed if (info := get_worker_info()) else 0
        if worker not in self._streams:
            start = np.random.SeedSequence([self.seed, worker]).generate_state(1)[0]
            self._streams[worker] = torch.Generator().manual_seed(int(start))
        return self._streams[worker]

    def _next_seed(self, generator: torch.Generator | None = None) -> int:
        generator = generator or self._stream()
        return int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))

    def _histories(self, like: Any, seed: int) -> list[History]:
        shape = like.shape[:-3] if isinstance(like, Tensor) else ()
        frames = like.shape[-4] if isinstance(like, tv_tensors.Video) else 1
        random = np.random.default_rng(seed)
        drawn = [PRESETS[self.preset](self.scale, random) for _ in range(max(math.prod(shape) // max(frames, 1), 1))]
        return [tuple(steps) for steps in drawn for _ in range(frames if len(drawn) > 1 else 1)]

    def draw(self, like: Any = None, *, generator: torch.Generator | None = None) -> Degradation:
        """One random `Degradation`, or one with a history for each image of the batch ``like``.

        Its ``apply`` makes the input, and its ``histories`` hold every step that was drawn. Its kernel, noise and JPEG
        come as near to those as a solver can be told. The noise is that of a mid-grey with the channels of ``like``.
        """
        if not isinstance(like, Tensor | Image.Image | None):
            raise TypeError(f"draw takes the image or the batch that is to be degraded, got {type(like).__name__}")
        channels = 3 if like is None else v2.functional.get_dimensions(like)[0]
        histories = self._histories(like, self._next_seed(generator))
        kernels, noises, stored = zip(*(summed_up(one, self.scale, channels) for one in histories), strict=True)
        return Degradation(
            Decimation(self.scale),
            Blur(kernels),
            noises,
            stored,
            noise_range=(0.0, 1.0),
            data_range=self.data_range,
            histories=tuple(histories),
        )

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        return {"seed": self._next_seed()}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        is_image = not isinstance(inpt, (*_Geometry, tv_tensors.Mask))
        histories = tuple(self._histories(inpt, params["seed"])) if is_image else ()
        drawn = replace(Degradation.of(self.scale), data_range=self.data_range, histories=histories)
        degrade = Degrade(degradation=drawn)
        degrade._generator = self._stream()
        return degrade.transform(inpt, params)
