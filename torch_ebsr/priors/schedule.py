"""How long the loop runs with a prior. This is the one place that decides when its solves stop."""

from typing import NamedTuple

from ..observations import Observation
from ..operators.cg import Stopping

# A burst gets at least this many iterations by default, because each also weighs the frames anew.
BURST_ITERATIONS = 6
# Likewise under a `LinearOperator`, whose first guess is flat.
OPERATOR_ITERATIONS = 4
# The tolerance where none is stated.
TOLERANCE = 1e-4
# An adaptive schedule stops at the first of these instead, about 0.2 levels from the end of a solve. Under a smooth
# blur the second is enough for that.
LOOSE_TOLERANCE, SMOOTH_TOLERANCE = 7e-4, 1.6e-3
# A JPEG's own errors are far larger than that, so its earlier solves and its last one stop at these.
JPEG_TOLERANCES = (1e-2, 5e-3)
# Under another operator than a blur, nothing tells the steps in advance. A solve then runs until it has settled to
# this many levels, for at most the first multiple of the steps. Where the host may not look, it takes the second.
SETTLED, MOST_STEPS, BLIND_STEPS = 0.1, 20, 4
# The residual hardly shows how far a hole is from its end. It needs this many steps for each pixel of its depth.
HOLE_STEPS = 6.5
# Chroma takes this share of the steps, though at least the second number.
CHROMA_SHARE, LEAST_CHROMA_STEPS = 1 / 3, 10


class Schedule(NamedTuple):
    """A prior's own, or one that `stated` has changed."""

    #: The paper's ``T``, and the CG steps in each iteration.
    iterations: int = 10
    steps: int = 10
    #: None leaves it to `stoppings`. With 0, every step is taken.
    tolerance: float | None = None
    #: The last solve is the stiff one, and may take this many times the steps.
    last_factor: int = 2
    #: An adaptive solve takes twice the steps up to this scale, where the data are stiff or the noise may be strong.
    small_scale: int = 2
    #: Whether solves are factored, and take the steps and the tolerance that the operator calls for.
    is_adaptive: bool = False
    #: The share of the steps that an adaptive first solve needs. For luma, it has the same γ everywhere.
    first_share: float = 2 / 3
    #: In an enlargement, the earlier solves and the last one may stop at these, unless the kernel `has_gaps`.
    enlarging_tolerances: tuple[float, float] = (2.8e-3, LOOSE_TOLERANCE)
    #: All iterations but the last solve as if the noise were at least this, on the 0–255 scale.
    working_noise_std: float = 1.5
    #: Under photon noise and without blur, the prior is shown the image with this many times the usual contrast.
    denoising_contrast: float = 1.0
    #: Under noise the prior takes away texture too. At ×4, `hedged` gives this share back to interpolation.
    oversmoothing: float = 0.0
    #: In a joint solve, this is added to chroma's share of luma's variances. Without it, detail of chroma that once
    #: passes for luma's is lost for good.
    least_chroma_share: float = 0.15
    #: Chroma is solved on a coarser grid at even scales from 4. With this, also at odd ones, and in a 4:2:0 JPEG at 2.
    prefers_coarse_chroma: bool = False

    def stated(
        self, iterations: int | None = None, steps: int | None = None, tolerance: float | None = None
    ) -> "Schedule":
        """This schedule with what a caller states. Whoever asks for more steps does not want a loose tolerance."""
        if tolerance is None and steps is not None and steps > self.steps:
            tolerance = TOLERANCE
        given = {"iterations": iterations, "steps": steps, "tolerance": tolerance}
        return self._replace(**{name: value for name, value in given.items() if value is not None})  # type: ignore[arg-type]

    @property
    def plain_stopping(self) -> Stopping:
        """For one more solve outside the loop."""
        return Stopping(self.steps, TOLERANCE if self.tolerance is None else self.tolerance)

    def for_chroma(self) -> "Schedule":
        """For the chroma planes of an image whose luma has been solved."""
        steps = max(round(CHROMA_SHARE * self.steps), min(self.steps, LEAST_CHROMA_STEPS))
        own = Schedule(2, steps, self.tolerance, small_scale=1, is_adaptive=True, first_share=1)
        return own._replace(enlarging_tolerances=(5e-3, 5e-3), working_noise_std=0.7)

    def stoppings(self, observation: Observation) -> list[Stopping]:
        """One for each iteration."""
        operator, traits, stopping = observation.operator, observation.traits, self.plain_stopping
        first_share, last_factor = 1.0, self.last_factor if observation.bounds is None else 1
        if traits.is_general:
            stopping = stopping.times(BLIND_STEPS if self.tolerance == 0 else MOST_STEPS)
            stopping, last_factor = stopping._replace(factored=True, settled=SETTLED * (self.tolerance is None)), 1
        elif self.is_adaptive:
            # A kernel that blurs needs three times the steps.
            factor = 3 if operator.blurs else 2 if operator.scale <= self.small_scale else 1
            stopping = stopping.times(factor)._replace(factored=True)
            # A bound's pull inflates the first residual, and ringing from an open boundary hardly shows in it.
            if observation.bounds is None and not (operator.boundary == "open" and operator.has_gaps):
                first_share = self.first_share
                loose = SMOOTH_TOLERANCE if operator.blurs and not operator.has_gaps else LOOSE_TOLERANCE
                stopping = stopping._replace(tolerance=loose) if self.tolerance is None else stopping
        steps = round(HOLE_STEPS * traits.hole_depth)
        if steps > stopping.steps or (steps and traits.is_general):
            stopping = self.plain_stopping._replace(steps=max(steps, stopping.steps), factored=True)
            first_share, last_factor = 1 / 2, 1
        early = last = stopping
        is_loose = self.tolerance is None and stopping.tolerance >= LOOSE_TOLERANCE
        if is_loose and (operator.scale > 1 or traits.is_compressed) and not operator.has_gaps:
            tolerances = JPEG_TOLERANCES if traits.is_compressed else self.enlarging_tolerances
            early, last = (stopping._replace(tolerance=max(stopping.tolerance, least)) for least in tolerances)
        leading = [early.times(first_share), *[early] * self.iterations]
        return [*leading[: self.iterations - 1], last.times(last_factor)]
