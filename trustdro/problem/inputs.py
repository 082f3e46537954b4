"""The one list of what a call may give beside the samples. Layers and the problems' methods take it."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar

import torch

from trustdro.errors import InputError
from trustdro.solver.scope import is_symmetric
from trustdro.validation import TensorLike, as_tensor

Method = TypeVar("Method", bound=Callable[..., Any])

BOUNDS = ("min_shipment", "max_shipment")
COSTS = ("under_cost", "over_cost")
BY_REGION = (*COSTS, "usage", *BOUNDS, "smoothing", "metric")
# The axis of the samples that each input runs along. None of these inputs can be negative.
AXES: dict[str, int | None] = {"radius": None, "budget": None, "weights": -2} | dict.fromkeys(BY_REGION, -1)
OF_ANY_PROBLEM = ("radius", "weights", "metric")


class CallInputs(TypedDict, total=False):
    """The keywords of a call. ``DROLayer.forward`` has their shapes."""

    radius: TensorLike | None
    budget: TensorLike | None
    weights: TensorLike | None
    under_cost: TensorLike | None
    over_cost: TensorLike | None
    usage: TensorLike | None
    smoothing: TensorLike | None
    metric: TensorLike | None
    bounds: tuple[TensorLike | None, TensorLike | None] | None
    parameters: Mapping[Any, TensorLike] | None  # by cp.Parameter; CVXPY is imported only when it is needed
    on_failure: Literal["raise", "nan"]


KEYWORDS = dict.fromkeys(CallInputs.__annotations__) | {"on_failure": "raise"}


class Given(NamedTuple):
    """An input, and its shape in one instance of a batch. One number for all regions has the shape (1,)."""

    tensor: torch.Tensor
    shape: torch.Size

    @property
    def batch(self) -> torch.Size:
        return self.tensor.shape[: max(self.tensor.ndim - len(self.shape), 0)]


def takes_inputs(method: Method) -> Method:
    """Show the `KEYWORDS` in place of a method's ``**inputs``."""
    signature = inspect.signature(method)
    named = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=KEYWORDS[name], annotation=kind)
        for name, kind in CallInputs.__annotations__.items()
    ]
    own = list(signature.parameters.values())[:-1]
    method.__signature__ = signature.replace(parameters=own + named)  # type: ignore[attr-defined]
    return method


def parameter_input(parameter: Any) -> str:
    """The name of a ``cp.Parameter`` among the inputs."""
    return f"the parameter {parameter.name()} (id {parameter.id})"


def shaped(
    inputs: Mapping[str, Any], shape: Sequence[int | None], parameters: Sequence[Any], *, by_region: bool
) -> dict[str, Given]:
    """The keywords of a call as tensors by name, for samples of this shape and a problem's parameters."""
    if not isinstance(inputs.get("parameters") or {}, Mapping):
        raise InputError("parameters must map each cp.Parameter to its value")
    if unknown := inputs.keys() - KEYWORDS.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}; choose from {', '.join(KEYWORDS)}")
    bounds = inputs.get("bounds")
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError("bounds must be a pair (low, high)")
    values, found = {**inputs, **dict(zip(BOUNDS, bounds or (), strict=False))}, {}
    for name, axis in AXES.items():
        if values.get(name) is None:
            continue
        if not by_region and name not in OF_ANY_PROBLEM:
            mend = "" if name == "smoothing" else "; state costs in the blocks, and limits as constraints"
            raise InputError(f"only an AllocationProblem takes {'bounds' if name in BOUNDS else name}{mend}")
        tensor = as_tensor(name, values[name])
        found[name] = Given(tensor, torch.Size()) if axis is None else _along(name, tensor, shape[axis])
    return found | _parameters(parameters, inputs.get("parameters") or {})


def with_zeros(inputs: Mapping[str, Any], unused: Iterable[Any]) -> dict[str, Any]:
    """The inputs, with 0 for each of these parameters that has no value. A caller's own value comes later."""
    zeros, given = {p: 0.0 for p in unused if p.value is None}, inputs.get("parameters") or {}
    return {**inputs, "parameters": {**zeros, **given} if isinstance(given, Mapping) else given}


def _along(name: str, tensor: torch.Tensor, length: int | None) -> Given:
    own = tensor.shape[-1] if tensor.ndim else 1
    if length not in (None, own) and (own != 1 or name == "weights"):
        each = "sample" if name == "weights" else "column of the samples"
        raise InputError(
            f"{name} must have shape (..., {length}), an entry for each {each}; got {tuple(tensor.shape)}"
        )
    return Given(tensor, torch.Size([own]))


def _parameters(parameters: Sequence[Any], given: Mapping[Any, Any]) -> dict[str, Given]:
    """One that is left out has the value that it holds now."""
    values, found = {_own(key, parameters).id: value for key, value in given.items()}, {}
    for parameter in parameters:
        if (value := values.get(parameter.id, parameter.value)) is None:
            raise InputError(
                f"the parameter {parameter.name()} has no value; set it, or call with parameters={{...}}"
            )
        tensor, own = as_tensor(parameter.name(), value), torch.Size(parameter.shape)
        if tensor.ndim and tensor.shape[max(tensor.ndim - len(own), 0) :] != own:
            raise InputError(
                f"the parameter {parameter.name()} has shape {parameter.shape}, but its value "
                f"{tuple(tensor.shape)}"
            )
        if is_symmetric(parameter) and tensor.ndim:  # so that a step along the gradient keeps it so
            tensor = tensor.detach() + ((change := tensor - tensor.detach()) + change.mT) / 2
        found[parameter_input(parameter)] = Given(tensor, own)
    return found


def _own(key: Any, parameters: Sequence[Any]) -> Any:
    """The problem's parameter for a key. In a deep copy of the problem that is the one of the same name."""
    same = [p for p in parameters if p.id == getattr(key, "id", None)]
    same = same or [p for p in parameters if isinstance(key, type(p)) and p.name() == key.name()]
    if len(same) != 1:
        raise InputError("parameters has a key that is not a cp.Parameter of this problem")
    return same[0]
