"""`Problem` and `Method`, and the functions that took them, as a layer over today's sources and plans."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..backends import Backend, choose_backend
from ..degradation.batch import each
from ..degradation.noise import Noise
from ..degradation.planes import Planes
from ..degradation.sources.burst import BurstSource
from ..degradation.sources.frame import Source
from ..degradation.sources.jpeg import JpegSource
from ..estimation.kernel.search import shake_doubts
from ..estimation.registration.register import Registration
from ..inference.loop import Iterate, infer
from ..inference.tiling import Piece
from ..observations import Observation
from ..observations.compression import Compression
from ..operators.cg import Stopping
from ..operators.color import COLOR_SPACES, YCBCR, Colors
from ..operators.grid import Grid
from ..operators.kernels import KernelLike, Taps, as_tensor
from ..operators.sampling import Sampling
from ..priors import Prior
from ..solvers import pieces, posterior
from ..solvers.solve import Solution, Solve
from ..utils.checks import DataRange, one_or_each
from ..utils.progress import Progress


class Degradation(NamedTuple):
    noise_std: Tensor
    kernel: Tensor
    jpeg: list[Compression | None]


class Method(NamedTuple):
    prior: Prior
    iterations: int
    stopping: Stopping
    boundary: str
    backend: str
    tile: int | None
    ensemble: bool = False
    infer: Callable[[Observation, Prior, Stopping, int], Iterator[Iterate]] = infer

    def make_backend(self, taps: Taps, precision: Tensor, sampling: Sampling | None = None) -> Backend:
        return choose_backend(self.backend, precision)(taps, self.boundary, precision, sampling)

    def solve_chroma(
        self, observation: Observation, luma: Tensor, luma_variances: Tensor, quick: bool = False
    ) -> Iterate:
        return pieces.solve_chroma(_plan(self), observation, luma, luma_variances, quick)


def _plan(method: Method) -> pieces.Plan:
    return pieces.Plan(*method[:3], method.tile, method.ensemble, method.infer)


class Problem:
    def __init__(
        self,
        images: Tensor,
        taps: Taps,
        noise_std: Tensor | None,
        color: str,
        data_range: DataRange,
        *,
        mask: Tensor | None = None,
        backend: str = "auto",
        least_estimate: float = 0.0,
    ) -> None:
        self.batch_shape, self.taps, self.least_estimate = images.shape[:-3], taps, least_estimate
        one_or_each("kernels", len(taps), self.batch_shape.numel())
        flat = images.reshape(-1, *images.shape[-3:])
        valid = None if mask is None else mask.expand(images.shape).reshape(flat.shape)
        space = self._color_space(color) if images.shape[-3] == 3 else None
        self._planes = planes = Planes(flat, data_range, space, color == "all", valid, backend)
        self.planes, self.offset, self.unit, self.dtype = planes.values, planes.offset, planes.unit, planes.dtype
        self.color_space, self.solves_chroma, self.leading = space, planes.solves_chroma, planes.leading
        self.valid, self.noise_gains, self.noise_is_given = planes.valid, planes.noise_gains, noise_std is not None
        if noise_std is not None:
            self._noises = each("noise levels", [Noise(level) for level in noise_std], len(flat))
        else:
            self._noises = Noise.estimate(self._frames("symmetric", ()), least_estimate) if len(flat) else []
        source = self._frames("symmetric", self._noises)
        self.levels, self.plane_noise = source.levels, source.plane_noise

    def _color_space(self, color: str) -> Colors:
        return COLOR_SPACES[color]

    def _frames(self, boundary: str, noises: Sequence[Noise]) -> Source:
        return Source(self._planes, self.taps, boundary, noises)

    def _source(self, method: Method) -> Source:
        self._planes.backend = method.backend
        return self._frames(method.boundary, self._noises)

    def pieces(self, method: Method) -> Iterator[Piece]:
        return iter(self._source(method).pieces(method.tile, method.prior))

    def observe(self, piece: Piece, planes: slice, method: Method) -> Observation:
        return self._source(method)._observe(piece, planes, None)

    def observe_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Observation:
        return self.observe(piece, slice(1, 3), method)

    def note(self, piece: Piece, luma: Iterate) -> None:
        """Keep what is to be reported of a solved piece, beside the image."""

    def input_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Tensor:
        return pieces.input_chroma(self._source(method), _plan(method), piece, luma)

    def noise_std(self, plane_noise: Tensor) -> Tensor:
        return self.unflatten(self._frames("symmetric", self._noises).noise_std(plane_noise))

    def canvas(self, dtype: torch.dtype, *extra: int) -> Tensor:
        return self._planes.canvas(self.taps.scale, dtype, *extra)

    def channels(self, planes: Tensor) -> Tensor:
        return self._planes.channels(planes)

    def restore(self, planes: Tensor, images: slice, dtype: torch.dtype | None = None) -> Tensor:
        return self._planes.restore(planes, images, dtype)

    def unflatten(self, x: Tensor, dim: int = 0) -> Tensor:
        return x.reshape((*x.shape[:dim], *self.batch_shape, *x.shape[dim + 1 :]))


class JpegProblem(Problem):
    def __init__(self, compressions: Sequence[Compression], *arguments: Any, **options: Any) -> None:
        self.compressions, self.grid_offset = compressions, compressions[0].offset or (0, 0)
        super().__init__(*arguments, **options)

    def _color_space(self, color: str) -> Colors:
        return YCBCR

    def _frames(self, boundary: str, noises: Sequence[Noise]) -> Source:
        return JpegSource(self.compressions, self._planes, self.taps, boundary, noises)


class ReferenceProblem(Problem):
    def __init__(
        self, frames: Tensor, valid: Tensor | None, reference: int, *arguments: Any, progress: Progress, **options: Any
    ) -> None:
        mask = None if valid is None or valid[reference].all() else valid[reference, None]
        super().__init__(frames[reference, None], *arguments, mask=mask, **options)
        self.progress, self.weights = progress, self.planes.new_zeros(len(frames), *frames.shape[2:])
        self.weights[reference] = 1 if self.valid is None else self.valid[0].to(self.weights.dtype).mean(0)

    def pieces(self, method: Method) -> Iterator[Piece]:
        return iter(self.progress(list(super().pieces(method)), "solving"))


class BurstProblem(ReferenceProblem):
    def __init__(
        self,
        registration: Registration,
        frames: Tensor,
        valid: Tensor | None,
        reference: int,
        *arguments: Any,
        **options: Any,
    ) -> None:
        super().__init__(frames, valid, reference, *arguments, **options)
        self.frames, self._burst = frames, (frames, valid, reference, registration)

    def _source(self, method: Method) -> Source:
        return BurstSource(super()._source(method), *self._burst)

    def observe_chroma(self, piece: Piece, luma: Iterate, method: Method) -> Observation:
        return self._source(method).observe(piece, luma)

    def note(self, piece: Piece, luma: Iterate) -> None:
        source = BurstSource(self._frames("symmetric", self._noises), *self._burst)
        source.note_trust(self.weights[None], self._burst[2], piece, luma.observation)


def _posed(problem: Problem, method: Method) -> Source:
    """The problem's source, asking the problem's own methods, which a subclass may have replaced."""
    source, leading = problem._source(method), slice(0, problem.leading)

    def observe(piece: Piece, luma: Iterate | None = None) -> Observation:
        return problem.observe_chroma(piece, luma, method) if luma else problem.observe(piece, leading, method)

    vars(source).update(observe=observe, pieces=lambda *_: list(problem.pieces(method)))
    return source


def solve_pieces(
    problem: Problem, method: Method, diagnose: bool = False, chroma_posterior: bool = False
) -> Iterator[pieces.SolvedPiece]:
    for solved in pieces.solved_pieces(_posed(problem, method), _plan(method), diagnose, chroma_posterior):
        problem.note(solved.piece, solved.states[0])
        yield solved


def mean(problem: Problem, method: Method, dtype: torch.dtype) -> Tensor:
    image = problem.canvas(dtype)
    for piece, planes, *_ in solve_pieces(problem, method):
        piece.write(image, problem.restore(planes, piece.images, dtype))
    return image


def diagnosed_mean(problem: Problem, method: Method, dtype: torch.dtype, keep_variances: bool) -> tuple[Tensor, ...]:
    (count, _, height, width), scale = problem.planes.shape, problem.taps.scale
    grid = Grid((height, width), (scale * height, scale * width))
    solve = Task([(range(count), problem)], method, grid, torch.Size([count]), "none", [])._solve()
    solve.solved_dtype = dtype
    image, noise_std, variances, history, *_ = vars(solve.solution(keep_variances)[0]).values()
    steps, change = (torch.stack(part, 1) for part in zip(*history, strict=True))
    return image, problem.unflatten(noise_std), variances, steps, change


def samples(
    problem: Problem, method: Method, dtype: torch.dtype, keys: Sequence[Sequence[int]], count: int, calibrated: bool
) -> Tensor:
    return posterior.drawn(_posed(problem, method), _plan(method), dtype, keys, count, calibrated)


def std(problem: Problem, method: Method, dtype: torch.dtype, count: int, calibrated: bool) -> Tensor:
    return posterior.drawn_std(_posed(problem, method), _plan(method), dtype, count, calibrated)


def noise_under_shake(problem: Problem) -> Tensor:
    floor = problem.unit * as_tensor(shake_doubts(problem.taps), problem.planes) / problem.noise_gains[0]
    return problem.noise_std(problem.plane_noise[:, : problem.leading]).maximum(floor)


@dataclass(frozen=True)
class Task:
    groups: Sequence[tuple[Sequence[int], Problem]]
    method: Method
    grid: Grid
    batch_shape: torch.Size
    kernel: KernelLike
    jpeg: list[Compression | None]

    def _kernels(self) -> Tensor:
        kernels = as_tensor(self.grid.kernels(self.kernel), self.groups[0][1].planes)
        return kernels.expand(self.batch_shape.numel(), -1, -1).reshape(*self.batch_shape, *kernels.shape[1:])

    def _solve(self) -> Solve:
        """Today's solve, with stand-ins for the little that it reads of a batch and of a degradation."""
        groups = [(places, _posed(problem, self.method)) for places, problem in self.groups]
        given = torch.empty(0, 0, dtype=self.groups[0][1].dtype)
        batch = SimpleNamespace(
            bounds=None, groups=lambda _: groups, grid=self.grid, shape=self.batch_shape, given=given, frames=given
        )
        found = SimpleNamespace(bounds=None, boundary=self.method.boundary, kernel=self._kernels(), jpeg=self.jpeg)
        return Solve(cast(Any, batch), cast(Any, found), _plan(self.method))

    def collect(self, compute: Callable[[Sequence[int], Problem], Sequence[Tensor]]) -> list[Tensor]:
        problems = iter(self.groups)
        return self._solve().collect(lambda *_: compute(*next(problems)))

    def degradation(self) -> Degradation:
        (noise_std,) = self.collect(lambda _, problem: [problem.noise_std(problem.plane_noise[:, : problem.leading])])
        return Degradation(noise_std, self._kernels(), self.jpeg)

    def mean(self) -> Tensor:
        return self._solve().mean()

    def solution(self, keep_variances: bool = True) -> Solution:
        return self._solve().solution(keep_variances)[0]

    def samples(self, count: int, generator: torch.Generator | None, calibrated: bool) -> Tensor:
        return self._solve().samples(count, generator, calibrated)

    def std(self, count: int, calibrated: bool) -> Tensor:
        return self._solve().std(count, calibrated)
