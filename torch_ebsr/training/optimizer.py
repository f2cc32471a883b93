"""The optimiser: orthogonalised momentum (Muon; Jordan et al., 2024) for convolution layers, and Adam for the rest."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from ..operators.symmetry import Ties
from ..priors.tied import TiedLayers

MUON_RATE, ADAM_RATE = 0.008, 0.002
# Parameters that are logarithms have further to go.
LOG_RATE = 0.02
MOMENTUM = 0.95
WEIGHT_DECAY = 0.01


def _orthogonalise(update: Tensor) -> Tensor:
    """Bring all singular values near 1, by Newton–Schulz steps."""
    x = update.flatten(1)
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.reshape(update.shape)


def _orthogonalise_tied(layers: TiedLayers, update: Tensor) -> Tensor:
    whole = layers.spread(update)
    return layers.gathered(torch.stack([_orthogonalise(part) for part in whole.flatten(0, 1)]).view_as(whole))


class Optimizer(torch.optim.Adam):
    """`torch.optim.Muon` takes only matrices and computes in bfloat16, which is very slow on most CPUs.

    The linear layers in ``dense`` are treated as convolution layers are.
    """

    def __init__(
        self, module: nn.Module, ties: Mapping[str, Ties] | None = None, dense: Iterable[nn.Linear] = ()
    ) -> None:
        self.ties = [(module.get_parameter(name), tie) for name, tie in (ties or {}).items()]
        self.matrices: list[tuple[Tensor, Callable[[Tensor], Tensor]]] = [(one.weight, _orthogonalise) for one in dense]
        for layer in module.modules():
            if isinstance(layer, nn.Conv2d):
                self.matrices.append((layer.weight, _orthogonalise))
            elif isinstance(layer, TiedLayers):
                self.matrices.append((layer.free, partial(_orthogonalise_tied, layer)))
        groups = [
            {"params": [parameter], "peak_rate": LOG_RATE if name.startswith("log_") else ADAM_RATE}
            for name, parameter in module.named_parameters()
        ]
        super().__init__(groups, betas=(0.9, 0.99))

    @torch.no_grad()
    def tie(self, gradients: bool) -> None:
        """Make the gradients, or the weights, keep the ties."""
        for parameter, ties in self.ties:
            if not gradients:
                parameter.copy_(ties.copied(parameter))
            elif parameter.grad is not None:
                parameter.grad.copy_(ties.averaged(parameter.grad))

    @torch.no_grad()
    def advance(self, rate: float) -> None:
        """Take a step at ``rate`` times the peak learning rates, and clear the gradients."""
        for weight, orthogonalise in self.matrices:
            if weight.grad is not None:
                # Adam's loader expects a step count beside any state.
                state = self.state[weight]
                state.setdefault("step", torch.zeros(()))
                momentum = state.setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 1 - MOMENTUM)
                update = orthogonalise(weight.grad.lerp(momentum, MOMENTUM))
                weight.sub_(update + WEIGHT_DECAY * weight, alpha=rate * MUON_RATE)
                weight.grad = None
        for group in self.param_groups:
            group["lr"] = rate * group["peak_rate"]
        self.step()
        self.zero_grad()
