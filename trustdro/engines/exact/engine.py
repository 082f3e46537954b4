"""The exact solver behind the engines' interface."""

from collections.abc import Collection

import numpy as np

from trustdro.engines.base import BY_REGION, Failures, Inputs
from trustdro.engines.exact.derivatives import Gradients
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.regions import Regions
from trustdro.errors import InputError
from trustdro.problem import Problem
from trustdro.validation import Array


class _Solved:
    def __init__(self, regions: Regions, inputs: Inputs) -> None:
        radius, self.failures = inputs["radius"], Failures()
        if regions.order == 2 and "budget" not in inputs:
            endless = (
                ((regions.over == 0) & np.isinf(regions.upper) & np.isinf(regions.high)).any(-1)
                & ((regions.over == 0) | (regions.under == 0)).all(-1)
                & (radius > 0)
            )
            message = (
                "the problem is unbounded: with no over cost, budget or upper end, more is always better"
            )
            self.failures, radius = (
                {int(row): InputError(message) for row in np.flatnonzero(endless)},
                radius * ~endless,
            )
        self._optimum = Optimum(
            regions, inputs["samples"], radius, inputs.get("budget"), inputs.get("weights")
        )
        self.allocation = self._optimum.allocation

    def cost(self) -> Array:
        return self._optimum.cost()

    def price(self) -> Array:
        return self._optimum.price.copy()

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        gradients = Gradients(self._optimum, names)
        if of_allocation is not None:
            gradients.of_allocation(of_allocation)
        if of_cost is not None:
            gradients.of_cost(of_cost)
        return gradients.found


class ExactEngine:
    """Solves an `AllocationProblem` without extra constraints, by sorting."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: Regions | None = None

    @staticmethod
    def obstacle(problem: Problem) -> str | None:
        """Name what keeps this engine from solving ``problem``, if anything does."""
        if not problem.by_region:
            return "a general DROProblem"
        return None if problem.constraints is None else "extra constraints"

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _Solved:
        regions, count = self._last, inputs["samples"].shape[-1]
        if regions is None or regions.under.shape[-1] != count:
            regions = self._last = Regions(self._problem.per_region(count), self._problem.order)
        if given := {name: inputs[name] for name in BY_REGION if name in inputs}:
            regions = Regions(regions.values._replace(**given), regions.order)
        return _Solved(regions, inputs)
