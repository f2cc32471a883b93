"""The network that reads the parameters of a smooth kernel from an image's edges and spectrum."""

from pathlib import Path
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...utils.atomic import PathLike
from ...utils.records import Format, read_record
from .edge_features import EDGE_FEATURES, SECTORS, SPECTRUM_FEATURES, Features

N = TypeVar("N", bound="ShippedNetwork")
# The channels that describe an edge, a half sector and the whole image.
EDGE, DIRECTION, IMAGE = 128, 32, 128
HEADS, VOTES = 4, 12
# An empty vote of this log weight stands beside the edges, so that a direction may abstain.
ABSTENTION = -2.0
# The scales of training. The scale says only how much of the blur may be the original's own, so others are clamped.
SCALES = (2, 3, 4)
JUDGING = 4.0


class Residual(nn.Sequential):
    """Two linear layers, whose result is added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__(nn.Linear(width, width), nn.ReLU(inplace=True), nn.Linear(width, width))

    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


class ShippedNetwork(nn.Module):
    """A network whose trained weights ship with the package."""

    file_format: Format
    shipped: Path

    @classmethod
    def load(cls: type[N], path: PathLike | None = None) -> N:
        """The shipped network or that in a file, on the CPU and with gradients off."""
        with torch.device("meta"):  # The layers then draw no random numbers.
            network = cls()
        network.load_state_dict(read_record(path or cls.shipped, cls.file_format)["state"], assign=True)
        return network.float().requires_grad_(False)


class KernelNetwork(ShippedNetwork):
    """From the `Features` of ``N`` images to the ``(N, 5)`` parameters of `smooth_kernels`.

    An edge shows the blur across it. The edges of each direction are pooled by attention, which lets a few sharp ones
    outvote a background that is out of focus. The directions are then read together, once from the side of each
    sector, so that mirroring or transposing the image does the same to its kernel.
    """

    file_format = Format("torch_ebsr kernel network", 1)
    shipped = Path(__file__).with_name("weights") / "kernel.pt"

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Linear(SPECTRUM_FEATURES + 1, IMAGE)
        self.inform = nn.Linear(IMAGE, EDGE)
        self.encode = nn.Linear(EDGE_FEATURES, EDGE)
        self.vote = nn.Sequential(Residual(EDGE), Residual(EDGE), nn.Linear(EDGE, HEADS * VOTES))
        self.condense = nn.Linear(HEADS * VOTES, DIRECTION)
        self.combine = nn.Linear(2 * SECTORS * DIRECTION, IMAGE)
        self.head = nn.Sequential(Residual(IMAGE), nn.SiLU())
        self.decode = nn.Linear(IMAGE, 5)
        self.judge = nn.Linear(IMAGE, 1)
        for parameter in (*self.decode.parameters(), *self.judge.parameters()):
            nn.init.zeros_(parameter)

    def _directions(self, features: Features, summary: Tensor) -> Tensor:
        """``(N, SECTORS, 2, DIRECTION)``: what the edges of each half sector say, and how firmly."""
        edges = self.encode(features.edges) + self.inform(summary)[:, :, None, None]
        logits, votes = self.vote(edges).unflatten(-1, (HEADS, VOTES)).split([1, VOTES - 1], -1)
        logits = (2 * logits).masked_fill(features.missing[..., None, None], -30)
        total = logits.logsumexp(3, keepdim=True).logaddexp(logits.new_tensor(ABSTENTION))
        pooled = ((logits - total).exp() * votes).sum(3, keepdim=True)
        return self.condense(torch.cat([pooled, 0.3 * total], -1).flatten(3))

    @staticmethod
    def task(scale: float) -> float:
        """What the network is told of the scale, from −1 to 1."""
        return 8 / min(max(scale, SCALES[0]), SCALES[-1]) - 3

    def readings(self, features: Features, task: float, context: Tensor | float = 0.0) -> Tensor:
        """``(N, SECTORS, IMAGE)``, for a `task` or for `JUDGING`. ``context`` is what else is known of the images."""
        summary = self.describe(F.pad(features.spectrum, (0, 1), value=task)) + context
        sectors = torch.arange(SECTORS, device=summary.device)
        views = self._directions(features, summary)[:, sectors[:, None] ^ sectors].flatten(2)
        return self.head(summary + self.combine(views))

    def blur_odds(self, features: Features) -> Tensor:
        """``(N,)``: the log odds that each image, at its own size, is shaken or out of focus and not sharp."""
        return self.judge(self.readings(features, JUDGING)).mean((1, 2))

    def forward(self, features: Features, scale: float) -> Tensor:
        return self.parameters_from(self.readings(features, self.task(scale)))

    def parameters_from(self, readings: Tensor) -> Tensor:
        """The kernels' parameters, on which the sectors' readings agree."""
        upright, transposed = self.decode(readings).chunk(2, 1)
        plain, mirrored = (upright + torch.cat([transposed[..., :2].flip(-1), transposed[..., 2:]], -1)).unbind(1)
        raw = (plain + mirrored * mirrored.new_tensor([1, 1, -1, 1, 1])) / SECTORS
        widths = 1.6 * (0.5 * raw[:, :2] - 1).sigmoid()
        # This bound on the mixed entry keeps the root positive definite.
        mixed = (0.4 * raw[:, 2:3]).tanh() * widths.prod(1, keepdim=True).sqrt()
        return torch.cat([widths, mixed, raw[:, 3:4].sigmoid(), 0.1 * (raw[:, 4:] - 3).sigmoid()], 1)
