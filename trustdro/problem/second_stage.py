"""A second stage as sparse terms, and its value once the outcome is seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from trustdro.errors import InputError, SolveError
from trustdro.problem.affine import Rates
from trustdro.solver.scaling import curtis_reid
from trustdro.validation import Array

AT_ONCE = 10_000  # variables in one call of HiGHS, which takes many outcomes as one program
LARGEST = 1e3  # what HiGHS sees as the largest amount
STEP = 256.0  # units change by its powers, which is exact and leaves ordinary ones alone
TOLERANCES = 1e-9, 1e-3  # the second lets pass a decision that is feasible but for rounding
UNBOUNDED = "the second stage is unbounded: its cost falls without end; limit its variables"
INFEASIBLE = (
    "the second stage is infeasible once demand[{}] is {} enough. It needs a solution throughout the "
    "support, and with a radius beyond it too; loosen a bound or an equality, or add a slack with a cost"
)


class NoSolution(InputError):
    """The second stage is infeasible or unbounded."""


@dataclass(frozen=True, eq=False)
class SecondStage:
    """``Q(x, xi) = min over y of row 0``, where the next ``equalities`` rows are 0 and the rest at least 0.

    Each row is linear in ``(x, xi, 1, y)``, with coefficients that are linear in ``(theta, 1)``.
    """

    terms: Rates
    rows: int
    equalities: int
    decisions: int
    dimensions: int
    variables: int
    nonnegative: bool = False  # whether all of y is

    @property
    def givens(self) -> int:
        """The length of ``(x, xi, 1)``."""
        return self.decisions + self.dimensions + 1

    def coefficients(self, theta: torch.Tensor) -> torch.Tensor:
        """Of the terms, shape (..., T)."""
        return with_one(theta)[..., self.terms.entry] * theta.new_tensor(self.terms.factor)

    def value(self, given: torch.Tensor, theta: torch.Tensor) -> torch.Tensor:
        """Q at ``given = (x, xi, 1)``, as the Lagrangian at the optimum, which has Q's gradient too."""
        own, multipliers = self.optimum(given, theta)
        point = torch.cat([given.expand(*own.shape[:-1], -1), own], -1)
        factors = multipliers[..., self.terms.row] * self.coefficients(theta)
        return (factors * point[..., self.terms.column]).sum(-1)

    def optimum(self, given: torch.Tensor, theta: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The best y, and each row's multiplier in the Lagrangian."""
        return _Optimum.apply(self, given.detach(), self.coefficients(theta.detach()))

    def ray_slopes(self, theta: torch.Tensor, wanted: Array) -> torch.Tensor:
        """Q's slope far down and far up each dimension, shape (2, K), or 0 where it is not ``wanted``.

        That is its value at a unit step without x and the constants, and the largest dual slope that way.
        """
        side, dimension = np.nonzero(wanted)
        steps = theta.new_zeros(len(side) + 1, self.givens)  # the last is no step, to see that Q is bounded
        steps[np.arange(len(side)), self.decisions + dimension] = theta.new_tensor(2.0 * side - 1)
        try:
            found = self.value(steps, theta)
        except NoSolution:
            raise InputError(next(self._faults(steps.flip(0), theta))) from None
        return theta.new_zeros(wanted.shape).masked_scatter(torch.from_numpy(wanted), found[:-1])

    def _faults(self, steps: torch.Tensor, theta: torch.Tensor) -> Iterator[str]:
        for step in steps:
            try:
                self.value(step, theta)
            except NoSolution:
                index, way = int(step.abs().argmax()) - self.decisions, "high" if step.sum() > 0 else "low"
                yield INFEASIBLE.format(index, way) if step.any() else UNBOUNDED


def with_one(values: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=1.0)


class _Optimum(torch.autograd.Function):
    """`_solved` as a torch operation, so that it runs under ``torch.func``. It has no gradient."""

    @staticmethod
    def forward(stage: SecondStage, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        batch = torch.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))
        flat = (t.expand(*batch, -1).reshape(-1, t.shape[-1]).to("cpu", torch.float64) for t in tensors)
        chunks = zip(*(tensor.split(AT_ONCE // stage.variables + 1) for tensor in flat), strict=True)
        found = zip(*(_solved(stage, given.numpy(), terms.numpy()) for given, terms in chunks), strict=True)
        return tuple(tensors[0].new_tensor(np.vstack(p)).reshape(*batch, p[0].shape[1]) for p in found)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[torch.Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], stage: SecondStage, *tensors: torch.Tensor) -> Any:
        pairs = zip(tensors, axes[1:], strict=True)
        lifted = (t[..., None, :] if axis is None else t.movedim(axis, -2) for t, axis in pairs)
        return tuple(part.movedim(-2, 0) for part in _Optimum.apply(stage, *lifted)), 0


def _solved(stage: SecondStage, given: Array, coefficients: Array) -> tuple[Array, Array]:
    """For a batch of outcomes, each in its own units of amount and cost."""
    from scipy.optimize import linprog  # slow to import

    if not (count := len(given)):
        return np.zeros((0, stage.variables)), np.zeros((0, stage.rows))
    rows, columns = _units(stage, coefficients)
    matrix, offsets = _stacked(
        stage, given, coefficients * rows[:, stage.terms.row] * columns[:, stage.terms.column]
    )
    costs = (np.ones(count) @ matrix[:: stage.rows]).reshape(count, -1)
    amount = np.maximum(np.abs(given[:, :-1]).max(1), 1e-12 * np.abs(offsets[:, 1:]).max(1, initial=0))
    amount = np.where(amount > 0, amount / LARGEST, 1.0)[:, None]
    logs = np.log(np.abs(costs) + (costs == 0))
    price = np.exp(logs.sum(1) / np.maximum((costs != 0).sum(1), 1))[:, None]  # the geometric mean

    place, limits = np.tile(np.arange(stage.rows), count), (offsets / amount).ravel()
    equal, unequal = (place > 0) & (place <= stage.equalities), place > stage.equalities
    for tolerance in TOLERANCES:
        found = linprog(
            (costs / price).ravel(),
            *(-matrix[unequal], limits[unequal], -matrix[equal], limits[equal]),
            bounds=(0 if stage.nonnegative else None, None),
            options={"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": 1e-9},
        )
        if found.success:
            multipliers = 1.0 * (place == 0)
            multipliers[equal], multipliers[unequal] = found.eqlin.marginals, found.ineqlin.marginals
            multipliers = multipliers.reshape(count, -1)
            multipliers[:, 1:] *= price
            return found.x.reshape(count, -1) * amount * columns[:, stage.givens :], multipliers * rows
    if fault := {2: "infeasible", 3: "unbounded"}.get(found.status):
        raise NoSolution(f"the second stage is {fault} at this decision and demand")
    raise SolveError(f"the second stage was not solved: {found.message}")


def _units(stage: SecondStage, coefficients: Array) -> tuple[Array, Array]:
    """By outcome, factors that put rows and y in the units of x and xi. HiGHS drops entries up to 1e-9."""
    row, column = stage.terms.row, stage.terms.column - stage.givens
    counted = (column != -1) & (row > 0)  # neither the constants nor the cost
    distinct, outcome = np.unique(coefficients * counted, axis=0, return_inverse=True)
    rows, columns = (
        np.zeros((len(distinct), stage.rows)),
        np.zeros((len(distinct), stage.givens + stage.variables)),
    )
    for index, entries in enumerate(distinct):
        kept = entries != 0
        places = row[kept], np.where(column < 0, stage.variables, column)[kept]
        matrix = sp.coo_array((entries[kept], places), (stage.rows, stage.variables + 1))
        rows[index], columns[index, stage.givens :] = curtis_reid(
            matrix, np.zeros(stage.variables), sp.eye_array(stage.rows)
        )
    return STEP ** np.round(rows / np.log(STEP))[outcome], STEP ** np.round(columns / np.log(STEP))[outcome]


def _stacked(stage: SecondStage, given: Array, coefficients: Array) -> tuple[sp.csr_array, Array]:
    """The rows of all outcomes as ``matrix @ y + offsets``, with a block of the matrix for each."""
    row, column, count = stage.terms.row, stage.terms.column - stage.givens, len(given)
    own, outcome = column >= 0, np.arange(count)[:, None]
    rows, columns = row + stage.rows * outcome, column + stage.variables * outcome
    matrix = sp.csr_array(
        (coefficients[:, own].ravel(), (rows[:, own].ravel(), columns[:, own].ravel())),
        shape=(count * stage.rows, count * stage.variables),
    )
    known = coefficients[:, ~own] * given[:, column[~own]]
    return matrix, np.bincount(rows[:, ~own].ravel(), known.ravel(), matrix.shape[0]).reshape(count, -1)
