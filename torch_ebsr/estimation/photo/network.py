"""The network that reads a photograph's kernel, its noise, and the likely error of that kernel."""

from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...utils.records import Format
from ..kernel.edge_features import Features
from ..kernel.network import IMAGE, KernelNetwork, Residual, ShippedNetwork
from .family import KNOTS
from .patches import PATCH_FEATURES

# The channels that describe a patch, and the heads that pool the patches.
PATCH_WIDTH, POOLS = 64, 8
# Below this scale the picture is restored at its own size, and its lens's softness is not to be undone.
ENLARGING = 1.5
SAME_SIZE_TASK = 2.5
# The side of the crops in which a large picture is read. Training has shown the network few that are larger.
CROP = 160
# Noise levels are read as the logarithm of the level plus this, on the 0–255 scale.
LEVEL_OFFSET = 0.5


class Reading(NamedTuple):
    """What the network says of ``N`` pictures."""

    #: The parameters of `photo_kernel`.
    smooth: Tensor
    log_gains: Tensor
    #: ``(N, 2)``: of the white noise that would do the harm of the true noise, in orthogonal luma and chroma.
    log_levels: Tensor
    #: The noise in luma that stands for the likely error of the kernel.
    doubt: Tensor
    #: The log odds that the default kernel is exactly right, and that the noise is correlated.
    plain_odds: Tensor
    correlated_odds: Tensor

    @property
    def levels(self) -> Tensor:
        """On the 0–255 scale."""
        return (self.log_levels.exp() - LEVEL_OFFSET).clamp_min(0)


class _Pooling(nn.Module):
    """Each head takes the mean of the patches that it attends to, such as the flat or the dark ones."""

    def __init__(self) -> None:
        super().__init__()
        self.think = Residual(PATCH_WIDTH)
        self.attend = nn.Linear(PATCH_WIDTH, POOLS)
        self.vote = nn.Linear(PATCH_WIDTH, IMAGE)
        self.condense = nn.Linear(IMAGE + POOLS, IMAGE)

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        patches = self.think(patches)
        logits = 2 * self.attend(patches)
        pooled = (logits.softmax(1)[..., None] * self.vote(patches).unflatten(2, (POOLS, -1))).sum(1)
        interest = logits.logsumexp(1) - torch.zeros_like(logits).logsumexp(1)
        return patches, self.condense(torch.cat([pooled.flatten(1), 0.3 * interest], 1))


class PhotoNetwork(ShippedNetwork):
    """A `KernelNetwork` reads the edges. Beside it, patches from all over the picture are pooled twice.

    The second pooling knows the result of the first, so it can ask whether what the flat patches show is everywhere,
    as noise is, or only in places, as texture is.
    """

    file_format = Format("torch_ebsr photo network", 1)
    shipped = Path(__file__).with_name("weights") / "photo.pt"

    def __init__(self) -> None:
        super().__init__()
        self.edges = KernelNetwork()
        self.encode = nn.Linear(PATCH_FEATURES + 1, PATCH_WIDTH)
        self.first, self.second = _Pooling(), _Pooling()
        self.recall = nn.Linear(IMAGE, PATCH_WIDTH)
        self.tell = nn.Linear(IMAGE, IMAGE)
        self.listen = nn.Linear(IMAGE, IMAGE)
        self.head = nn.Sequential(Residual(IMAGE), Residual(IMAGE), nn.SiLU())
        self.shape = nn.Linear(IMAGE, len(KNOTS))
        self.conclude = nn.Linear(IMAGE, 5)
        for layer in (self.tell, self.shape, self.conclude):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, features: Features, patches: Tensor, pixels: Tensor, scale: float) -> Reading:
        return self.reading(features, self.overview(patches, pixels), scale)

    def overview(self, patches: Tensor, pixels: Tensor) -> Tensor:
        """``patches`` is ``(N, P, PATCH_FEATURES)``, and ``pixels`` holds each picture's number of pixels."""
        amount = (pixels.clamp_max(CROP**2).log() - 9).view(-1, 1, 1).expand(*patches.shape[:2], 1)
        patches, overview = self.first(self.encode(torch.cat([patches, amount], 2)))
        return overview + self.second(patches + self.recall(F.silu(overview))[:, None])[1]

    def reading(self, features: Features, overview: Tensor, scale: float) -> Reading:
        """From the ``features`` of the edges, and the `overview` of the patches."""
        task = self.edges.task(scale) if scale >= ENLARGING else SAME_SIZE_TASK
        readings = self.edges.readings(features, task, self.tell(overview)[:, None])
        smooth, summary = self.edges.parameters_from(readings), readings.mean(1)
        if scale < ENLARGING:
            smooth = torch.cat([smooth[:, :3], torch.ones_like(smooth[:, :1]), smooth[:, 4:]], 1)
        raw = self.conclude(self.head(overview + self.listen(summary)))
        log_gains = 3 * (0.1 * self.shape(summary)).tanh()
        return Reading(smooth, log_gains, raw[:, :2], 12 * (raw[:, 2] - 3).sigmoid(), 2 * raw[:, 3], 2 * raw[:, 4])
