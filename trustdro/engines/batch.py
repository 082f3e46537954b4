"""What both engines need around a batch: checked values, samples on the support, and failures kept apart."""

import warnings
from collections.abc import Collection

import numpy as np
import torch

from trustdro.engines.base import BY_REGION, Engine, Failures, Inputs
from trustdro.errors import DataWarning, InputError, SolveError
from trustdro.problem import Problem
from trustdro.validation import Array

NONNEGATIVE = ("radius", "budget", "weights", *BY_REGION)
# At radius 0 lambda is not unique, so its derivative is taken at this share of the samples' size.
SMALL_RADIUS = 1e-6
LARGE = 100_000  # entries


def screened(problem: Problem, inputs: Inputs) -> Inputs:
    """Refuse values that no problem can have, move the samples onto the support, and scale the weights."""
    lowest = {name: _least(name, values) for name, values in inputs.items()}
    changed: Inputs = {}
    if inputs.keys() & BY_REGION or problem.bounded:
        own = problem.per_region(inputs["samples"].shape[-1])._replace(
            **{name: inputs[name] for name in inputs.keys() & BY_REGION}
        )
        if (own.usage == 0).any():
            raise InputError("usage must be positive, got 0")
        if (own.under_cost + own.over_cost == 0).any():
            raise InputError(
                "under_cost and over_cost are both 0, so every allocation is as good as any other"
            )
        if (own.min_shipment > own.max_shipment).any():
            raise InputError("a lower bound lies above its upper bound")
        if "budget" in inputs:
            changed["budget"] = _covering_floors(inputs["budget"], np.vecdot(own.min_shipment, own.usage))
    changed["samples"] = problem.project(inputs["samples"], lowest["samples"])
    if "weights" in inputs:
        if not (total := inputs["weights"].sum(-1, keepdims=True)).all():
            raise InputError("weights are all 0")
        changed["weights"] = inputs["weights"] / total
    return inputs | changed


def _covering_floors(budget: Array, floors: Array) -> Array:
    """The budget, made up to what the lower bounds take if it lacks only rounding."""
    if (short := floors > budget * (1 + 1e-9)).any():
        taken, given = (np.broadcast_to(part, short.shape)[short][0] for part in (floors, budget))
        raise InputError(
            f"the least shipments take {taken:.10g}, which is more than the budget of {given:.10g}"
        )
    return np.maximum(budget, floors)


def _least(name: str, values: Array) -> float:
    if name == "max_shipment":
        values = np.minimum(values, np.finfo(float).max)  # an infinite one is none
    if values.size > LARGE and values.flags.writeable:  # torch finds both ends in one pass
        least, greatest = map(float, torch.aminmax(torch.from_numpy(values)))
    else:
        least, greatest = (values.min(), values.max()) if values.size else (0.0, 0.0)
    if not -np.inf < least <= greatest < np.inf:
        raise InputError(f"{name} contains {'NaN' if np.isnan(least) else 'an infinite value'}")
    if least < 0 and name in NONNEGATIVE:
        raise InputError(f"{name} must not be negative, got {least:g}")
    return least


def _take(inputs: Inputs, rows: Array | slice) -> Inputs:
    return {name: values[rows] for name, values in inputs.items()}


