"""How long the loop runs with a prior. This is the one place that decides when its solves stop."""

from typing import NamedTuple

from ..observations import Observation
from ..operators.cg import Stopping

# A burst gets at least this many iterations by default, because each also weighs the frames anew.
BURST_ITERATIONS = 6
# The tolerance where none is stated.
TOLERANCE = 1e-4
# An adaptive schedule stops at the first of these instead, about 0.2 levels from the end of a solve. Under a smooth
# blur the second is enough for that.
LOOSE_TOLERANCE, SMOOTH_TOLERANCE = 7e-4, 1.6e-3
# The steps of a chroma solve as a share of an adaptive schedule's, and the least that it takes.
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
    #: Whether solves are factored, and take the steps and the tolerance that the operator calls for.
    is_adaptive: bool = False
    #: All iterations but the last solve as if the noise were at least this, on the 0–255 scale.
    working_noise_std: float = 1.5
    #: Under photon noise and without blur, the prior is shown the image with this many times the usual contrast.
    denoising_contrast: float = 1.0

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
        steps = round(CHROMA_SHARE * self.steps)
        return Schedule(2, max(steps, min(self.steps, LEAST_CHROMA_STEPS)), self.tolerance, 2, True, 0.7)

    def stoppings(self, observation: Observation) -> list[Stopping]:
        """One for each iteration."""
        operator, steps, tolerance, first_share = observation.operator, self.steps, TOLERANCE, 1.0
        if self.is_adaptive:
            # A kernel that blurs needs three times the steps. A small scale, whose data are stiff, needs twice.
            steps *= 3 if operator.blurs else 2 if operator.scale <= 2 else 1
            # A bound's pull inflates the first residual, and ringing from an open boundary hardly shows in it.
            if observation.bounds is None and not (operator.boundary == "open" and operator.has_gaps):
                tolerance = SMOOTH_TOLERANCE if operator.blurs and not operator.has_gaps else LOOSE_TOLERANCE
                first_share = 2 / 3  # The first solve has the same γ everywhere.
        usual = Stopping(steps, tolerance if self.tolerance is None else self.tolerance, self.is_adaptive)
        last = usual.times(self.last_factor if observation.bounds is None else 1)
        return [*[usual.times(first_share), *[usual] * self.iterations][: self.iterations - 1], last]
