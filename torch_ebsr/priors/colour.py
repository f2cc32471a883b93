"""The prior "adaptive3": the network of "adaptive2" reads chroma too, and a small one sets chroma's variances and mean.

Both see chroma only through what stays the same when its two axes are turned or mirrored, and chroma's mean is made of
the planes themselves. So one set of weights serves every colour space, and a grey image is one whose chroma is zero.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..operators import local_mean, symmetry
from ..operators.boundary import extend
from ..operators.kernels import Taps, as_tensor
from .base import Estimate, Prior
from .chroma import ChromaPrior
from .layers import linear, run_blocks
from .tied import TiedLayers
from .two_grid import CHANNELS, CONDITIONS, FILTERS, VARIATION, Memory, TwoGridPrior, first_filters
from .two_grid_network import RESPONSE_INPUTS, TwoGridNetwork, compressed, to_blocks

# Frames with white noise: under a kernel that blurs up to scale 2, and under any other at scale 1, at 2, and above.
FRAME_KINDS = ("blurred", "unblurred", "halved", "reduced")
#: Beside those of "adaptive2", the weights vary with each of these kinds of problem. The last is a mosaic without a
#: blur: under one, or in an enlargement, its weights score less than the general ones.
KINDS = ("same size", "burst", "compressed", "correlated", "general", *FRAME_KINDS, "mosaic")
#: These were trained alone, and have a second variation that tells the network's first run from the later ones.
TWO_RUN_KINDS = ("reduced", "unblurred", "mosaic")
# For the kind "reduced", the network has this many more layers on its coarse grid, where they cost least.
DEEPER_LAYERS = 12
# An image with more noise than this is shown with less contrast, so that the network meets one range of levels.
MOST_NOISE = 15.0
# The planes of `_Colours.shown`, and those which chroma's network reads beside them.
COLOUR_PLANES, DATA_PLANES = 3, 3
# Chroma's network works on blocks of 2×2 pixels.
CHROMA_CHANNELS, CHROMA_LAYERS = 32, 4
# The side of the windows in which detail is taken and compared.
WINDOW = 5
# Squared detail below this, on the 0–255 scale, counts as flat.
FLAT = 1.0
# The most by which the network changes the logarithm of chroma's variances.
MOST_CHANGE = 8.0
# This share of the noise's variance is added to those. Less would hardly smooth more, and CG would not converge.
LEAST_VARIANCE = 0.006
# Real cameras leave coarser noise than the simulated ones. So where such noise is removed at scale 1, the variances
# are lowered to this share, which was chosen on the validation sets.
CAMERA_SHARE = 0.6
# Training leaves out the stiff last solve, in which a blur brings out even the noise of rounding. Under noise that is
# fainter than the second number, the network's variances are therefore too large by up to the first.
FAINT_EXCESS, FAINT_NOISE = 2.0, 0.8
# The least estimate of the noise for the kind "reduced". With less, its last solve does not finish in its steps.
REDUCED_NOISE = 0.3


class _Colours(NamedTuple):
    """What a smoothing takes from luma ``(N, 1, H, W)`` and chroma ``(N, 2, H, W)``, and how the two go together."""

    luma: Tensor
    chroma: Tensor
    #: The local regression of each chroma plane's detail on luma's.
    slopes: Tensor
    #: For the networks: luma's detail as chroma's predicts it, the size of chroma's detail, and that of its edges.
    shown: Tensor

    @classmethod
    def of(cls, luma: Tensor, chroma: Tensor) -> "_Colours":
        planes = torch.cat([luma, chroma], 1)
        smooth = local_mean(planes, WINDOW, "symmetric")
        luma, chroma = (planes - smooth).split([1, 2], 1)
        power = chroma.square().sum(1, keepdim=True)
        moments = local_mean(torch.cat([luma.square() + FLAT, power + FLAT, luma * chroma], 1), WINDOW, "symmetric")
        luma_power, chroma_power, shared = moments.split([1, 1, 2], 1)
        predicted = (shared * chroma).sum(1, keepdim=True) / (chroma_power * luma_power.sqrt())
        wide = extend(smooth[:, 1:], (1, 1), (1, 1), "symmetric")
        down, across = wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1], wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2]
        steps = down.square() + across.square()
        sizes = (torch.cat([power, steps.sum(1, keepdim=True)], 1) / FLAT).log1p()
        return cls(luma, chroma, shared / luma_power, torch.cat([3 * predicted, sizes], 1))


def _frame_kind(scale: float, blurs: bool) -> str | None:
    """Which of the `FRAME_KINDS` a frame with white noise is of, if any."""
    if blurs:
        return "blurred" if scale <= 2 else None
    return "unblurred" if scale == 1 else "halved" if scale == 2 else "reduced"


def _kinds(estimate: Estimate) -> dict[str, bool]:
    """Which of the `KINDS` hold. They are the same for all images that are solved together."""
    traits, operator = estimate.traits, estimate.operator
    special = [estimate.frames is not None, traits.is_compressed, traits.is_correlated, traits.is_general]
    frame = _frame_kind(operator.scale, operator.blurs)
    frames = (kind == frame and not any(special) for kind in FRAME_KINDS)
    holding = [operator.scale == 1, *special, *frames, traits.is_mosaic and frame == "unblurred"]
    return dict(zip(KINDS, holding, strict=True))


def _share(estimate: Estimate) -> Tensor | float:
    """Of the network's variances."""
    if _kinds(estimate)["blurred"]:
        return 1 / (1 + FAINT_EXCESS * (-(estimate.noise_std / FAINT_NOISE).square()).exp())
    return _camera_share(estimate)


