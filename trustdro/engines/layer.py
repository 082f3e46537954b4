"""The torch module that users meet: it checks and shapes the inputs, and picks an engine."""

import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch

from trustdro.engines import operation
from trustdro.engines.base import BOUNDS, BY_REGION, Engine, parameter_input
from trustdro.engines.batch import screened
from trustdro.engines.exact import ExactEngine
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem, Solution
from trustdro.validation import Array, as_array, as_tensor, broadcast_shapes, choose


def _conic_engine(problem: Problem) -> Engine:
    from trustdro.engines.conic import ConicEngine  # CVXPY takes a second to import

    return ConicEngine(problem)


ENGINES: dict[str, Callable[[Problem], Engine]] = {"cvxpylayers": _conic_engine, "exact": ExactEngine}

# Engines keep what they have compiled. The layers on a problem share them while it lives.
_RUNNING: weakref.WeakKeyDictionary[Problem, dict[str, Engine]] = weakref.WeakKeyDictionary()


def _engine(problem: Problem, name: str) -> Engine:
    running = _RUNNING.setdefault(problem, {})
    if name not in running:
        running[name] = ENGINES[name](weakref.proxy(problem))
    return running[name]


class DROLayer(torch.nn.Module):
    """The optimal decision of a problem, as a differentiable function of its samples.

    The layer has no parameters or buffers. It solves in float64 on the CPU, and returns the dtype and
    device of the samples.

    Parameters
    ----------
    problem : DROProblem or AllocationProblem
    engine : {"auto", "exact", "cvxpylayers"}
        "auto" is "exact" for an `AllocationProblem` without ``constraints``, and "cvxpylayers" otherwise.

    Attributes
    ----------
    engine : str
        The engine in use, with "auto" resolved.
    """

    def __init__(self, problem: Problem, engine: str = "auto") -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem must be an AllocationProblem or a DROProblem, got {type(problem).__name__}"
            )
        obstacle = ExactEngine.obstacle(problem)
        automatic = "cvxpylayers" if obstacle else "exact"
        self.problem = problem
        self.engine = choose("engine", engine, {"auto": automatic} | {name: name for name in ENGINES})
        if self.engine == "exact" and obstacle:
            raise InputError(
                f"the exact engine does not cover {obstacle}; use engine 'cvxpylayers' or 'auto'"
            )

    def forward(
        self,
        samples: Any,
        *,
        radius: Any = None,
        budget: Any = None,
        under_cost: Any = None,
        over_cost: Any = None,
        usage: Any = None,
        weights: Any = None,
        bounds: tuple[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        on_failure: str = "raise",
    ) -> torch.Tensor:
        """Return the optimal decision, shape ``(..., K)``.

        Tensors broadcast against the batch and get gradients.

        Parameters
        ----------
        samples : tensor, shape (..., N, K)
            Samples outside an interval support are moved onto it.
        radius, budget : number or shape (...), optional
        under_cost, over_cost, usage : number or shape (..., K), optional
            These replace the problem's values.
        weights : shape (..., N), optional
            The samples' probabilities. They are divided by their sum.
        bounds : (low, high), optional
            On the allocation, each a number, of shape (..., K) or None. They replace the problem's
            ``min_shipment`` and ``max_shipment``.
        parameters : mapping, optional
            A value for each ``cp.Parameter`` in the constraints.
        on_failure : {"raise", "nan"}
            With "nan", a batch element that is invalid, infeasible or not solved gives NaN and passes no
            gradient, and the others go on.
        """
        given = {
            "radius": radius,
            "budget": budget,
            "under_cost": under_cost,
            "over_cost": over_cost,
            "usage": usage,
            "weights": weights,
            **_ends(bounds),
        }
        return self._eagerly(samples, given, parameters, on_failure, full=False)[0]

    def solve(
        self,
        samples: Any,
        *,
        radius: Any = None,
        budget: Any = None,
        under_cost: Any = None,
        over_cost: Any = None,
        usage: Any = None,
        weights: Any = None,
        bounds: tuple[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        on_failure: str = "raise",
    ) -> Solution[torch.Tensor, torch.Tensor]:
        """Like calling the layer, with the differentiable worst-case cost, and the budget price detached."""
        given = {
            "radius": radius,
            "budget": budget,
            "under_cost": under_cost,
            "over_cost": over_cost,
            "usage": usage,
            "weights": weights,
            **_ends(bounds),
        }
        return Solution(*self._eagerly(samples, given, parameters, on_failure, full=True))

    def extra_repr(self) -> str:
        return f"engine={self.engine!r}"

    def _eagerly(self, *arguments: Any, full: bool) -> list[torch.Tensor]:
        # As a decorator, `disable` would import the compiler at start-up.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(*arguments, full=full)

    def _run(
        self, samples: Any, given: dict[str, Any], parameters: Any, on_failure: str, *, full: bool
    ) -> list[torch.Tensor]:
        problem, original = self.problem, as_tensor("samples", samples)
        _check_shape(problem, original.shape, batches=True)
        inputs = {"samples": (original, original.shape[-2:])} | _settings(problem, given, original.shape)
        inputs |= _parameters(problem, parameters or {}, original.shape[-1])
        defaults = {"radius": problem.radius, "budget": problem.budget}
        numbers = {
            name: value for name, value in defaults.items() if value is not None and name not in inputs
        }
        shape, tensors = _flattened(inputs)
        call = operation.Call(
            problem=problem,
            engine=_engine(problem, self.engine),
            names=tuple(inputs),
            numbers=numbers,
            differentiated=tuple(inputs) if torch.is_grad_enabled() else (),
            shape=shape,
            full=full,
            tolerant=choose("on_failure", on_failure, {"raise": False, "nan": True}),
        )
        return [out.reshape(shape + out.shape[1:]).to(original) for out in operation.solve(call, tensors)]


class AllocationLayer(DROLayer):
    """A `DROLayer` for an `AllocationProblem`: samples ``(..., N, K)`` in, allocations ``(..., K)`` out."""

    def __init__(self, problem: Problem, engine: str = "auto") -> None:
        if not getattr(problem, "by_region", False):
            raise InputError("AllocationLayer needs an AllocationProblem; DROLayer takes any problem")
        super().__init__(problem, engine)


def _ends(bounds: Any) -> dict[str, Any]:
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError("bounds must be a pair (low, high)")
    return dict(zip(BOUNDS, bounds or (), strict=False))


def _settings(
    problem: Problem, given: dict[str, Any], shape: torch.Size
) -> dict[str, tuple[torch.Tensor, torch.Size]]:
    """The arguments that were given, each with the shape that it has in one instance."""
    inputs = {}
    for name, value in given.items():
        if value is None:
            continue
        if name in ("budget", *BY_REGION) and not problem.by_region:
            raise InputError(f"only an AllocationProblem has a {name}; state other limits as constraints")
        tensor, own = (
            as_tensor(name, value),
            shape[-1:] if name in BY_REGION else shape[-2:-1] if name == "weights" else shape[:0],
        )
        if own and tensor.shape[-1:] not in ((own,) if name == "weights" else (own, (), (1,))):
            raise InputError(
                f"{name} must have shape (..., {own[0]}) for samples of shape {tuple(shape)}, got "
                f"{tuple(tensor.shape)}"
            )
        inputs[name] = tensor, own
    return inputs


def _parameters(
    problem: Problem, given: Mapping[Any, Any], dimensions: int
) -> dict[str, tuple[torch.Tensor, torch.Size]]:
    """The same for the constraints' parameters.

    One that had a value when the problem was made may be left out.
    """
    known = problem.constraints.parameters(problem.decision_size(dimensions)) if problem.constraints else {}
    values, inputs = {getattr(parameter, "id", None): value for parameter, value in given.items()}, {}
    if values.keys() - known.keys():
        raise InputError("parameters has a key that is not a cp.Parameter of this problem's constraints")
    for index, (key, parameter) in enumerate(known.items()):
        if (value := values.get(key, parameter.value)) is None:
            raise InputError(
                f"the parameter {parameter.name()} has no value; call the layer with parameters={{...}}"
            )
        tensor, own = as_tensor(parameter.name(), value), torch.Size(parameter.shape)
        if tensor.ndim and tensor.shape[max(tensor.ndim - len(own), 0) :] != own:
            raise InputError(
                f"the parameter {parameter.name()} has shape {parameter.shape}, but its value "
                f"{tuple(tensor.shape)}"
            )
        inputs[parameter_input(index)] = tensor, own
    return inputs


def _flattened(
    inputs: dict[str, tuple[torch.Tensor, torch.Size]],
) -> tuple[tuple[int, ...], list[torch.Tensor]]:
    """Take tensors with the shapes of one instance. Return the batch shape, and them on one batch axis."""
    leading = {name: t.shape[: max(t.ndim - len(own), 0)] for name, (t, own) in inputs.items()}
    shape = tuple(leading["samples"]) if len(inputs) == 1 else broadcast_shapes(**leading)
    flat = []
    for tensor, own in inputs.values():
        whole = tensor if tensor.shape == shape + own else tensor.expand(shape + own)
        flat.append(whole.reshape(math.prod(shape), *own).to("cpu", torch.float64))
    return shape, flat


def _check_shape(problem: Problem, shape: tuple[int, ...], *, batches: bool) -> None:
    if len(shape) < 2 or 0 in shape[-2:] or (len(shape) > 2 and not batches):
        raise InputError(
            f"samples must have shape ({'..., ' * batches}N, K), with at least one sample and one region; "
            f"got {tuple(shape)}"
        )
    if problem.dimensions not in (None, shape[-1]):
        raise InputError(
            f"samples of shape {tuple(shape)} have {shape[-1]} columns, "
            f"but the problem has {problem.dimensions} regions or dimensions"
        )


def checked_samples(problem: Problem, samples: Any) -> Array:
    """Return one instance's samples, shape (N, K), inside the problem's support."""
    points = as_array("samples", samples)
    _check_shape(problem, points.shape, batches=False)
    return screened(problem, {"samples": points})["samples"]


def solve(problem: Problem, samples: Any, engine: str) -> Solution[Array, float]:
    """Solve one instance without gradients."""
    with torch.no_grad():
        found = DROLayer(problem, engine).solve(checked_samples(problem, samples))
    if not found.worst_case_cost.isfinite():
        raise SolveError("the worst-case cost overflows; state demand or costs in larger units")
    return Solution(found.allocation.numpy(), float(found.worst_case_cost), float(found.budget_price))
