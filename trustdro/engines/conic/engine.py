"""Compiles the program once per shape, and runs it through cvxpylayers."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch

from trustdro.engines.base import Failures, Inputs
from trustdro.engines.conic.backend import Report, cvxpy_layer
from trustdro.engines.conic.program import formulate
from trustdro.engines.exact import ExactEngine
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.validation import Array

# The most samples times dimensions. Near it, compiling takes half a minute and each solve several seconds.
MAX_ENTRIES = 100_000


class _Compiled:
    def __init__(self, problem: Problem, count: int, dimensions: int, robust: bool, limited: bool) -> None:
        self.program = program = formulate(problem, problem.pieces(dimensions), count, robust, limited)
        self.layer = cvxpy_layer(
            program.problem,
            [*program.samples.parts, *program.settings.values()],
            list(program.outputs.values()),
        )

    def __call__(self, values: dict[str, torch.Tensor], report: Report) -> dict[str, torch.Tensor]:
        parts = values["samples"].split(self.program.samples.rows)
        settings = (values[name] for name in self.program.settings)
        outputs = self.layer(*parts, *settings, solver_args={"report": report})
        return dict(zip(self.program.outputs, outputs, strict=True))


class _Instance:
    """One solve, with the graph that cvxpylayers builds from its inputs to its allocation and cost."""

    def __init__(
        self, problem: Problem, compiled: _Compiled, inputs: Inputs, differentiated: Collection[str]
    ) -> None:
        self._report, self._limited = Report(), "budget" in inputs
        with torch.inference_mode(False), torch.enable_grad():
            self._leaves = values = {
                name: torch.tensor(value, requires_grad=name in differentiated)
                for name, value in inputs.items()
            }
            found = compiled(
                values | {"tie_scale": problem.tie_weights(values["samples"]).sqrt()}, self._report
            )
            self.allocation = problem.tidy(found["x"], values.get("budget"))
            self.cost = found["s"].sum() / len(values["samples"]) + found.get("lambda", 0) * values["radius"]

    def price(self) -> float:
        return self._report.least_dual() if self._limited else 0.0

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """A budget on a kink has no one derivative, so the cost's is the price of more budget."""
        gradients = self._gradients(self.allocation, of_allocation, names)
        for name, values in self._gradients(self.cost, of_cost, names).items():
            gradients[name] += -of_cost * self.price() if name == "budget" and of_cost else values
        return gradients

    def _gradients(self, output: torch.Tensor, upstream: Array | None, names: Collection[str]) -> Inputs:
        leaves = [self._leaves[name] for name in names]
        if upstream is None or not upstream.any():
            return {name: np.zeros(leaf.shape) for name, leaf in zip(names, leaves, strict=True)}
        found = torch.autograd.grad(
            output, leaves, torch.tensor(upstream), retain_graph=True, materialize_grads=True
        )
        return {name: gradient.numpy().copy() for name, gradient in zip(names, found, strict=True)}


class _Solved:
    def __init__(
        self, inputs: Inputs, size: int, instances: dict[int, _Instance], failures: Failures
    ) -> None:
        self._inputs, self._instances, self.failures = inputs, instances, failures
        self.allocation = np.zeros((len(inputs["samples"]), size))
        for row, instance in instances.items():
            self.allocation[row] = instance.allocation.detach().numpy()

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

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        gradients = {name: np.zeros(self._inputs[name].shape) for name in names}
        for row, instance in self._instances.items():
            of_x, of_value = (None if values is None else values[row] for values in (of_allocation, of_cost))
            with _noting(self.failures, row):
                for name, values in instance.pull_back(of_x, of_value, names).items():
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


class ConicEngine:
    """Solves any problem, one instance of the batch after another."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._compiled = lru_cache(maxsize=8)(lambda *shape: _Compiled(problem, *shape))

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _Solved:
        batch, count, dimensions = inputs["samples"].shape
        self._check_size(count, dimensions)
        instances, failures = {}, Failures()
        for row in range(batch):
            own = {name: values[row] for name, values in inputs.items()}
            compiled = self._compiled(count, dimensions, bool(own["radius"] > 0), "budget" in own)
            with _noting(failures, row):
                instances[row] = _Instance(self._problem, compiled, own, differentiated)
        return _Solved(inputs, self._problem.decision_size(dimensions), instances, failures)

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
