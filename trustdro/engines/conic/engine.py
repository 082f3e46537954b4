"""Compiles the program once per shape, and runs it through cvxpylayers."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from threading import Lock

import numpy as np
import torch

from trustdro.engines.base import Engine, Failures, Inputs, dual_size
from trustdro.engines.conic.instance import Compiled, Instance
from trustdro.engines.conic.program import Form
from trustdro.engines.conic.solver import REQUIRED
from trustdro.engines.exact import ExactEngine
from trustdro.engines.exact.engine import instances_of, regions_of, without_optimum
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.problem.inputs import BOUNDS
from trustdro.validation import Array

# The most samples times dimensions. Near it, compiling takes half a minute and each solve several seconds.
MAX_ENTRIES = 100_000
MAX_VARIABLES = 200_000  # the same for samples times the variables of a second stage
THREADED_FROM = 1000  # entries; below this, threads spend their time waiting for each other
_COMPILING = Lock()  # CVXPY compiles with global state


class _ConicResult:
    def __init__(
        self, problem: Problem, inputs: Inputs, instances: dict[int, Instance], failures: Failures
    ) -> None:
        self._inputs, self._instances, self.failures = inputs, instances, failures
        batch, _, dimensions = inputs["samples"].shape
        self.allocation = np.zeros((batch, problem.decision_size(dimensions)))
        self._duals = np.zeros((batch, dual_size(problem, dimensions)))
        for row, instance in instances.items():
            self.allocation[row], self._duals[row] = instance.allocation.detach().numpy(), instance.duals

    def degenerate(self, names: Collection[str]) -> Inputs:
        doubts = {name: np.zeros(self._inputs[name].shape, bool) for name in names}
        for row, instance in self._instances.items():
            for name, mask in instance.degenerate(names).items():
                doubts[name][row] = mask
        return doubts

    def duals(self) -> Array:
        return self._duals

    def cost(self) -> Array:
        return np.array(
            [self._instances[row].cost.item() if row in self._instances else 0.0 for row in self._rows]
        )

    def price(self) -> Array:
        prices = np.zeros(len(self._rows))
        for row, instance in self._instances.items():
            with _noting(self.failures, row):
                prices[row] = instance.price()
        return prices

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        gradients = {name: np.zeros(self._inputs[name].shape) for name in names}
        for row, instance in self._instances.items():
            of_x, of_value = (None if values is None else values[row] for values in (of_allocation, of_cost))
            for name, values in instance.vjp(of_x, of_value, names).items():
                gradients[name][row] = values
        return gradients

    @property
    def _rows(self) -> range:
        return range(len(self.allocation))


@contextmanager
def _noting(failures: Failures, row: int) -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        failures[row] = error


@torch.no_grad()
def _reaches_a_wall(instance: Instance) -> bool:
    values, allocation, lambda_ = instance.values, instance.allocation, instance.lambda_
    per_cost = values["radius"] / (2 * max(lambda_, 1e-100) * values.get("metric", 1.0) ** 2)
    under, over, top = values["under_cost"], values["over_cost"], values["samples"]
    bottom, present = top - values["lengths"], values["shares"] > 0  # a weight of 0 has a gradient too
    threshold = allocation - (under - over) * per_cost / 2  # samples below it move down, and others up
    margin = 1e-7 * top.abs().max()
    down = (bottom < threshold + margin) & (bottom - over * per_cost < values["lower"] - margin)
    up = (top > threshold - margin) & (top + under * per_cost > values["upper"] + margin)
    return bool(((down | up) & present).any())


class ConicEngine:
    """Solves any problem, with as many instances of the batch at a time as torch has threads."""

    steps: tuple[float, ...] = (1e-4, 3e-3)
    takes_one_piece = False

    def __init__(self, problem: Problem) -> None:
        self._problem, self._two_stage = problem, bool(problem.second_stage(problem.dimensions or 1))
        self._compiled = lru_cache(maxsize=8)(lambda *shape: Compiled(problem, *shape))

    @property
    def reference(self) -> Engine:
        return self if ExactEngine.obstacle(self._problem) else ExactEngine(self._problem)

    @staticmethod
    def most_degenerate(entries: int) -> int:
        return max(2000 // entries, 4)

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _ConicResult:
        batch, count, dimensions = inputs["samples"].shape
        self._check_size(count, dimensions)
        if "smoothing" in inputs and self._problem.joint:
            raise InputError("smoothing is not available together with transfers or cvar")
        for reach in set(map(self._reach, inputs["radius"])):
            self._compiled(count, dimensions, self._form(reach, inputs))  # a fault here is no one instance's
        instances, failures = {}, Failures()
        if self._problem.order == 2 and self._problem.divisible:  # a solver could only drift
            failures = without_optimum(instances_of(regions_of(self._problem, inputs), inputs))
        rows = [row for row in range(batch) if row not in failures]

        def solve(row: int) -> None:
            with _noting(failures, row):
                instances[row] = self._solve(
                    {name: values[row] for name, values in inputs.items()}, differentiated
                )

        if (workers := min(batch, torch.get_num_threads())) > 1 and count * dimensions >= THREADED_FROM:
            with ThreadPoolExecutor(workers) as pool:  # Clarabel lets go of the interpreter while it solves
                list(pool.map(solve, rows))
        else:
            list(map(solve, rows))
        failures = dict(sorted(failures.items()))
        return _ConicResult(self._problem, inputs, instances, failures)

    def _solve(self, inputs: Inputs, differentiated: Collection[str]) -> Instance:
        def solved(reach: str) -> Instance:
            with _COMPILING:
                compiled = self._compiled(*inputs["samples"].shape, self._form(reach, inputs))
            return Instance(self._problem, compiled, inputs, differentiated)

        if self._problem.order == 1 or not inputs["radius"]:
            return solved(self._reach(inputs["radius"]))
        if self._two_stage:
            raise InputError("a second stage has no exact program at order 2; use order 1 or radius 0")
        if np.any(inputs.get("smoothing", 0)):
            return self._clear_of_walls(partial(solved, "ball"), inputs["samples"].shape[1])
        instance = solved("ball")
        if instance.lambda_ * inputs["radius"] <= 100 * REQUIRED * instance.stake + 1e-14:
            # At lambda = 0 every cone lies on an edge, along which ties cannot be broken. It is linear.
            with suppress(InputError, SolveError):
                if (linear := solved("support")).cost <= instance.cost + REQUIRED * instance.stake + 1e-14:
                    return linear
        return instance

    def _clear_of_walls(self, solve: Callable[[], Instance], regions: int) -> Instance:
        """At order 2 the program for smoothed samples has no walls. That is exact if no move reaches one."""
        try:
            if not _reaches_a_wall(instance := solve()):
                return instance
        except InputError as error:  # it may have run away for want of them
            if "unbounded" not in str(error) or np.isinf(self._problem.per_region(regions).upper).all():
                raise
        raise InputError(
            "with smoothing at order 2, the cvxpylayers engine needs a worst case that stays clear of the "
            "ends of the support; widen the support or use order 1"
            + ("" if ExactEngine.obstacle(self._problem) else ", or use engine 'exact'")
        )

    def _reach(self, radius: Array) -> str:
        """Around a second stage the ball adds a constant, which is no part of the program."""
        return "ball" if radius and not self._two_stage else "none"

    def _form(self, reach: str, inputs: Inputs) -> Form:
        bounded = self._problem.bounded or bool(inputs.keys() & BOUNDS)
        scaled = "metric" in inputs or (
            not self._problem.by_region and self._problem.pieces(0).metric is not None
        )
        return Form(
            reach,
            "budget" in inputs,
            bounded,
            scaled and reach == "ball",
            bool(np.any(inputs.get("smoothing", 0))),
        )

    def _check_size(self, count: int, dimensions: int) -> None:
        if count * dimensions > MAX_ENTRIES:
            mend = (
                "use fewer samples (engine 'exact' has no limit, but does not cover this problem)"
                if ExactEngine.obstacle(self._problem)
                else "use engine 'exact'"
            )
            raise InputError(
                f"{count:,} samples x {dimensions:,} regions is too large for the cvxpylayers engine, "
                f"whose limit is {MAX_ENTRIES:,} in all; {mend}"
            )
        stage = self._problem.second_stage(dimensions)
        if stage and count * stage.variables > MAX_VARIABLES:
            fewer = "roads" if self._problem.by_region else "variables"
            fitting = f", or at most {most:,} samples" if (most := MAX_VARIABLES // stage.variables) else ""
            raise InputError(
                f"{count:,} samples x {stage.variables:,} second-stage variables is above the limit of "
                f"{MAX_VARIABLES:,}; use fewer {fewer}{fitting}"
            )
