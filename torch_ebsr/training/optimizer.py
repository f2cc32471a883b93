"""The optimiser: orthogonalised momentum (Muon; Jordan et al., 2024) for convolution layers, and Adam for the rest."""

from collections.abc import Iterable, Mapping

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
    """Bring all singular values of ``(..., rows, columns)`` near 1, by Newton–Schulz steps."""
    if update.shape[-2] > update.shape[-1]:
        return _orthogonalise(update.mT).mT
    x = update / (update.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    gram, identity = x @ x.mT, torch.eye(x.shape[-2]).to(x)
    total = identity
    # Each step multiplies by a polynomial of the Gram matrix. That is the smaller one, so only it is kept current.
    for _ in range(5):
        factor = 3.4445 * identity + (2.0315 * gram - 4.775 * identity) @ gram
        total, gram = factor @ total, factor @ gram @ factor
    return total @ x


def _orthogonalise_tied(layers: TiedLayers, update: Tensor) -> Tensor:
    whole = layers.spread(update)
    return layers.gathered(_orthogonalise(whole.flatten(3)).reshape(whole.shape))


class Optimizer(torch.optim.Adam):
    """`torch.optim.Muon` takes only matrices and computes in bfloat16, which is very slow on most CPUs.

    The linear layers in ``dense`` are treated as convolution layers are.
    """

    def __init__(
        self, module: nn.Module, ties: Mapping[str, Ties] | None = None, dense: Iterable[nn.Linear] = ()
    ) -> None:
        self.ties = [(module.get_parameter(name), tie) for name, tie in (ties or {}).items()]
        self.matrices: list[tuple[Tensor, TiedLayers | None]] = [(one.weight, None) for one in dense]
        for layer in module.modules():
            if isinstance(layer, nn.Conv2d):
                self.matrices.append((layer.weight, None))
            elif isinstance(layer, TiedLayers):
                self.matrices.append((layer.free, layer))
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
        for weight, tied in self.matrices:
            if (gradient := weight.grad) is None:
                continue
            # Adam's loader expects a step count beside any state.
            state = self.state[weight]
            state.setdefault("step", torch.zeros(()))
            momentum, weight.grad = state.setdefault("momentum", torch.zeros_like(weight)), None
            # A variation of tied layers rests while its kind of problem is not drawn.
            used = gradient.flatten(1).any(1) if tied else slice(None)
            momentum[used] = momentum[used].lerp(gradient[used], 1 - MOMENTUM)
            update = gradient[used].lerp(momentum[used], MOMENTUM)
            update = _orthogonalise_tied(tied, update) if tied else _orthogonalise(update.flatten(1)).view_as(weight)
            weight[used] -= rate * MUON_RATE * (update + WEIGHT_DECAY * weight[used])
        for group in self.param_groups:
            group["lr"] = rate * group["peak_rate"]
        self.step()
        self.zero_grad()
