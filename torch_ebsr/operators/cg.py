"""Batched, preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.devices import constant, may_read
from ..utils.graphs import replayed

# Steps between two looks at whether every system has stopped, on devices where a look makes the host wait.
ACCELERATOR_CHECK_INTERVAL = 20
# It divides that interval.
SETTLING_STEPS = 10
# Added to the dot products, so that a system which is already solved divides zero by this.
GUARD = 1e-30


class Stopping(NamedTuple):
    """Stop after ``steps``, or once the preconditioned residual norm is ``tolerance`` times its first value.

    With a tolerance of 0, the host never looks at the residual.
    """

    steps: int
    tolerance: float = 1e-4
    #: Whether a solve with ``W`` is preconditioned by a sparse factor of its inverse, in place of its diagonal. Such
    #: steps cost a third more, and go twice as far where γ differs greatly from one direction to another.
    factored: bool = False
    #: Above 0, a system also stops once `SETTLING_STEPS` steps have moved it by no more than this root mean square.
    settled: float = 0.0

    def times(self, factor: float) -> "Stopping":
        """The same, with a multiple of the steps."""
        return self._replace(steps=math.ceil(factor * self.steps))


#: Takes planes, and puts their product with a matrix in the second argument.
Product = Callable[[Tensor, Tensor], object]


def with_margins(shape: Sequence[int], like: Tensor, margin: int) -> Tensor:
    """Planes of zeros, each with ``margin`` more before it and after it in memory."""
    pixels = shape[-2] * shape[-1]
    return like.new_zeros(*shape[:-2], pixels + 2 * margin).narrow(-1, margin, pixels).unflatten(-1, shape[-2:])


def descend(
    product: Product,
    rhs: Tensor,
    precondition: Product,
    stopping: Stopping,
    coupled: int = 1,
    margin: int = 0,
    rarely: bool = False,
    captures: bool = False,
) -> tuple[Tensor, Tensor]:
    """`conjugate_gradient` with any preconditioner, for systems of ``coupled`` consecutive entries of the first axis.

    A step has five operations besides its two products, because on a GPU their number sets the time. To that end the
    direction is kept divided by ``r · z``, so that the next one is this plus ``z / (r · z)``. The slope along it is
    then 1 in theory, but must be measured, or steps past convergence would diverge. In memory, each plane that the
    products are given has ``margin`` zeros before it and after it. Off the CPU, or with ``rarely``, the host looks only
    every `ACCELERATOR_CHECK_INTERVAL` steps whether it may stop. With ``captures``, a step is one CUDA graph.
    """
    guard, pixels = constant(GUARD, rhs.dtype, rhs.device), rhs.shape[-2] * rhs.shape[-1]
    interval = ACCELERATOR_CHECK_INTERVAL if rarely or not rhs.is_cpu else 1
    vectors = with_margins((5, *rhs.shape), rhs, margin)
    negated, residual, direction, pushed, descent = vectors

    def pooled(values: Tensor, reduce: Callable[..., Tensor] = torch.sum) -> Tensor:
        """For each plane, the value of its whole system."""
        if coupled == 1:
            return values
        systems = values.unflatten(-rhs.ndim, (-1, coupled))
        return reduce(systems, -rhs.ndim, keepdim=True).expand_as(systems).reshape(values.shape)

    def dots(several: Tensor, one: Tensor) -> Tensor:
        # As a row times columns. The transposed product takes a CPU several times as long.
        columns = several.view(len(several), -1, pixels).permute(1, 2, 0)
        sums = torch.baddbmm(guard, one.view(-1, 1, pixels), columns)
        return pooled(sums.movedim(2, 0).view(-1, *rhs.shape[:-2], 1, 1))

    def turn() -> Tensor:
        """Find the next direction, and return ``r · z``."""
        precondition(residual, descent)
        energy = dots(residual[None], descent)[0]
        direction.addcdiv_(descent, energy)
        return energy

    def move() -> None:
        product(direction, pushed)
        slope, curvature = dots(vectors[1::2], direction)
        vectors[:2].addcmul_(vectors[2:4], slope / curvature, value=-1)

    def advance() -> Tensor:
        move()
        return turn()

    norm = pooled(torch.linalg.vector_norm(rhs, torch.inf, (-2, -1), keepdim=True), torch.amax).clamp_min(GUARD)
    torch.div(rhs, norm, out=residual)
    energy = first_energy = turn()
    energies = replayed(advance, rhs.device) if captures else (advance() for _ in range(stopping.steps))
    share = max(stopping.tolerance, torch.finfo(rhs.dtype).eps) ** 2
    active, earlier = energy > 2 * coupled * GUARD, negated.clone() if stopping.settled else negated
    steps, moving = active * stopping.steps, active.numel()
    for step in range(stopping.steps):
        if stopping.tolerance and step % interval == 0 and 0 < step <= stopping.steps - interval:
            active = active & (energy > guard.add(first_energy, alpha=share))
            if stopping.settled and step % SETTLING_STEPS == 0:
                moved = pooled(earlier.sub_(negated).square_().mean((-2, -1), keepdim=True), torch.mean).sqrt() * norm
                active, earlier = active & (moved > stopping.settled), earlier.copy_(negated)
            steps = steps.where(active, steps.clamp_max(step))
            before, moving = moving, int(active.sum()) if may_read(active) else -step
            if not moving:
                break
            if moving != before:
                vectors[1:].mul_(active)
        if step + 1 < stopping.steps:
            energy = next(energies)
        else:
            move()
    return torch.addcmul(constant(0, rhs.dtype, rhs.device), negated, norm, value=-1), steps[..., 0, 0]


def scaling(factors: Tensor) -> Product:
    """The product with a diagonal matrix."""
    return lambda x, target: torch.mul(x, factors, out=target)


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor], rhs: Tensor, inverse_diagonal: Tensor, stopping: Stopping
) -> tuple[Tensor, Tensor]:
    """Solve ``apply(x) = rhs`` from ``x = 0``, for a symmetric positive definite ``apply``.

    Each plane (the last two axes) is a system of its own, with its own step sizes, and is frozen once it meets
    ``stopping``. To start from ``x0``, solve for the correction with ``rhs - apply(x0)``.

    Returns the solution and the number of steps that each system took.
    """
    return descend(lambda x, target: target.copy_(apply(x)), rhs, scaling(inverse_diagonal), stopping)
