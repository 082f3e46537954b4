"""Compiles the program once per shape, and runs it through cvxpylayers."""

from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache
from threading import Lock

import numpy as np
import torch

from trustdro.engines.base import BOUNDS, BY_REGION, Failures, Inputs
from trustdro.engines.conic.backend import DualRequest, cvxpy_layer
from trustdro.engines.conic.program import Form, formulate
from trustdro.engines.conic.solver import REQUIRED
from trustdro.engines.exact import ExactEngine
from trustdro.errors import InputError, SolveError
from trustdro.problem import Problem
from trustdro.validation import Array

# The most samples times dimensions. Near it, compiling takes half a minute and each solve several seconds.
MAX_ENTRIES = 100_000
THREADED_FROM = 1000  # entries; below this, threads spend their time waiting for each other
FAINT = 1e-3  # of the largest weight: the solver does not press the cost of so light a sample down
NO_WEIGHT = 1e-12
_COMPILING = Lock()  # CVXPY compiles with global state


class _Compiled:
    def __init__(self, problem: Problem, count: int, dimensions: int, form: Form) -> None:
        self.program = program = formulate(problem, problem.pieces(dimensions), count, form)
        self.layer = cvxpy_layer(
            program.problem, list(program.settings.values()), list(program.outputs.values())
        )

    def __call__(self, values: dict[str, torch.Tensor], report: DualRequest) -> dict[str, torch.Tensor]:
        parts = values["samples"].split(self.program.samples.rows)
        values = values | {f"samples {index}": part for index, part in enumerate(parts)}
        for name, parameter in self.program.settings.items():
            if (parameter.is_nonneg() and (values[name] < 0).any()) or (
                parameter.is_nonpos() and (values[name] > 0).any()
            ):
                raise InputError(
                    f"the value of the parameter {parameter.name()} does not have its declared sign"
                )
        outputs = self.layer(
            *(values[name] for name in self.program.settings), solver_args={"report": report}
        )
        return dict(zip(self.program.outputs, outputs, strict=True))


def _completed(problem: Problem, given: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """The values of all of the program's parameters."""
    samples = given["samples"]
    values = {"weights": samples.new_full((len(samples),), 1 / len(samples))} | given
    if problem.by_region:
        own = problem.per_region(samples.shape[1])
        values = {name: torch.from_numpy(getattr(own, name)) for name in BY_REGION} | values
        values["slopes"] = torch.stack([values["under_cost"], -values["over_cost"]], 1).ravel()
        values["values"] = samples.repeat_interleave(2, 1) * values["slopes"]
        capped = values["max_shipment"].isfinite()
        values |= {"capped": capped.double(), "cap": torch.where(capped, values["max_shipment"], 1.0)}
    return values | {
        "tie_scale": problem.tie_weights(values["weights"] @ samples, values.get("usage")).sqrt()
    }


class _Instance:
    """One solve, with the graph that cvxpylayers builds from its inputs to its allocation and cost."""

    def __init__(
        self, problem: Problem, compiled: _Compiled, inputs: Inputs, differentiated: Collection[str]
    ) -> None:
        weights = inputs.get("weights", np.ones(1))
        self._report, self._limited = (
            DualRequest(tighten=weights.min() < FAINT * weights.max()),
            "budget" in inputs,
        )
        with torch.inference_mode(False), torch.enable_grad():
            self._leaves = {
                name: torch.tensor(value, requires_grad=name in differentiated)
                for name, value in inputs.items()
            }
            values = _completed(problem, self._leaves)
            found = compiled(
                values | {"weights": values["weights"] * (values["weights"] > NO_WEIGHT)}, self._report
            )
            bounds = [values.get(name) for name in BOUNDS]
            self.allocation = problem.tidy(found["x"], values.get("budget"), values.get("usage"), bounds)
            self.cost = values["weights"] @ found["s"].sum(1) + found["lambda"] * values["radius"]
        self.size = found["s"].detach().abs().sum(1).mean()
        self.radius_is_free = found["lambda"].item() * inputs["radius"] <= 10 * REQUIRED * self.size.item()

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


class _ConicResult:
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
    """Solves any problem, with as many instances of the batch at a time as torch has threads."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._compiled = lru_cache(maxsize=8)(lambda *shape: _Compiled(problem, *shape))

    def __call__(self, inputs: Inputs, differentiated: Collection[str]) -> _ConicResult:
        batch, count, dimensions = inputs["samples"].shape
        self._check_size(count, dimensions)
        for reach in {"ball" if radius else "none" for radius in inputs["radius"]}:
            self._compiled(count, dimensions, self._form(reach, inputs))  # a fault here is no one instance's
        instances, failures = {}, Failures()

        def solve(row: int) -> None:
            with _noting(failures, row):
                instances[row] = self._solve(
                    {name: values[row] for name, values in inputs.items()}, differentiated
                )

        if (workers := min(batch, torch.get_num_threads())) > 1 and count * dimensions >= THREADED_FROM:
            with ThreadPoolExecutor(workers) as pool:  # Clarabel lets go of the interpreter while it solves
                list(pool.map(solve, range(batch)))
        else:
            list(map(solve, range(batch)))
        failures = dict(sorted(failures.items()))
        return _ConicResult(inputs, self._problem.decision_size(dimensions), instances, failures)

    def _solve(self, inputs: Inputs, differentiated: Collection[str]) -> _Instance:
        def solved(reach: str) -> _Instance:
            with _COMPILING:
                compiled = self._compiled(*inputs["samples"].shape, self._form(reach, inputs))
            return _Instance(self._problem, compiled, inputs, differentiated)

        instance = solved("ball" if inputs["radius"] else "none")
        if self._problem.order == 2 and inputs["radius"] and instance.radius_is_free:
            # At lambda = 0 every cone lies on an edge, along which ties cannot be broken. That case is
            # linear.
            with suppress(InputError, SolveError):
                if (linear := solved("support")).cost <= instance.cost + REQUIRED * instance.size:
                    return linear
        return instance

    def _form(self, reach: str, inputs: Inputs) -> Form:
        bounded = self._problem.bounded or bool(inputs.keys() & BOUNDS)
        return Form(reach, limited="budget" in inputs, bounded=bounded)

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