class Batch:
    """Solves ``inputs``, whose first axis is the flattened ``shape``.

    Unless ``tolerant``, the first failure is raised with its place in the batch. Otherwise a failed
    instance has NaN outputs and zero gradients.
    """

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        inputs: Inputs,
        differentiated: Collection[str],
        *,
        shape: tuple[int, ...],
        tolerant: bool,
    ) -> None:
        self._problem = problem  # the engine refers to it only weakly
        self._engine, self._given, self._shape, self._tolerant = engine, inputs, shape, tolerant
        self._count, self._size = len(inputs["samples"]), problem.decision_size(inputs["samples"].shape[-1])
        self._rows, self._failures = np.arange(self._count), Failures()
        try:
            self._inputs = screened(problem, inputs)
        except InputError:
            self._inputs = screened(problem, self._without_faulty())
        self._solved = engine(self._inputs, differentiated) if len(self._rows) else None
        self._collect_failures()

    def outputs(self, full: bool) -> list[Array]:
        """The allocation, and if ``full`` the cost and the budget price."""
        solved = self._solved
        if solved is None:
            shapes = [(self._count, self._size)] + [(self._count,)] * 2 * full
            return [np.full(shape, np.nan) for shape in shapes]
        found = [solved.allocation.copy(), *((solved.cost(), solved.price()) if full else ())]
        self._collect_failures()
        return [self._in_place(values, np.nan) for values in found]

    def pull_back(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """The gradients in the named inputs. A gradient from above that is not finite gives NaN."""
        if self._solved is None:
            return {name: np.zeros(self._given[name].shape) for name in names}
        upstream = [None if values is None else values[self._rows] for values in (of_allocation, of_cost)]
        spoiled = np.zeros(len(self._rows), bool)
        for values in upstream:
            if values is not None and not (finite := np.isfinite(values)).all():
                spoiled |= ~finite.reshape(len(spoiled), -1).all(1)
                values[~finite] = 0.0
        known = set(self._failures)
        gradients = self._solved.pull_back(upstream[0], upstream[1], names)
        if "radius" in names and (flat := self._inputs["radius"] == 0).any():
            gradients["radius"][flat] = self._just_above_zero(flat, upstream)
        if "weights" in names:  # through w / sum(w)
            along = np.vecdot(gradients["weights"], self._inputs["weights"])[:, None]
            gradients["weights"] = (gradients["weights"] - along) / self._given["weights"][self._rows].sum(
                -1, keepdims=True
            )
        self._collect_failures()
        for row in self._failures.keys() - known:
            message = f"{self._place(row)}{self._failures[row]}; it passes no gradient"
            warnings.warn(message, DataWarning, stacklevel=1)
        for values in gradients.values() if spoiled.any() else ():
            values[spoiled] = np.nan
        given = self._given["samples"]
        if "samples" in names and self._inputs["samples"] is not given:  # some were moved onto the support
            solved = given if len(self._rows) == len(given) else given[self._rows]
            gradients["samples"] *= self._inputs["samples"] == solved
        return {name: self._in_place(values, 0.0) for name, values in gradients.items()}

    def _without_faulty(self) -> Inputs:
        for row in range(self._count):
            try:
                screened(self._problem, _take(self._given, slice(row, row + 1)))
            except InputError as error:
                self._fail(row, error)
        self._rows = np.setdiff1d(self._rows, list(self._failures))
        return _take(self._given, self._rows)

    def _just_above_zero(self, rows: Array, upstream: list[Array | None]) -> Array:
        inputs = _take(self._inputs, rows)
        size = np.abs(inputs["samples"]).mean((1, 2))
        nudged = self._engine(inputs | {"radius": SMALL_RADIUS * np.where(size > 0, size, 1.0)}, ["radius"])
        of_allocation, of_cost = (None if values is None else values[rows] for values in upstream)
        gradient = nudged.pull_back(of_allocation, of_cost, ["radius"])["radius"]
        for row, error in nudged.failures.items():
            self._fail(int(self._rows[rows][row]), error)
        return gradient

    def _collect_failures(self) -> None:
        for row, error in self._solved.failures.items() if self._solved else ():
            self._fail(int(self._rows[row]), error)

    def _fail(self, row: int, error: InputError | SolveError) -> None:
        if not self._tolerant:
            raise type(error)(f"{self._place(row)}{error}") from None
        self._failures[row] = error

    def _place(self, row: int) -> str:
        index = tuple(map(int, np.unravel_index(row, self._shape)))
        return f"batch element {index[0] if len(index) == 1 else index}: " if index else ""

    def _in_place(self, values: Array, filler: float) -> Array:
        """Put the rows of the solved instances among those of the failed ones."""
        if not self._failures:
            return values
        whole = np.empty((self._count, *values.shape[1:]))
        whole[self._rows] = values
        whole[list(self._failures)] = filler
        return whole
