"""Compiles the program once per shape, and runs it through cvxpylayers."""

from functools import lru_cache, partial

import torch
from cvxpylayers.torch import CvxpyLayer

from trustdro.engines.base import Outputs
from trustdro.engines.conic.backend import ClarabelBackend
from trustdro.engines.conic.program import formulate
from trustdro.engines.exact import ExactEngine
from trustdro.errors import InputError
from trustdro.problem import AllocationProblem, Problem

# The most samples times dimensions. Near it, compiling takes half a minute and each solve several seconds.
MAX_ENTRIES = 100_000


class _Compiled:
    def __init__(self, problem: Problem, count: int, dimensions: int, robust: bool, limited: bool) -> None:
        self.program = program = formulate(problem, problem.pieces(dimensions), count, robust, limited)
        self.layer = CvxpyLayer(
            program.problem,
            [*program.samples.parts, *program.settings.values()],
            list(program.outputs.values()),
            solver=ClarabelBackend(),
            canon_backend="COO",
        )

    def __call__(
        self, samples: torch.Tensor, *, dual_only: bool = False, **settings: torch.Tensor | None
    ) -> dict[str, torch.Tensor]:
        values = [
            *samples.split(self.program.samples.rows),
            *(settings[name] for name in self.program.settings),
        ]
        outputs = self.layer(*values, solver_args={"dual_only": dual_only})
        return dict(zip(self.program.outputs, outputs, strict=True))


class ConicEngine:
    """Solves any problem, one instance of the batch after another."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._compiled = lru_cache(maxsize=8)(lambda *shape: _Compiled(problem, *shape))

    def __call__(
        self, samples: torch.Tensor, radius: torch.Tensor, budget: torch.Tensor | None, full: bool
    ) -> Outputs:
        _, count, dimensions = samples.shape
        if count * dimensions > MAX_ENTRIES:
            covered = ExactEngine.obstacle(self._problem) is None
            mend = (
                "use engine 'exact'"
                if covered
                else (
                    "use fewer samples (engine 'exact' has no limit, "
                    "but covers only order 1 allocation without extra constraints)"
                )
            )
            raise InputError(
                f"{count:,} samples x {dimensions:,} regions is too large for the cvxpylayers engine, "
                f"whose limit is {MAX_ENTRIES:,} in all; {mend}"
            )
        budgets = [None] * len(samples) if budget is None else budget
        solved = [self._solve(*instance, full) for instance in zip(samples, radius, budgets, strict=True)]
        return Outputs(*(torch.stack(column) for column in zip(*solved, strict=True)))

    def _solve(
        self, samples: torch.Tensor, radius: torch.Tensor, budget: torch.Tensor | None, full: bool
    ) -> tuple[torch.Tensor, ...]:
        robust = bool(radius > 0)
        compiled = self._compiled(*samples.shape, robust, budget is not None)
        tie_scale = self._problem.tie_weights(samples).sqrt()
        solve = partial(compiled, samples, radius=radius, tie_scale=tie_scale)
        found = solve(budget=budget)
        x = self._problem.tidy(found["x"], budget)
        if not full:
            return (x,)
        cost = found["s"].sum() / len(samples) + (found["lambda"] * radius if robust else 0)
        price = torch.zeros_like(radius)
        if budget is not None and isinstance(self._problem, AllocationProblem):
            # On a kink the dual is not unique. Just beyond it, the dual is what more budget is worth.
            with torch.no_grad():
                size = (torch.tensor(self._problem.usage) * (samples.abs().mean(0) + radius)).sum()
                beyond = solve(budget=budget + 1e-7 * (size or 1.0), dual_only=True)
                price = beyond["price"].reshape(())
        return x, cost, price
