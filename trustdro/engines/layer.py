"""The torch module that users meet: it checks and shapes the inputs, and picks an engine."""

import math
from collections.abc import Callable
from typing import Any

import torch

from trustdro.engines.base import Engine, Outputs
from trustdro.engines.exact import ExactEngine
from trustdro.errors import InputError, SolveError
from trustdro.problem import AllocationProblem, Problem, Solution
from trustdro.validation import Array, as_tensor, broadcast_shapes, choose, finite_tensor


def _conic_engine(problem: Problem) -> Engine:
    from trustdro.engines.conic import ConicEngine  # CVXPY takes a second to import

    return ConicEngine(problem)


ENGINES: dict[str, Callable[[Any], Engine]] = {"cvxpylayers": _conic_engine, "exact": ExactEngine}


class DROLayer(torch.nn.Module):
    """The optimal decision of a problem, as a differentiable function of its samples.

    The layer has no parameters or buffers. It solves in float64 on the CPU, and returns the dtype and
    device of the samples.

    Parameters
    ----------
    problem : DROProblem or AllocationProblem
    engine : {"auto", "exact", "cvxpylayers"}
        "auto" is "exact" for an `AllocationProblem` of order 1 without ``constraints``, and
        "cvxpylayers" otherwise.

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

    def forward(self, samples: Any, *, radius: Any = None, budget: Any = None) -> torch.Tensor:
        """Return the optimal decision, shape ``(..., K)``.

        Parameters
        ----------
        samples : tensor, shape (..., N, K)
            Samples outside an interval support are moved onto it.
        radius, budget : number or tensor, optional
            Replace the problem's values. Tensors broadcast against the batch and get gradients.
        """
        return self._run(samples, radius, budget, full=False)[0]

    def solve(
        self, samples: Any, *, radius: Any = None, budget: Any = None
    ) -> Solution[torch.Tensor, torch.Tensor]:
        """Like calling the layer, with the differentiable worst-case cost and the budget price as well."""
        return Solution(*self._run(samples, radius, budget, full=True))

    def extra_repr(self) -> str:
        return f"engine={self.engine!r}"

    def _run(self, samples: Any, radius: Any, budget: Any, full: bool) -> list[torch.Tensor]:
        problem = self.problem
        original = as_tensor("samples", samples)
        samples = checked_samples(problem, original)
        if budget is not None and not isinstance(problem, AllocationProblem):
            raise InputError("only an AllocationProblem has a budget; state other limits as constraints")
        radius, budget = (
            _setting("radius", radius, problem.radius),
            _setting("budget", budget, problem.budget),
        )
        batch = samples.shape[:-2]
        if radius.ndim or (budget is not None and budget.ndim):
            extra = () if budget is None else budget.shape
            batch = torch.Size(broadcast_shapes(samples=batch, radius=radius.shape, budget=extra))
            samples = samples.expand(*batch, -1, -1)
        count = math.prod(batch)
        if count == 0:
            size = problem.decision_size(samples.shape[-1])
            return [original.new_zeros(shape) for shape in ((*batch, size), batch, batch)]
        samples = samples.reshape(count, *samples.shape[-2:])
        radius = radius.expand(batch).reshape(count)
        budget = None if budget is None else budget.expand(batch).reshape(count)
        outputs = self._outputs(samples, radius, budget, full)
        return [out.reshape(batch + out.shape[1:]).to(original) for out in outputs if out is not None]

    def _outputs(
        self, samples: torch.Tensor, radius: torch.Tensor, budget: torch.Tensor | None, full: bool
    ) -> Outputs:
        engines = self.problem._engines
        if self.engine not in engines:
            engines[self.engine] = ENGINES[self.engine](self.problem)
        engine: Engine = engines[self.engine]
        if not (radius.requires_grad and torch.is_grad_enabled() and (radius == 0).any()):
            return engine(samples, radius, budget, full)
        # At radius 0 lambda is not unique, so the derivative in the radius is taken just above 0.
        outputs = engine(samples, radius.detach(), budget, full)
        size = samples.detach().abs().mean((1, 2))
        above = radius + torch.where(radius == 0, 1e-6 * torch.where(size > 0, size, 1.0), 0.0)
        nudged = engine(samples.detach(), above, None if budget is None else budget.detach(), full)
        pairs = zip(outputs, nudged, strict=True)
        return Outputs(*(a + (b - b.detach()) for a, b in pairs if a is not None and b is not None))


class AllocationLayer(DROLayer):
    """A `DROLayer` for an `AllocationProblem`: samples ``(..., N, K)`` in, allocations ``(..., K)`` out."""

    def __init__(self, problem: AllocationProblem, engine: str = "auto") -> None:
        if not isinstance(problem, AllocationProblem):
            raise InputError("AllocationLayer needs an AllocationProblem; DROLayer takes any problem")
        super().__init__(problem, engine)


def _setting(name: str, given: Any, default: float | None) -> Any:
    if given is None:
        return None if default is None else torch.tensor(default, dtype=torch.float64)
    return finite_tensor(name, given, nonnegative=True).to("cpu", torch.float64)


def checked_samples(problem: Problem, samples: Any, *, batches: bool = True) -> torch.Tensor:
    """Return the samples in float64 on the CPU, inside the problem's support."""
    tensor = finite_tensor("samples", samples)
    if tensor.ndim < 2 or 0 in tensor.shape[-2:] or (tensor.ndim > 2 and not batches):
        raise InputError(
            f"samples must have shape ({'..., ' * batches}N, K), with at least one sample and one region; "
            f"got {tuple(tensor.shape)}"
        )
    if problem.dimensions not in (None, tensor.shape[-1]):
        raise InputError(
            f"samples of shape {tuple(tensor.shape)} have {tensor.shape[-1]} columns, "
            f"but the problem has {problem.dimensions} regions or dimensions"
        )
    return problem.project(tensor.to("cpu", torch.float64))


def solve(problem: Problem, samples: Any, engine: str) -> Solution[Array, float]:
    """Solve one instance without gradients."""
    with torch.no_grad():
        found = DROLayer(problem, engine).solve(checked_samples(problem, samples, batches=False))
    if not found.worst_case_cost.isfinite():
        raise SolveError("the worst-case cost overflows; state demand or costs in larger units")
    return Solution(found.allocation.numpy(), float(found.worst_case_cost), float(found.budget_price))
