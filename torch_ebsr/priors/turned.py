"""A prior that sees the image flipped or turned."""

from typing import Any

from torch import Tensor

from ..operators.symmetry import Turn
from .base import Estimate, Prior


class TurnedPrior(Prior):
    """Solving with this equals turning the whole problem, solving it with ``prior``, and turning the result back.

    So no observation needs to know how to turn its kernel, block grid or motion.
    """

    def __init__(self, prior: Prior, turn: Turn) -> None:
        super().__init__(prior.filters.detach())
        self.prior, self.turn = prior, turn

    @property
    def filters(self) -> Tensor:
        return self.turn.undo(self.prior.filters)

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        return self.turn.undo(self.prior.initial_variances(self.turn.apply(image), boundary))

    def centre(self, memory: Any) -> Tensor | None:
        centre = self.prior.centre(memory)
        return None if centre is None else self.turn.undo(centre)

    def chroma_prior(self, luma: Tensor, variances: Tensor, boundary: str, memory: Any) -> Prior | None:
        own = self.prior.chroma_prior(self.turn.apply(luma), self.turn.apply(variances), boundary, memory)
        return own and TurnedPrior(own, self.turn)

    def forward(self, estimate: Estimate) -> tuple[Tensor, Any]:
        turn, evidence, chroma = self.turn.apply, estimate.evidence, estimate.chroma
        turned = estimate._replace(
            image=turn(estimate.image),
            pixel_variances=lambda: turn(estimate.pixel_variances()),
            evidence=evidence and (lambda: turn(evidence())),
            chroma=chroma and (lambda: turn(chroma())),
        )
        variances, memory = self.prior(turned)
        return self.turn.undo(variances), memory
