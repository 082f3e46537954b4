"""The exact solver behind the engines' interface."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from trustdro.engines.base import Failures, Inputs
from trustdro.engines.exact.active_set import ActiveSet
from trustdro.engines.exact.degeneracy import Degeneracy
from trustdro.engines.exact.derivatives import Gradients
from trustdro.engines.exact.multiplier import Instances, is_unbounded
from trustdro.engines.exact.optimum import Optimum
from trustdro.engines.exact.regions import UNIT_METRIC, Regions
from trustdro.engines.exact.samples import Samples, WeightedSamples
from trustdro.engines.exact.smoothing import Smoothed
from trustdro.errors import InputError
from trustdro.problem import Problem
from trustdro.validation import Array


def instances_of(regions: Regions, inputs: Inputs) -> Instances:
    given = inputs["samples"]
    samples = WeightedSamples(given, inputs["weights"]) if "weights" in inputs else Samples(given)
    spread = Smoothed(samples, inputs["smoothing"], regions) if "smoothing" in inputs else samples
    return Instances(regions, spread, inputs["radius"], inputs.get("budget"))


def regions_of(problem: Problem, inputs: Inputs, own: Regions | None = None) -> Regions:
    """The problem's ``own`` regions, with what a call replaces."""
    own = own or Regions(problem.per_region(inputs["samples"].shape[-1]), problem.order)
    given = {name: inputs[name] for name in own.values._fields if name in inputs}
    if not given and "metric" not in inputs:
        return own
    return Regions(own.values._replace(**given), own.order, inputs.get("metric", UNIT_METRIC))


def without_optimum(instances: Instances) -> Failures:
    message = "the problem is unbounded: with no over cost, budget or upper end, more is always better"
    return {row: InputError(message) for row in np.flatnonzero(is_unbounded(instances)).tolist()}


class _Solved:
    def __init__(self, regions: Regions, inputs: Inputs) -> None:
        instances = instances_of(regions, inputs)
        self.failures = without_optimum(instances)
        if self.failures:
            solvable = ~np.isin(np.arange(len(instances.radius)), list(self.failures))
            instances = replace(instances, radius=instances.radius * solvable)
        self._optimum = Optimum(instances)
        self.allocation = self._optimum.allocation

    def cost(self) -> Array:
        return self._optimum.cost()

    def price(self) -> Array:
        return self._optimum.price.copy()

    def lambda_(self) -> Array:
        optimum = self._optimum
        return np.where((optimum.radius > 0) | (optimum.regions.order == 1), optimum.above.lambda_, np.inf)

    def duals(self) -> Array:
        return np.zeros((len(self.allocation), 0))

    @cached_property
    def _active(self) -> ActiveSet:
        return ActiveSet(self._optimum)

    def degenerate(self, names: Collection[str]) -> Inputs:
        return Degeneracy(self._optimum, self._active).of(names)

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        gradients = Gradients(self._optimum, self._active, names)
        if of_allocation is not None:
            gradients.of_allocation(of_allocation)
        if of_cost is not None:
            gradients.of_cost(of_cost)
        return gradients.total()


class ExactEngine:
    """Solves an `AllocationProblem` without extra constraints, by sorting."""

    steps: tuple[float, ...] = (1e-5,)
    takes_one_piece = True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: Regions | None = None

    @property
    def reference(self) -> "ExactEngine":
        return self

    @staticmethod
    def most_degenerate(entries: int) -> int:
        return max(20_000_000 // entries, 4)

    @staticmethod
    def obstacle(problem: Problem) -> str | None:
        """Name what keeps this engine from solving ``problem``, if anything does."""
        if not problem.by_region:
            return "a general DROProblem"
        if problem.joint:
            return "transfers or cvar"
        return None if problem.constraints is None else "extra constraints"

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _Solved:
        regions, count = self._last, inputs["samples"].shape[-1]
        if regions is None or regions.under.shape[-1] != count:
            regions = self._last = Regions(self._problem.per_region(count), self._problem.order)
        return _Solved(regions_of(self._problem, inputs, regions), inputs)
