"""A solver as one registered operator, for `torch.compile`, `torch.export`, `torch.jit.trace` and `torch.vmap`.

Traced step by step, a call would unroll into thousands of operations, and its planning on the host could not be
recorded at all. So a trace holds one operator with the solver's weights and a description of its settings, and the
operator rebuilds the solver and runs it.
"""

import ast
import copy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .. import migrations
from ..degradation.value import as_degradation
from ..operators import sizes
from ..priors import Prior
from ..priors.store import new_prior, prior_kind
from .arguments import Call

# Priors of a class that no file holds. A trace that uses one runs only in the process that has it.
_OWN_PRIORS: "WeakValueDictionary[int, Prior]" = WeakValueDictionary()
_LIBRARY = torch.library.Library("torch_ebsr", "DEF")
_LIBRARY.define(
    "solve(Tensor images, Tensor[] weights, Tensor[] tensors, SymInt[] size, str settings, str arguments) -> Tensor",
    # It plans on the host, so the compiler must keep it out of the CUDA graphs that it makes by itself.
    tags=[torch.Tag.cudagraph_unsafe],
)
FORMAT_VERSION = 2


def register_prior(prior: Prior) -> None:
    """Let a trace find a prior whose class no file holds. The compiler cannot do this as it traces."""
    if prior_kind(prior) is None:
        _OWN_PRIORS[id(prior)] = prior


def _describe(solver: Any) -> str:
    """The class of ``solver``, the plain arguments that rebuild it, and its kind of prior, as a Python literal."""
    kind, arguments = prior_kind(solver.prior), ", ".join(list(solver._literals.values()))
    prior = f"'{kind}'" if kind else f"{id(solver.prior)}"
    return f"({FORMAT_VERSION}, {solver._own_class}, {{{arguments}}}, {prior})"


