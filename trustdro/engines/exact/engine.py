"""The exact solver behind the engines' interface."""

from collections.abc import Collection

import numpy as np

from trustdro.engines.base import Failures, Inputs
from trustdro.engines.exact.newsvendor import Regions
from trustdro.engines.exact.optimum import Optimum
from trustdro.problem import Problem
from trustdro.validation import Array


class _Solved:
    def __init__(self, regions: Regions, inputs: Inputs) -> None:
        self._samples = inputs["samples"]
        self._optimum = Optimum(regions, self._samples, inputs["radius"], inputs.get("budget"))
        self.allocation, self.failures = self._optimum.allocation, Failures()

    def cost(self) -> Array:
        return self._optimum.cost()

    def price(self) -> Array:
        return self._optimum.price()

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        optimum, samples = self._optimum, self._samples
        in_radius = np.zeros(len(samples))  # the allocation is piecewise constant in the radius
        if of_allocation is None:
            in_samples, in_budget = np.zeros(samples.shape), np.zeros(len(samples))
        else:
            in_samples, in_budget = optimum.pull_back(samples, of_allocation)
        if of_cost is not None:
            in_samples += of_cost[:, None, None] * optimum.cost_gradient(samples)
            in_radius += of_cost * optimum.above.lambda_
            in_budget -= of_cost * optimum.price()
        gradients = {"samples": in_samples, "radius": in_radius, "budget": in_budget}
        return {name: gradients[name] for name in names}


class ExactEngine:
    """Solves an `AllocationProblem` of order 1 by sorting."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[tuple[int, ...], Regions] | None = None

    @staticmethod
    def obstacle(problem: Problem) -> str | None:
        """Name what keeps this engine from solving ``problem``, if anything does."""
        if not problem.by_region:
            return "a general DROProblem"
        if problem.order != 1:
            return "order 2"
        return None if problem.constraints is None else "extra constraints"

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _Solved:
        last, shape = self._last, inputs["samples"].shape[1:]
        if last is None or last[0] != shape:
            last = self._last = shape, Regions(self._problem, *shape)
        return _Solved(last[1], inputs)
