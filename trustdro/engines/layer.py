"""The torch module that users meet: it checks and shapes the inputs, and picks an engine."""

import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import torch

from trustdro.engines import operation
from trustdro.engines.base import Engine, Inputs
from trustdro.engines.batch import Batch
from trustdro.engines.exact import ExactEngine
from trustdro.engines.validation import validated
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem, Solution
from trustdro.problem.inputs import CallInputs, Given, shaped, takes_inputs
from trustdro.validation import Array, TensorLike, as_tensor, broadcast_shapes, choose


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
        "auto" is "exact" for an `AllocationProblem` without constraints, transfers or ``cvar``, and
        "cvxpylayers" otherwise.

    Attributes
    ----------
    problem : DROProblem or AllocationProblem
    engine : str
        The engine in use, with "auto" resolved.

    Examples
    --------
    The decision that minimises ``abs(x - demand)`` is the median, so only that sample has a gradient.

    >>> layer = td.DROLayer(td.DROProblem(1, lambda x: [td.Block([(1, -x[0]), (-1, x[0])])]))
    >>> layer.engine, layer.problem.size
    ('cvxpylayers', 1)
    >>> samples = torch.tensor([[1.0], [2.0], [7.0]], requires_grad=True)
    >>> layer(samples).sum().backward()
    >>> samples.grad.abs().round().tolist()
    [[0.0], [1.0], [0.0]]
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

    @takes_inputs
    def forward(self, samples: TensorLike, **inputs: Unpack[CallInputs]) -> torch.Tensor:
        """Return the optimal decision, shape ``(..., K)``.

        Tensors broadcast against the batch and get gradients. A `DROProblem` takes the radius, the weights,
        the metric and the parameters. Other values need no new compilation.

        Parameters
        ----------
        samples : tensor, shape (..., N, K)
            Samples outside an interval support are moved onto it.
        radius, budget : number or shape (...), optional
        under_cost, over_cost, usage : number or shape (..., K), optional
            These replace the problem's values.
        weights : shape (..., N), optional
            The samples' probabilities. They are divided by their sum.
        smoothing : number or shape (..., K), optional
            Each sample becomes uniform on ``[sample - smoothing, sample + smoothing]``, and what lies outside
            the support is then moved onto it. The allocation then has gradients in weights and costs.
        metric : positive number or shape (..., K), optional
            The cost of transport is the norm of ``metric * (demand - sample)``.
        bounds : (low, high), optional
            On the allocation, each a number, of shape (..., K) or None. They replace the problem's
            ``min_shipment`` and ``max_shipment``, and None keeps the problem's.
        parameters : mapping, optional
            Values for the ``cp.Parameter`` objects in the constraints and the blocks. One that is left out
            has its present ``value``. A copy of a layer has its own parameters.
        on_failure : {"raise", "nan"}
            With "nan", a batch element that is invalid, infeasible or not solved gives NaN and passes no
            gradient, and the others go on.

        Examples
        --------
        >>> layer = td.DROLayer(td.AllocationProblem(5, 1))
        >>> layer(torch.tensor([[100.0, 50.0]]), budget=[90, 300]).round().tolist()  # a batch of two
        [[60.0, 30.0], [100.0, 50.0]]
        """
        return self._eagerly(samples, inputs, full=False)["allocation"]

    @takes_inputs
    def solve(
        self, samples: TensorLike, **inputs: Unpack[CallInputs]
    ) -> Solution[torch.Tensor, torch.Tensor]:
        """Like `forward`, but return the whole `Solution`, as tensors.

        The allocation and the worst-case cost have gradients. The rest is detached.

        Examples
        --------
        >>> budget = torch.tensor(90.0, requires_grad=True)
        >>> solution = td.DROLayer(td.AllocationProblem(5, 1)).solve([[100.0]], budget=budget)
        >>> solution.worst_case_cost.backward()
        >>> round(budget.grad.item(), 2), round(solution.budget_price.item(), 2)
        (-5.0, 5.0)
        """
        found = self._eagerly(samples, inputs, full=True)
        duals = _by_constraint(self.problem, found["duals"], found["allocation"].shape[-1])
        return Solution(found["allocation"], found["cost"], found["price"], duals, found["lambda"])

    def extra_repr(self) -> str:
        return f"engine={self.engine!r}"

    def _eagerly(self, *arguments: Any, full: bool) -> dict[str, torch.Tensor]:
        # As a decorator, `disable` would import the compiler at start-up.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        return run(*arguments, full=full)

    def _run(self, samples: Any, inputs: Mapping[str, Any], *, full: bool) -> dict[str, torch.Tensor]:
        problem, original = self.problem, as_tensor("samples", samples)
        given = _given(problem, original, inputs, batches=True)
        shape, tensors = _flattened(given)
        call = operation.Call(
            problem=problem,
            engine=_engine(problem, self.engine),
            names=tuple(given),
            numbers=_defaults(problem, given),
            differentiated=tuple(given) if torch.is_grad_enabled() else (),
            shape=shape,
            full=full,
            tolerant=_tolerant(inputs),
        )
        found = operation.solve(call, tensors)
        return {name: out.reshape(shape + out.shape[1:]).to(original) for name, out in found.items()}


