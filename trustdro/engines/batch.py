"""Around both engines: failures are kept apart, and gradients mended at edges and degenerate optima."""

import warnings
from collections.abc import Collection
from functools import cached_property, partial
from typing import Any

import numpy as np

from trustdro.engines.base import Engine, Failures, Inputs, Upstream, dual_size
from trustdro.engines.sizes import typical_size
from trustdro.engines.slopes import Slopes
from trustdro.engines.validation import Validated, validated
from trustdro.errors import DataWarning, InputError, SolveError, in_batch
from trustdro.problem import Problem
from trustdro.problem.inputs import COSTS
from trustdro.validation import Array

# At radius 0 lambda is not unique, and at smoothing 0 no sample is spread. So their derivatives are taken
# at this share of the samples' size.
JUST_ABOVE_ZERO = 1e-6


def outputs(full: bool) -> tuple[str, ...]:
    """Their names. Those that have gradients come first."""
    return ("allocation", "cost", "price", "lambda", "duals") if full else ("allocation",)


def _take(inputs: Inputs, rows: Array | slice) -> Inputs:
    return {name: values[rows] for name, values in inputs.items()}


def _of_rows(upstream: Upstream, rows: Array) -> Upstream:
    return [None if values is None else values[rows] for values in upstream]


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
            self._valid = Validated(problem, inputs)
        except InputError:
            self._valid = Validated(problem, self._without_faulty())
        self._solved = engine(self._valid.inputs, differentiated) if len(self._rows) else None
        self._collect_failures()

    @property
    def inputs(self) -> Inputs:
        """As the engine got them."""
        return self._valid.inputs

    def outputs(self, full: bool) -> dict[str, Array]:
        """The "allocation", and if ``full`` the "cost", the budget's "price", "lambda" and the "duals"."""
        solved = self._solved
        if solved is None:
            duals = dual_size(self._problem, self._given["samples"].shape[-1])
            shapes = {"allocation": (self._size,), "duals": (duals,)}
            return {name: np.full((self._count, *shapes.get(name, ())), np.nan) for name in outputs(full)}
        found = {"allocation": solved.allocation.copy()}
        if full:
            found |= {
                "cost": solved.cost(),
                "price": solved.price(),
                "lambda": solved.lambda_(),
                "duals": solved.duals(),
            }
        self._collect_failures()
        return {name: self._in_place(values, np.nan) for name, values in found.items()}

    def vjp(self, of_allocation: Array | None, of_cost: Array | None, names: Collection[str]) -> Inputs:
        """The gradients in the named inputs. A gradient from above that is not finite gives NaN."""
        if self._solved is None:
            return {name: np.zeros(self._given[name].shape) for name in names}
        upstream = _of_rows([of_allocation, of_cost], self._rows)
        spoiled = np.zeros(len(self._rows), bool)
        for values in upstream:
            if values is not None and not (finite := np.isfinite(values)).all():
                spoiled |= ~finite.reshape(len(spoiled), -1).all(1)
                values[~finite] = 0.0
        known = set(self._failures)
        gradients = self._valid.gradients(self._solved, upstream, names)
        for name in {"radius", "smoothing"}.intersection(names):
            if (zero := self._valid.given[name] == 0).any():
                self._from_nearby(name, gradients[name], zero * self._just_above_zero(name), upstream)
        for name, degenerate in self._valid.degenerate(self._solved, gradients).items():
            self._settle(name, gradients[name], degenerate, upstream)
        self._collect_failures()
        for row in self._failures.keys() - known:
            message = f"{self._place(row)}{self._failures[row]}; it passes no gradient"
            warnings.warn(message, DataWarning, stacklevel=1)
        for values in gradients.values() if spoiled.any() else ():
            values[spoiled] = np.nan
        return {name: self._in_place(values, 0.0) for name, values in gradients.items()}

    def _without_faulty(self) -> Inputs:
        for row in range(self._count):
            try:
                validated(self._problem, _take(self._given, slice(row, row + 1)))
            except InputError as error:
                self._fail(row, error)
        self._rows = np.setdiff1d(self._rows, list(self._failures))
        return _take(self._given, self._rows)

    def _just_above_zero(self, name: str) -> Array:
        given = self._valid.given
        if name == "smoothing":
            return JUST_ABOVE_ZERO * typical_size(name, given)
        size = (np.abs(given["samples"]).mean(1) * given.get("metric", 1.0)).mean(-1)
        return np.minimum(JUST_ABOVE_ZERO * np.where(size > 0, size, 1.0), 1e-3 * typical_size(name, given))

    def _from_nearby(self, name: str, gradient: Array, nudge: Array, upstream: Upstream) -> None:
        """Take the entries of a gradient that are nudged from the problem with that nudge."""
        if not len(rows := np.flatnonzero(nudge.reshape(len(nudge), -1).any(1))):
            return
        given = _take(self._valid.given, rows)
        nearby = Validated(self._problem, given | {name: given[name] + nudge[rows]})
        solved = self._engine.reference(nearby.inputs, [name])
        found = nearby.gradients(solved, _of_rows(upstream, rows), [name])[name]
        gradient[rows] = np.where(nudge[rows] > 0, found, gradient[rows])
        for row, error in solved.failures.items():
            self._fail(
                int(self._rows[rows][row]),
                type(error)(f"{name} has no gradient, as with a little more, {error}"),
            )

    def _settle(self, name: str, gradient: Array, degenerate: Array, upstream: Upstream) -> None:
        """Mend a gradient in place. An instance in which it stays NaN has failed."""
        of_outputs = np.zeros((len(self._rows), self._size + 1))
        of_outputs[:, :-1], of_outputs[:, -1] = (0.0 if values is None else values for values in upstream)
        skipped = self._slopes.mend(name, gradient, degenerate, of_outputs)
        if skipped.any() and name in (
            *COSTS,
            "weights",
            "metric",
        ):  # unequal nudges end all coincidences at once
            unsettled = (
                skipped[:, None]
                & degenerate
                & ((self._valid.given[name] == 0) | (not self._engine.takes_one_piece))
            )
            shares = self._engine.reference.steps[0] * np.random.default_rng(0).uniform(
                1, 5, gradient.shape[1]
            )
            self._from_nearby(
                name, gradient, unsettled * shares * typical_size(name, self._valid.given), upstream
            )
        for row in self._rows[np.isnan(gradient).reshape(len(gradient), -1).any(-1)].tolist():
            self._fail(row, SolveError("the solution is too degenerate here for an accurate derivative"))

    @cached_property
    def _slopes(self) -> Slopes:
        reference, given = self._engine.reference, self._valid.given
        solve = partial(_solved_again, self._problem, reference)
        centre = partial(_side_by_side, self._solved) if reference is self._engine else partial(solve, given)
        return Slopes(reference, given, centre, solve)

    def allocation_and_cost(self) -> Array:
        if self._solved is None:
            return np.full((self._count, self._size + 1), np.nan)
        return self._in_place(_side_by_side(self._solved), np.nan)

    def _collect_failures(self) -> None:
        for row, error in self._solved.failures.items() if self._solved else ():
            self._fail(int(self._rows[row]), error)

    def _fail(self, row: int, error: InputError | SolveError) -> None:
        if not self._tolerant:
            raise type(error)(f"{self._place(row)}{error}") from None
        self._failures[row] = error

    def _place(self, row: int) -> str:
        return in_batch(tuple(map(int, np.unravel_index(row, self._shape))))

    def _in_place(self, values: Array, filler: float) -> Array:
        """Put the rows of the solved instances among those of the failed ones."""
        if not self._failures:
            return values
        whole = np.empty((self._count, *values.shape[1:]))
        whole[self._rows] = values
        whole[list(self._failures)] = filler
        return whole


def _side_by_side(solved: Any) -> Array:
    return np.column_stack([solved.allocation, solved.cost()])


def _solved_again(problem: Problem, engine: Engine, inputs: Inputs) -> Array:
    return Batch(
        problem, engine, inputs, (), shape=(len(inputs["samples"]),), tolerant=True
    ).allocation_and_cost()