def is_traced() -> bool:
    """Whether the running code is being recorded or mapped over."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()


def traced(solver: Any, images: Tensor, call: Call) -> Tensor:
    """A call inside a trace: the operator, or a call that the compiler steps around."""
    degradation, tracks = call.degradation, solver.differentiable and torch.is_grad_enabled()
    holds_code = "_guide" in solver._modules or solver.operator is not None
    # In torch 2.8, is_exporting() is true under torch.compile too. A strict export fails by itself here.
    if torch.compiler.is_dynamo_compiling() and (tracks or holds_code or degradation is not None):
        # The operator has no gradient and no guide, and the compiler cannot write a degradation out.
        return torch.compiler.disable(solver._run)(images, call)
    if tracks or holds_code:
        raise ValueError(
            f"{'a guide or an operator' if holds_code else 'differentiable=True'} works with backward() and "
            "torch.compile, but not with export, "
            "jit.trace or torch.func: pass the whole batch to the solver, or do without it"
        )
    given = dict(zip(Call._fields, call, strict=True))
    if isinstance(solver.kernel, Tensor) and call.kernel is None and (degradation or solver.degradation) is None:
        given["kernel"] = solver.kernel  # It is being trained, so its text is out of date.
    if not torch.compiler.is_dynamo_compiling():
        register_prior(solver.prior)
    if degradation is not None:
        with _untraced():
            given["degradation"] = as_degradation(degradation).to_dict()
    return _recorded(solver, images, given.pop("size"), given)


@contextmanager
def _untraced() -> Iterator[None]:
    from torch._subclasses.fake_tensor import unset_fake_temporarily
    from torch.utils._python_dispatch import _disable_current_modes

    with _disable_current_modes(), unset_fake_temporarily(), torch._C._DisableFuncTorch():
        yield


def _recorded(solver: Any, images: Tensor, size: Any, given: dict[str, Any]) -> Tensor:
    """The call as the operator. The size may be symbolic, and -1 stands for None."""
    sides = [] if size is None else [-1 if side is None else side for side in size]
    tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
    values = {name: value for name, value in given.items() if value is not None and name not in tensors}
    plain = "".join([f"'{name}': {value!r}, " for name, value in values.items()])
    names = "".join([f"'{name}', " for name in tensors])
    weights = [tensor.detach() for tensor in chain(solver.prior.parameters(), solver.prior.buffers())]
    operands = (images.detach(), weights, [tensor.detach() for tensor in tensors.values()])
    return torch.ops.torch_ebsr.solve.default(*operands, sides, _describe(solver), f"([{names}], {{{plain}}})")


@lru_cache(maxsize=64)
def _rebuilt(settings: str) -> Any:
    """The solver, with a prior of the right kind, whose weights are yet to be replaced."""
    version, module, name, arguments, prior = ast.literal_eval(settings)
    if version not in (1, FORMAT_VERSION) or not module.startswith(f"{__package__}."):
        raise ValueError(f"the trace has format version {version!r}, and this release reads up to {FORMAT_VERSION}")
    if version == 1:
        arguments, prior = migrations.solver_arguments(arguments), prior if isinstance(prior, int) else prior[0]
    if isinstance(prior, int) and prior not in _OWN_PRIORS:
        raise ValueError(
            "a solver with a prior of your own class runs only in the process that built it with that prior"
        )
    with _untraced():
        blank = _OWN_PRIORS[prior] if isinstance(prior, int) else new_prior(prior)
        return getattr(sys.modules[module], name)(prior=blank, **arguments)


def _size(sides: list[int]) -> Any:
    return tuple(None if isinstance(side, int) and side == -1 else side for side in sides) or None


def _solve(
    images: Tensor, weights: list[Tensor], tensors: list[Tensor], size: list[int], settings: str, arguments: str
) -> Tensor:
    try:
        names, plain = ast.literal_eval(arguments)
    except (ValueError, SyntaxError):
        raise ValueError(f"a traced call takes only tensors and plain values, got {arguments}") from None
    blank = _rebuilt(settings)
    blanks = chain(blank.prior.parameters(), blank.prior.buffers())
    replacements: dict[int, Any] = {id(tensor): weight for tensor, weight in zip(blanks, weights, strict=True)}
    solver = object.__new__(type(blank))
    vars(solver).update(vars(blank), _modules={"prior": copy.deepcopy(blank.prior, replacements)})
    plain.update(zip(names, tensors, strict=True))
    return solver._run(images, Call(size=_size(size), **plain)).contiguous()


def _shape_only(
    images: Tensor, weights: list[Tensor], tensors: list[Tensor], size: list[int], settings: str, arguments: str
) -> Tensor:
    solver = _rebuilt(settings)
    is_mosaic = solver.mosaic or (solver.degradation and solver.degradation.mosaic)
    sides = sizes.enlarged(images.shape[-2:], solver.scale, _size(size) or solver.size)
    return images.new_empty(*images.shape[: -solver._image_axes], 3 if is_mosaic else images.shape[-3], *sides)


def _mapped(
    info: Any, dims: Any, images: Tensor, weights: list[Tensor], tensors: list[Tensor], size: list[int], *text: str
) -> Any:
    """Mapping over the images alone is a larger batch. Otherwise each has its own call."""

    def part(index: int, values: list[Tensor], axes: list[int | None]) -> list[Tensor]:
        return [value if axis is None else value.select(axis, index) for value, axis in zip(values, axes, strict=True)]

    operator = torch.ops.torch_ebsr.solve.default
    maps_images_alone = not tensors and text[1] == "([], {})" and all(axis is None for axis in dims[1])
    if maps_images_alone and images.ndim > _rebuilt(text[0])._image_axes:
        return operator(images.movedim(dims[0], 0), weights, tensors, size, *text), 0
    calls = [
        (part(index, [images], dims[:1])[0], part(index, weights, dims[1]), part(index, tensors, dims[2] or []))
        for index in range(info.batch_size)
    ]
    return torch.stack([operator(*operands, size, *text) for operands in calls]), 0


_LIBRARY.impl("solve", _solve, "CompositeExplicitAutograd")
torch.library.register_fake("torch_ebsr::solve", _shape_only, lib=_LIBRARY)
torch.library.register_vmap("torch_ebsr::solve", _mapped, lib=_LIBRARY)