class AllocationLayer(DROLayer):
    """A `DROLayer` for an `AllocationProblem`: samples ``(..., N, K)`` in, allocations ``(..., K)`` out.

    It has the same arguments and attributes, and the methods `DROLayer.forward` and `DROLayer.solve`.

    Examples
    --------
    >>> problem = td.AllocationProblem(under_cost=5, over_cost=1)
    >>> samples = torch.tensor([[80.0, 40.0], [110.0, 70.0]], requires_grad=True)
    >>> allocation = td.AllocationLayer(problem)(samples)
    >>> problem.loss(allocation, [120, 60]).backward()  # short in one region, and over in the other
    >>> allocation.tolist(), samples.grad[1].tolist()
    ([110.0, 70.0], [-5.0, 1.0])
    """

    def __init__(self, problem: Problem, engine: str = "auto") -> None:
        if not getattr(problem, "by_region", False):
            raise InputError("AllocationLayer needs an AllocationProblem; DROLayer takes any problem")
        super().__init__(problem, engine)


def _tolerant(inputs: Mapping[str, Any]) -> bool:
    return choose("on_failure", inputs.get("on_failure", "raise"), {"raise": False, "nan": True})


def _given(
    problem: Problem, samples: torch.Tensor, inputs: Mapping[str, Any], *, batches: bool
) -> dict[str, Given]:
    """The samples and the other inputs by name, with shapes that fit the problem."""
    shape = samples.shape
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
    parameters = problem.parameters(shape[-1])
    others = shaped(inputs, shape, parameters, by_region=problem.by_region) if inputs or parameters else {}
    if not batches and (name := next((name for name, part in others.items() if part.batch), None)):
        raise InputError(
            f"{name} has the batch shape {tuple(others[name].batch)}; only a layer takes batches"
        )
    return {"samples": Given(samples, shape[-2:])} | others


def _defaults(problem: Problem, given: Mapping[str, Given]) -> dict[str, float]:
    """The problem's own numbers, and by how much floors may exceed a budget in single precision."""
    single = any(
        given[name].tensor.element_size() < 8 for name in given.keys() & {"budget", "usage", "min_shipment"}
    )
    own = {"radius": problem.radius, "budget": problem.budget, "rounding": 1e-6 if single else None}
    return {name: value for name, value in own.items() if value is not None and name not in given}


def _flattened(inputs: Mapping[str, Given]) -> tuple[tuple[int, ...], list[torch.Tensor]]:
    """Return the batch shape, and the tensors on one batch axis."""
    leading = {name: given.batch for name, given in inputs.items()}
    shape = tuple(leading["samples"]) if len(inputs) == 1 else broadcast_shapes(**leading)
    flat = []
    for tensor, own in inputs.values():
        whole = tensor if tensor.shape == shape + own else tensor.expand(shape + own)
        flat.append(whole.reshape(math.prod(shape), *own).to("cpu", torch.float64))
    return shape, flat


def _by_constraint(problem: Problem, duals: torch.Tensor, size: int) -> tuple[torch.Tensor | None, ...]:
    shapes = problem.constraints.dual_shapes(size) if problem.constraints else []
    parts = duals.split([0 if shape is None else math.prod(shape) for shape in shapes], -1) if shapes else ()
    return tuple(
        None if shape is None else part.reshape(duals.shape[:-1] + shape)
        for part, shape in zip(parts, shapes, strict=True)
    )


def solve_on_arrays(
    layer: DROLayer, samples: Array, *, budget: float | None
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """For float64 samples (N, K) that fit the problem, without torch.

    Returns the allocation, the samples within the support, and the way from the gradient in the allocation
    to that in the given samples.
    """
    inputs = {"samples": samples[None], "radius": np.array([layer.problem.radius])}
    inputs |= {} if budget is None else {"budget": np.array([budget])}
    engine, names = _engine(layer.problem, layer.engine), ("samples",)
    batch = Batch(layer.problem, engine, inputs, names, shape=(), tolerant=False)

    def vjp(upstream: Array) -> Array:
        return batch.vjp(upstream[None], None, names)["samples"][0]

    return batch.outputs(full=False)["allocation"][0], batch.inputs["samples"][0], vjp


def checked_inputs(problem: Problem, samples: Any, inputs: Mapping[str, Any]) -> Inputs:
    """One instance as an engine gets it: a batch of one."""
    given = _given(problem, as_tensor("samples", samples), inputs, batches=False)
    values = {name: tensor.detach().numpy() for name, tensor in zip(given, _flattened(given)[1], strict=True)}
    return validated(problem, values | {name: np.full(1, v) for name, v in _defaults(problem, given).items()})


def solve(problem: Problem, samples: Any, engine: str, inputs: Mapping[str, Any]) -> Solution[Array, float]:
    """Solve one instance without gradients."""
    points = as_tensor("samples", samples).to("cpu", torch.float64)
    _given(problem, points, inputs, batches=False)
    with torch.no_grad():
        found = DROLayer(problem, engine).solve(points, **inputs)
    if not found.worst_case_cost.isfinite() and not _tolerant(inputs):
        raise SolveError("the worst-case cost overflows; state demand or costs in larger units")
    duals = tuple(None if dual is None else dual.numpy() for dual in found.duals)
    cost, price, lambda_ = map(float, (found.worst_case_cost, found.budget_price, found.lambda_))
    return Solution(found.allocation.numpy(), cost, price, duals, lambda_)