def _camera_share(estimate: Estimate) -> float:
    return CAMERA_SHARE if estimate.traits.is_correlated and estimate.operator.scale == 1 else 1.0


def _contrast(noise_std: Tensor) -> Tensor:
    return (noise_std / MOST_NOISE).clamp_min(1)


class ColourMemory(NamedTuple):
    """What one call leaves for the next one, and for chroma."""

    network: Memory
    contrast: Tensor
    amounts: list[float]


def _actions() -> dict[str, tuple[symmetry.Action, ...]]:
    """How the axes of each new layer and parameter turn."""
    pixels, levels = symmetry.on_grid(2), symmetry.on_responses(first_filters()).abs()
    features, own = symmetry.on_features(CHANNELS), symmetry.on_features(CHROMA_CHANNELS)

    def planes(count: int) -> symmetry.Action:
        return symmetry.product(pixels, symmetry.on_nothing(count))

    return {
        "encode_colours": (features, planes(COLOUR_PLANES)),
        "deeper": (features, features, symmetry.on_grid(3)),
        "chroma_encode": (own, symmetry.joined(features, levels, planes(COLOUR_PLANES + DATA_PLANES))),
        "chroma_hidden": (own, own, symmetry.on_grid(3)),
        "chroma_decode": (symmetry.joined(levels, planes(2)), own),
        "chroma_biases": (symmetry.product(symmetry.on_nothing(CHROMA_LAYERS), own),),
    }


