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
from trustdro.engines.conic.model import Ambiguity, Form
from trustdro.engines.conic.recourse import check_order
from trustdro.engines.exact import ExactEngine
from trustdro.engines.exact.engine import instances_of, regions_of, without_optimum
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.solver.cone_program import ROUND_OFF, TOLERANCE
from trustdro.solver.verified import Inconclusive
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
        marked = {name: np.zeros(self._inputs[name].shape, bool) for name in names}
        for row, instance in self._instances.items():
            for name, mask in instance.degenerate(names).items():
                marked[name][row] = mask
        return marked

    def duals(self) -> Array:
        return self._duals

    def cost(self) -> Array:
        return self._each(lambda instance: instance.cost.item())

    def lambda_(self) -> Array:
        return self._each(Instance.lambda_)

    def price(self) -> Array:
        return self._each(Instance.price)

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        gradients = {name: np.zeros(self._inputs[name].shape) for name in names}
        for row, instance in self._instances.items():
            of_x, of_value = (None if values is None else values[row] for values in (of_allocation, of_cost))
            for name, values in instance.vjp(of_x, of_value, names).items():
                gradients[name][row] = values
        return gradients

    def _each(self, number: Callable[[Instance], float]) -> Array:
        numbers = np.zeros(len(self.allocation))
        for row, instance in self._instances.items():
            with _noting(self.failures, row):
                numbers[row] = number(instance)
        return numbers


@contextmanager
def _noting(failures: Failures, row: int) -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        failures[row] = error


def _ambiguity(inputs: Inputs) -> Ambiguity:
    return Ambiguity.BALL if inputs["radius"] else Ambiguity.NONE


def _form(inputs: Inputs, ambiguity: Ambiguity) -> Form:
    names = {name for name, values in inputs.items() if name != "smoothing" or values.any()}
    count, dimensions = inputs["samples"].shape
    return Form(count, dimensions, ambiguity, frozenset(names))


def _at_order_2(solved: Callable[[Ambiguity], Instance], inputs: Inputs) -> Instance:
    """At lambda = 0 every cone lies on an edge, where ties cannot be broken and a solve may fail.

    There (7) is linear. That program is optimal if it costs no more than the ball, or than no ball at all.
    """
    failure, radius = None, float(inputs["radius"])
    try:
        bound = solved(Ambiguity.BALL)
    except SolveError as error:
        try:
            failure, bound = error, solved(Ambiguity.NONE)
        except InputError:  # without the ball it may be unbounded
            raise error from None
    slope = bound.lipschitz()
    if failure or bound.lambda_() * radius**2 <= 10 * TOLERANCE * (bound.size + slope * radius):
        accuracy = TOLERANCE * bound.size + ROUND_OFF * slope * (np.abs(inputs["samples"]).max() + radius)
        with suppress(InputError, SolveError):
            if (linear := solved(Ambiguity.SUPPORT)).cost <= bound.cost + accuracy:
                return linear
    if failure:
        raise failure
    return bound


@torch.no_grad()
def _leaves_support(instance: Instance) -> bool:
    values, allocation = instance.values, instance.allocation
    per_cost = 1 / (2 * max(instance.lambda_(), 1e-100) * values.get("metric", 1.0) ** 2)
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
        self._problem, self._compiled = problem, lru_cache(maxsize=16)(partial(Compiled, problem))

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
        elements = [{name: values[row] for name, values in inputs.items()} for row in range(batch)]
        for form in {_form(element, _ambiguity(element)) for element in elements}:
            self._compiled(form)  # a fault here is no one instance's
        instances, failures = {}, Failures()
        if self._problem.order == 2 and self._problem.divisible:  # a solver could only drift
            failures = without_optimum(instances_of(regions_of(self._problem, inputs), inputs))
        rows = [row for row in range(batch) if row not in failures]

        def solve(row: int) -> None:
            with _noting(failures, row):
                instances[row] = self._solve(elements[row], differentiated)

        if (workers := min(batch, torch.get_num_threads())) > 1 and count * dimensions >= THREADED_FROM:
            with ThreadPoolExecutor(workers) as pool:  # Clarabel lets go of the interpreter while it solves
                list(pool.map(solve, rows))
        else:
            list(map(solve, rows))
        failures = dict(sorted(failures.items()))
        return _ConicResult(self._problem, inputs, instances, failures)

    def _solve(self, inputs: Inputs, differentiated: Collection[str]) -> Instance:
        def solved(ambiguity: Ambiguity) -> Instance:
            with _COMPILING:
                compiled = self._compiled(_form(inputs, ambiguity))
            return Instance(self._problem, compiled, inputs, differentiated)

        check_order(self._problem, float(inputs["radius"]))
        if self._problem.order == 1 or not inputs["radius"]:
            return solved(_ambiguity(inputs))
        if np.any(inputs.get("smoothing", 0)):
            return self._inside_support(partial(solved, Ambiguity.BALL), inputs["samples"].shape[1])
        return _at_order_2(solved, inputs)

    def _inside_support(self, solve: Callable[[], Instance], regions: int) -> Instance:
        """At order 2 the program for smoothed samples has no support, which is exact if none leaves it."""
        try:
            if not _leaves_support(instance := solve()):
                return instance
        except Inconclusive:  # for want of an upper end it may have no optimum
            if np.isinf(self._problem.per_region(regions).upper).all():
                raise
        raise InputError(
            "with smoothing at order 2, the cvxpylayers engine needs a worst case that stays clear of the "
            "ends of the support; widen the support or use order 1"
            + ("" if ExactEngine.obstacle(self._problem) else ", or use engine 'exact'")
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
