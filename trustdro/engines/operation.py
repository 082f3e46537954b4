"""An engine as a torch operation, with first derivatives in reverse mode and rules for ``torch.func``."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual

from trustdro.engines.base import Engine
from trustdro.engines.batch import Batch, outputs
from trustdro.problem import Problem


@dataclass
class Call:
    """All of one call but its tensors, which are float64, on the CPU and have one batch axis."""

    problem: Problem
    engine: Engine
    names: tuple[str, ...]  # of the tensors; "samples" is first
    numbers: dict[str, float]  # further inputs, the same for the whole batch
    differentiated: tuple[str, ...]
    shape: tuple[int, ...]  # of the batch, as the caller sees it
    full: bool
    tolerant: bool


def solve(call: Call, tensors: Sequence[torch.Tensor]) -> dict[str, torch.Tensor]:
    """Return `Batch.outputs` as tensors."""
    return dict(zip(outputs(call.full), _Solve.apply(call, *tensors)[:-1], strict=True))


def _refuse(what: str) -> NoReturn:
    raise NotImplementedError(
        f"a trustdro layer has first derivatives in reverse mode only, and {what} was asked for; "
        "use backward, torch.func.grad, vjp or jacrev"
    )


def _is_transformed(tensor: torch.Tensor | None) -> bool:
    """By ``torch.func`` or by forward mode. Plain tensors are spared the cost of a second torch operation."""
    if tensor is None:
        return False
    return torch.func.debug_unwrap(tensor) is not tensor or unpack_dual(tensor).tangent is not None


def _merged(tensor: torch.Tensor | None, axis: int | None, size: int) -> torch.Tensor | None:
    """Join vmap's axis and the batch axis."""
    if tensor is None:
        return None
    return (tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)).flatten(0, 1)


def _parted(tensors: Sequence[torch.Tensor], size: int) -> tuple[torch.Tensor, ...]:
    return tuple(tensor.unflatten(0, (size, len(tensor) // max(size, 1))) for tensor in tensors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, *tensors: torch.Tensor) -> tuple[Any, ...]:
        inputs = {name: tensor.detach().numpy() for name, tensor in zip(call.names, tensors, strict=True)}
        inputs |= {name: np.full(len(tensors[0]), value) for name, value in call.numbers.items()}
        batch = Batch(
            call.problem, call.engine, inputs, call.differentiated, shape=call.shape, tolerant=call.tolerant
        )
        found = batch.outputs(call.full)
        return *(torch.from_numpy(found[name]) for name in outputs(call.full)), batch

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.names, ctx.batch = inputs[0].names, output[-1]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[2:-1])

    @staticmethod
    def backward(ctx: Any, of_allocation: torch.Tensor | None, of_cost: Any, *_: Any) -> Any:
        names = tuple(
            name for name, needed in zip(ctx.names, ctx.needs_input_grad[1:], strict=True) if needed
        )
        tensors = of_allocation, of_cost, *ctx.saved_tensors
        watched = torch.is_grad_enabled() or any(map(_is_transformed, tensors))
        found = (_VJP.apply if watched else _VJP.forward)(_Request(ctx.batch, names), *tensors)
        gradients = dict(zip(names, found, strict=True))
        return None, *map(gradients.get, ctx.names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        _refuse("a forward-mode derivative")

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: Call, *tensors: torch.Tensor) -> Any:
        size = info.batch_size
        merged = [_merged(tensor, axis, size) for tensor, axis in zip(tensors, axes[1:], strict=True)]
        *found, batch = _Solve.apply(replace(call, shape=(size, *call.shape)), *merged)
        return (*_parted(found, size), batch), (*[0] * len(found), None)


@dataclass
class _Request:
    batch: Batch
    names: tuple[str, ...]


class _VJP(torch.autograd.Function):
    """The backward pass. It takes the inputs too, so that differentiating it in them cannot go unnoticed."""

    @staticmethod
    def forward(request: _Request, *tensors: torch.Tensor | None) -> tuple[torch.Tensor, ...]:
        try:
            of_allocation, of_cost = (None if t is None else t.detach().numpy() for t in tensors[:2])
        except RuntimeError as error:  # these tensors come from torch's older vmap, which takes no rules
            raise NotImplementedError(
                "a trustdro layer does not support vectorize=True or is_grads_batched=True; "
                "leave that out, or use torch.func.jacrev"
            ) from error
        gradients = request.batch.vjp(of_allocation, of_cost, request.names)
        return tuple(torch.from_numpy(gradients[name]) for name in request.names)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since there is no further derivative."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        _refuse("a derivative of the backward pass (as in a Hessian, or autograd.functional.jvp)")

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], request: _Request, *tensors: Any) -> Any:
        size, pairs = info.batch_size, list(zip(tensors, axes[1:], strict=True))
        if any(axis is not None for _, axis in pairs[2:]):  # the solve was mapped too
            return _parted(_VJP.apply(request, *(_merged(*pair, size) for pair in pairs)), size), 0
        rows = (  # one solve and several gradients from above, as in a Jacobian
            _VJP.apply(request, *(t if axis is None else t.select(axis, row) for t, axis in pairs))
            for row in range(size)
        )
        return tuple(torch.stack(column) for column in zip(*rows, strict=True)), 0


for _operation in (_Solve, _VJP):  # torch would work the signature out again at every call
    _operation.forward.__signature__ = inspect.signature(_operation.forward)  # type: ignore[union-attr]