class ColourPrior(TwoGridPrior):
    """Untrained, what it adds to a `TwoGridPrior` has no effect, apart from the constants above."""

    variations = TwoGridPrior.variations + len(KINDS) + len(TWO_RUN_KINDS)
    schedule = TwoGridPrior.schedule._replace(prefers_coarse_chroma=True)

    def __init__(self) -> None:
        super().__init__()
        # Its error bars allow for all of the `spread_features`.
        self.calibration = torch.zeros(11, 11)
        actions = _actions()
        self.encode_colours, self.chroma_encode, self.chroma_decode = (
            TiedLayers(actions[name], self.variations) for name in ("encode_colours", "chroma_encode", "chroma_decode")
        )
        self.chroma_hidden = TiedLayers(actions["chroma_hidden"], self.variations, CHROMA_LAYERS)
        self.deeper = TiedLayers(actions["deeper"], 1, DEEPER_LAYERS)
        self.chroma_biases = nn.Parameter(torch.zeros(CHROMA_LAYERS, CHROMA_CHANNELS))
        self.describe_traits = nn.Linear(len(KINDS) + 2, CONDITIONS, bias=False)
        outputs = self.encode_colours.free, self.deeper.free[:, 1::2], self.chroma_decode.free
        for parameter in (*outputs, self.describe_traits.weight):
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def adopted(self, other: TwoGridPrior) -> "ColourPrior":
        """Take the weights of a prior that sees only grey. Each is the first part of the tensor of its name here."""
        own = self.state_dict()
        for name, tensor in other.state_dict().items():
            own[name][tuple(map(slice, tensor.shape))] = tensor
        self.provenance = other.provenance
        return self

    def least_noise_estimate(self, taps: Taps) -> float:
        """Where `FAINT_EXCESS` is taken off the variances, a lower level smooths as much."""
        if (kind := _frame_kind(taps.scale, bool(taps.blurring.any()))) == "reduced":
            return REDUCED_NOISE
        return super().least_noise_estimate(taps) / (1 + FAINT_EXCESS * (kind == "blurred")) ** 0.5

    def ties(self) -> dict[str, symmetry.Ties]:
        return super().ties() | {"chroma_biases": symmetry.Ties.of(*_actions()["chroma_biases"])}

    def amounts(self, estimate: Estimate) -> list[float]:
        (run, scale), kinds = super().amounts(estimate), _kinds(estimate)
        runs = (run * kinds[kind] for kind in TWO_RUN_KINDS)
        return [run, scale, *(VARIATION * is_so for is_so in kinds.values()), *runs]

    def described(self, estimate: Estimate) -> Tensor:
        noise_std, doubts = estimate.noise_std.view(-1, 1), estimate.traits.doubts
        doubts = torch.zeros_like(noise_std) if doubts is None else doubts.view(-1, 1).asinh()
        kinds = as_tensor([*_kinds(estimate).values()], noise_std).expand(len(noise_std), -1)
        traits = self.describe_traits(torch.cat([kinds, doubts, _contrast(noise_std).log()], 1))
        return super().described(estimate._replace(noise_std=estimate.noise_std.clamp_max(MOST_NOISE))) + traits

    def network(self, estimate: Estimate) -> TwoGridNetwork:
        network, amounts = super().network(estimate), self.amounts(estimate)
        if _kinds(estimate)["reduced"]:
            fine, (layers, biases), last = network.stages
            layers = (*layers, *self.deeper(amounts[:1]).unflatten(3, (3, 3)))
            network = network._replace(stages=[fine, (layers, F.pad(biases, (0, 0, 0, DEEPER_LAYERS // 2))), last])
        if estimate.chroma is None:
            return network
        # The colours' planes follow those of the evidence, at each pixel of a block.
        for_responses, for_evidence = network.encode.tensor_split([RESPONSE_INPUTS], 1)
        planes = [part.unflatten(1, (4, -1)) for part in (for_evidence, self.encode_colours(amounts)[0])]
        return network._replace(encode=torch.cat([for_responses, torch.cat(planes, 2).flatten(1)], 1))

    def centre(self, memory: ColourMemory) -> Tensor:  # type: ignore[override]
        return memory.network.centre * memory.contrast

    def forward(self, estimate: Estimate) -> tuple[Tensor, ColourMemory]:  # type: ignore[override]
        contrast, last = _contrast(estimate.noise_std), estimate.memory and estimate.memory.network
        shown = estimate._replace(image=estimate.image / contrast, memory=last)
        if estimate.chroma and estimate.evidence:
            planes = [estimate.evidence(), _Colours.of(shown.image, estimate.chroma() / contrast).shown]
            shown = shown._replace(evidence=lambda: torch.cat(planes, 1))
        variances, memory = super().forward(shown)
        gain = _share(estimate) * contrast.square()
        return variances.mul_(gain), ColourMemory(memory, contrast, self.amounts(estimate))

    def chroma_prior(self, luma: Tensor, variances: Tensor, boundary: str, memory: ColourMemory | None) -> Prior | None:
        return memory and _LearnedChromaPrior(self, memory, luma, variances, boundary)


class _LearnedChromaPrior(ChromaPrior):
    """A network reads luma's features beside chroma. It changes each filter's share κ, and gives a mean.

    That mean is a share of chroma's own detail, and one of luma's detail as a guided filter would carry it over.
    ``luma`` may be coarser than it was solved.
    """

    def __init__(
        self, owner: ColourPrior, memory: ColourMemory, luma: Tensor, variances: Tensor, boundary: str
    ) -> None:
        super().__init__(owner.filters, luma, variances, boundary)
        self.owner, self.memory = owner, memory
        self.is_coarse = luma.shape[2] < memory.network.centre.shape[2]

    def centre(self, memory: Tensor) -> Tensor:
        return memory

    def _inputs(self, estimate: Estimate, colours: _Colours, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Luma's features, and the rest. Joining them would take longer than the layer that reads them."""
        assert estimate.evidence
        pull, density = estimate.evidence().unflatten(0, (-1, 2)).unbind(2)
        noise = (estimate.noise_std.view(-1, 2, 1, 1) / self.memory.contrast).asinh().expand_as(pull)
        data = [part.mean(1, keepdim=True) for part in (pull.square(), density, noise)]
        planes = compressed(torch.cat([colours.shown, data[0].log1p(), *data[1:]], 1))
        planes = extend(planes, (0, planes.shape[2] % 2), (0, planes.shape[3] % 2), "symmetric")
        rows, columns = ((side + 1) // 2 for side in self.memory.network.centre.shape[2:])
        features = self.memory.network.features[:, :rows, :columns]
        if self.is_coarse:
            features = F.interpolate(features.movedim(3, 1), shares.shape[3:], mode="bilinear").movedim(1, 3)
        levels = 0.4 * shares.mean(1).log().movedim(1, -1) + 1
        return features, torch.cat([levels, to_blocks(planes.movedim(1, -1))], 3)

    def forward(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        owner, (_, contrast, amounts), (height, width) = self.owner, self.memory, self.luma.shape[2:]
        # It runs once, so the variation between a first run and a later one serves to tell its two grids apart.
        shares, amounts = self.shares(estimate.image), [-VARIATION if self.is_coarse else VARIATION, *amounts[1:]]
        colours = _Colours.of(self.luma / contrast, estimate.image.reshape(-1, 2, height, width) / contrast)
        encoding = owner.chroma_encode(amounts)[0].tensor_split([CHANNELS], 1)
        features = torch.add(*map(linear, self._inputs(estimate, colours, shares), encoding))
        layers = owner.chroma_hidden(amounts).unflatten(3, (3, 3)).unbind()
        features = run_blocks(features, layers, owner.chroma_biases.expand(len(features), -1, -1))
        changes, weights = linear(features, owner.chroma_decode(amounts)[0]).movedim(3, 1).tensor_split([FILTERS], 1)
        weights = F.pixel_shuffle(weights.unflatten(1, (4, 2)).transpose(1, 2).flatten(1, 2), 2)[..., :height, :width]
        centre = (weights[:, :1] * colours.chroma + weights[:, 1:] * colours.luma * colours.slopes) * contrast
        changes = _camera_share(estimate) * changes.clamp(-MOST_CHANGE, MOST_CHANGE).exp()
        variances = self.variances(shares * changes[:, None])
        return variances.add_(LEAST_VARIANCE * estimate.noise_std.square()), centre.reshape(-1, 1, height, width)
