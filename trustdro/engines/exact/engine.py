"""The exact solver as a torch operation."""

from typing import Any

import numpy as np
import torch
from torch.autograd.function import once_differentiable

from trustdro.engines.base import Outputs
from trustdro.engines.exact.newsvendor import Regions
from trustdro.engines.exact.optimum import Optimum
from trustdro.problem import AllocationProblem, Problem


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        samples: torch.Tensor,
        radius: torch.Tensor,
        budget: torch.Tensor | None,
        regions: Regions,
        full: bool,
    ) -> tuple[torch.Tensor, ...]:
        limit = None if budget is None else budget.detach().numpy().copy()
        ctx.optimum = optimum = Optimum(
            regions, samples.detach().numpy(), radius.detach().numpy().copy(), limit
        )
        ctx.save_for_backward(samples)
        ctx.set_materialize_grads(False)
        allocation = torch.from_numpy(optimum.allocation.copy())
        if not full:
            return (allocation,)
        price = torch.from_numpy(optimum.price())
        ctx.mark_non_differentiable(price)
        return allocation, torch.from_numpy(optimum.cost()), price

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, of_allocation: torch.Tensor | None, of_cost: torch.Tensor | None = None, _: Any = None
    ) -> Any:
        optimum: Optimum = ctx.optimum
        samples = ctx.saved_tensors[0].detach().numpy()
        in_radius = np.zeros(len(samples))  # the allocation is piecewise constant in the radius
        if of_allocation is None:
            in_samples, in_budget = np.zeros(samples.shape), np.zeros(len(samples))
        else:
            in_samples, in_budget = optimum.pull_back(samples, of_allocation.numpy())
        if of_cost is not None:
            weight = of_cost.numpy()
            in_samples += weight[:, None, None] * optimum.cost_gradient(samples)
            in_radius += weight * optimum.above.lambda_
            in_budget -= weight * optimum.price()
        gradients = zip((in_samples, in_radius, in_budget), ctx.needs_input_grad, strict=False)
        return (
            *(torch.from_numpy(gradient) if needed else None for gradient, needed in gradients),
            None,
            None,
        )


class ExactEngine:
    """Solves an `AllocationProblem` of order 1 by sorting."""

    def __init__(self, problem: AllocationProblem) -> None:
        self._problem = problem
        self._last: tuple[torch.Size, Regions] | None = None

    @staticmethod
    def obstacle(problem: Problem) -> str | None:
        """Name what keeps this engine from solving ``problem``, if anything does."""
        if not isinstance(problem, AllocationProblem):
            return "a general DROProblem"
        if problem.order != 1:
            return "order 2"
        return None if problem.constraints is None else "extra constraints"

    def __call__(
        self, samples: torch.Tensor, radius: torch.Tensor, budget: torch.Tensor | None, full: bool
    ) -> Outputs:
        last, shape = self._last, samples.shape[1:]
        if last is None or last[0] != shape:
            last = self._last = shape, Regions(self._problem, *shape)
        return Outputs(*_Solve.apply(samples, radius, budget, last[1], full))
