"""The prior for red, green and blue where the data mix luma and chroma, so that all are solved as one system."""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import local_mean
from ..operators.color import FROM_PLANES, TO_PLANES, mixed
from .base import Estimate, Prior
from .chroma import INITIAL_SHARE, ChromaPrior

# White noise in the channels is this many times as large as in luma or in a chroma plane.
NOISE_RATIO = 3**0.5
LUMA, CHROMA = slice(0, 1), slice(1, 3)


def _part(planes: Tensor, chosen: slice) -> Tensor:
    """Some of each image's three planes."""
    return planes.unflatten(0, (-1, 3))[:, chosen].flatten(0, 1)


def _together(luma: Tensor, chroma: Tensor) -> Tensor:
    return torch.cat([luma[:, None], chroma.unflatten(0, (-1, 2))], 1).flatten(0, 1)


def _shared(channels: Tensor) -> Tensor:
    """The mean over each image's three channels, for each of them."""
    triples = channels.unflatten(0, (-1, 3))
    return triples.mean(1, keepdim=True).expand_as(triples).flatten(0, 1)


class JointMemory(NamedTuple):
    """What luma's prior left, and the mean in the channels."""

    luma: Any
    centre: Tensor | None


class JointPrior(Prior):
    """It reads each image's three channels as consecutive planes, and gives γ for its luma and its chroma planes."""

    in_color = True

    def __init__(self, prior: Prior, least_share: float) -> None:
        super().__init__(prior.raw_filters.detach())
        self.prior, self.least_share = prior, least_share

    @property
    def filters(self) -> Tensor:
        return self.prior.filters

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        luma = self.prior.initial_variances(_part(mixed(image, TO_PLANES), LUMA), boundary)
        return _together(luma, INITIAL_SHARE * luma.repeat_interleave(2, 0))

    def centre(self, memory: JointMemory) -> Tensor | None:
        return memory.centre

    def forward(self, estimate: Estimate) -> tuple[Tensor, JointMemory]:
        planes, count = mixed(estimate.image, TO_PLANES), len(estimate.image)
        noise_std = _shared(estimate.noise_std.square()).sqrt() / NOISE_RATIO
        description = _shared(estimate.operator.description.expand(count, -1))
        doubts = estimate.traits.doubts

        @cache
        def evidence() -> Tensor:
            assert estimate.evidence
            pull, density = estimate.evidence().split(1, 1)
            return torch.cat([NOISE_RATIO * mixed(pull, TO_PLANES), _shared(density)], 1)

        def of(chosen: slice, memory: Any) -> Estimate:
            return Estimate(
                image=_part(planes, chosen),
                pixel_variances=lambda: _part(estimate.pixel_variances(), chosen),
                noise_std=_part(noise_std, chosen),
                operator=estimate.operator.described_as(_part(description, chosen)),
                memory=memory,
                frames=None if estimate.frames is None else _part(estimate.frames, chosen),
                evidence=lambda: _part(evidence(), chosen),
                traits=estimate.traits._replace(doubts=None if doubts is None else _part(doubts, chosen)),
            )

        luma, chroma = of(LUMA, estimate.memory and estimate.memory.luma), of(CHROMA, None)
        variances, memory = self.prior(luma._replace(chroma=lambda: chroma.image.view(-1, 2, *planes.shape[2:])))
        known = (luma.image, variances, estimate.boundary)
        chroma_prior = self.prior.chroma_prior(*known, memory) or ChromaPrior(self.filters, *known)
        chroma_variances, chroma_memory = chroma_prior(chroma)
        guide = local_mean(variances.log(), 3, estimate.boundary).exp().repeat_interleave(2, 0)
        chroma_variances = chroma_variances + self.least_share * guide
        centre, chroma_centre = self.prior.centre(memory), chroma_prior.centre(chroma_memory)
        if centre is not None:
            chroma_centre = torch.zeros_like(chroma.image) if chroma_centre is None else chroma_centre
            centre = mixed(_together(centre, chroma_centre), FROM_PLANES)
        return _together(variances, chroma_variances), JointMemory(memory, centre)
