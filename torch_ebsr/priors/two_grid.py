"""The prior "adaptive2": a network on two grids sets the filter variances and the mean. This is not in the paper."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..backends import chosen_backend
from ..backends.flops import is_watched
from ..operators import symmetry
from ..operators.boundary import extend
from ..operators.kernels import Taps
from .adaptive import unwrapped
from .base import Estimate, Prior, dct_filters
from .schedule import Schedule
from .tied import TiedLayers
from .two_grid_network import TwoGridNetwork

CHANNELS = 64
FILTERS = 16
# Layers on the fine grid, on the coarse one, and on the fine one again.
LAYERS = (2, 8, 2)
# Features of the degradation, from which the layers' biases are made.
CONDITIONS = 16
# One for each block of two layers, and a gain and an offset for the first features.
BIASES = sum(LAYERS) // 2 + 2
# The weights vary with the scale, and between the first run and the later ones. This factor on the variations makes
# them learn more slowly than what all cases share.
VARIATION = 0.6


def first_filters() -> Tensor:
    """The DCT, second differences in four directions, and first differences towards the four corners."""
    differences = torch.zeros(2, 4, 9)
    differences[..., 4] = -1
    for direction, corner in enumerate((0, 2, 6, 8)):
        differences[0, direction, [direction, 8 - direction]] = 0.5
        differences[1, direction, corner] = 1
    return torch.cat([dct_filters(), F.normalize(differences.flatten(0, 1), dim=1).view(8, 3, 3)])


def _actions() -> dict[str, tuple[symmetry.Action, ...]]:
    """How the axes of each layer and parameter turn."""
    pixels, taps = symmetry.on_grid(2), symmetry.on_grid(3)
    responses, features = symmetry.on_responses(first_filters()), symmetry.on_features(CHANNELS)
    levels, blocks = responses.abs(), symmetry.product(pixels, features)
    planes = symmetry.product(pixels, symmetry.on_nothing(2))
    biases = symmetry.product(symmetry.on_nothing(BIASES), features)
    return {
        "encode": (features, symmetry.joined(symmetry.product(pixels, responses), levels, planes)),
        "hidden": (features, features, taps),
        "down": (features, blocks),
        "up": (blocks, features),
        "decode": (symmetry.product(pixels, levels), features),
        "encode_bias": (features,),
        "up_bias": (blocks,),
        "decode_bias": (symmetry.product(pixels, levels),),
        "condition.weight": (biases, symmetry.on_nothing(CONDITIONS)),
        "condition.bias": (biases,),
        "decode_centre.weight": (pixels, features),
        "decode_centre.bias": (pixels,),
        "raw_filters": (responses, taps),
        "log_initial_variance": (levels,),
        "log_pooling": (levels, levels),
        "log_floor": (levels,),
        "carry": (features,),
    }


class Memory(NamedTuple):
    """What one call leaves for the next solve and the next call."""

    centre: Tensor
    features: Tensor
    #: The work space of the compiled network, if that ran. Its next call overwrites the features.
    runner: Any = None
    #: `TwoGridPrior._reading`.
    reading: tuple[Tensor, Tensor, Tensor] | None = None


def _run(network: TwoGridNetwork, padded: Tensor, evidence: Tensor, last: Memory | None) -> tuple[Tensor, Memory]:
    """`TwoGridNetwork.in_strips`, or its compiled form where that can serve."""
    kept, runner = (None, None) if last is None else last[1:3]
    inputs = [padded, evidence, *network.tensors(), *([] if kept is None else [kept])]
    if chosen_backend(padded) == "fused" and not is_watched(*inputs):
        from .two_grid_runner import TwoGridsRunner, is_compiled_for

        if is_compiled_for(network, padded, evidence, kept):
            runner = runner or TwoGridsRunner(len(padded), evidence.shape[2] // 2, evidence.shape[3] // 2)
            variances, centre, features = runner(network, padded, evidence, kept)
            return variances, Memory(centre, features, runner, network[:3])
    variances, centre, features = network.in_strips(padded, evidence, kept)
    return variances, Memory(centre, features, None, network[:3])


class TwoGridPrior(Prior):
    """``K (x − m)`` has the variances γ, and a network gives both ``m`` and γ."""

    schedule = Schedule(iterations=3, steps=30, is_adaptive=True, working_noise_std=0.7, least_chroma_share=0.008)
    #: Of each layer's weights, which `amounts` mixes.
    variations = 2
    block_side = 4
    context = 24
    photon_calibration = (
        (0.2389, 0.0806, 0.1909, 0.0688, -0.0047, 0.0183),
        (0.049, 0.0583, 0.1604, -0.0872, 0.0187),
        (0.1023, 0.0299, 0.0014, -0.0135),
        (0.1225, -0.1042, 0.0275),
        (0.0023, -0.0057),
        (0.0055,),
    )

    def __init__(self) -> None:
        super().__init__(first_filters())
        self.log_pooling = nn.Parameter((2 * torch.eye(FILTERS) + 0.02).log())
        self.log_floor = nn.Parameter(torch.full((FILTERS,), math.log(40.0)))
        actions = _actions()
        self.encode, self.down, self.up, self.decode = (
            TiedLayers(actions[name], self.variations) for name in ("encode", "down", "up", "decode")
        )
        self.hidden = TiedLayers(actions["hidden"], self.variations, count=sum(LAYERS))
        self.encode_bias, self.up_bias, self.decode_bias = (
            nn.Parameter(torch.zeros(layer.shape[0])) for layer in (self.encode, self.up, self.decode)
        )
        self.describe = nn.Linear(3, CONDITIONS)
        self.condition = nn.Linear(CONDITIONS, BIASES * CHANNELS)
        self.carry = nn.Parameter(torch.zeros(CHANNELS))
        self.decode_centre = nn.Linear(CHANNELS, 4)
        for layer in (self.condition, self.decode, self.decode_centre):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def least_noise_estimate(self, taps: Taps) -> float:
        """What rounding to 8 bits leaves in luma. The estimate misses it wherever the image has detail."""
        return 0.2

    def ties(self) -> dict[str, symmetry.Ties]:
        actions = _actions()
        return {name: symmetry.Ties.of(*actions[name]) for name, _ in self.named_parameters() if name in actions}

    def initial_variances(self, image: Tensor, boundary: str) -> Tensor:
        return unwrapped(super().initial_variances(image, boundary), boundary)

    def centre(self, memory: Memory) -> Tensor:
        return memory.centre

    def amounts(self, estimate: Estimate) -> list[float]:
        """Of each variation of the weights."""
        octave = math.log2(min(max(estimate.operator.scale, 2), 4))
        return [-VARIATION if estimate.memory is None else VARIATION, VARIATION * (2 * octave - 3)]

    def described(self, estimate: Estimate) -> Tensor:
        """``(N, CONDITIONS)``: the features of each plane's degradation."""
        features: Tensor = self.describe(estimate.degradation)
        return features

    def _reading(self, last: Memory | None) -> tuple[Tensor, Tensor, Tensor]:
        """The first fields of the network, which are the same in each iteration."""
        if last and last.reading and not torch.is_grad_enabled():
            return last.reading
        placed = F.pad(self.filters, (1, 1, 1, 1)).unfold(1, 4, 1).unfold(2, 4, 1).flip(1, 2).permute(1, 2, 0, 3, 4)
        return placed.reshape(-1, 16), self.log_pooling.exp().repeat(1, 4), self.log_floor.exp()

    def network(self, estimate: Estimate) -> TwoGridNetwork:
        """The weights for this scale, this degradation and this iteration."""
        amounts = self.amounts(estimate)
        encode, down, up, decode = (layer(amounts)[0] for layer in (self.encode, self.down, self.up, self.decode))
        layers = (part.unbind() for part in self.hidden(amounts).unflatten(3, (3, 3)).split(LAYERS))
        conditions = self.condition(F.silu(2 * self.described(estimate))).unflatten(1, (-1, CHANNELS))
        biases = conditions[:, :-2].split([count // 2 for count in LAYERS], 1)
        return TwoGridNetwork(
            *self._reading(estimate.memory),
            encode=encode,
            encode_bias=self.encode_bias,
            gain=1 + conditions[:, -2],
            offset=conditions[:, -1],
            carry=self.carry.sigmoid(),
            down=down,
            up=up,
            up_bias=self.up_bias,
            decode=decode,
            decode_bias=self.decode_bias,
            centre=self.decode_centre.weight,
            centre_bias=self.decode_centre.bias,
            stages=list(zip(layers, biases, strict=True)),
        )

    def forward(self, estimate: Estimate) -> tuple[Tensor, Memory]:
        if estimate.evidence is None:
            raise ValueError("this prior reads the estimate's evidence, which the loop provides")
        height, width = estimate.image.shape[2:]
        padded = extend(estimate.image, (1, 1 + -height % 4), (1, 1 + -width % 4), "symmetric")
        evidence = extend(estimate.evidence(), (0, -height % 4), (0, -width % 4), "symmetric")
        variances, memory = _run(self.network(estimate), padded, evidence, estimate.memory)
        memory = memory._replace(centre=memory.centre[..., :height, :width])
        return unwrapped(variances[..., :height, :width].contiguous(), estimate.boundary), memory
