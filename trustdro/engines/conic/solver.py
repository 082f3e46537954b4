"""Solves one cone program with Clarabel, finishes it with Newton's method, and differentiates it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
import qdldl
import scipy.sparse as sp

from trustdro.engines.conic.cones import Binding, Cones, Contact
from trustdro.errors import InputError, SolveError
from trustdro.validation import Array

REQUIRED = 1e-8  # a solve that ends short of this accuracy is an error
POLISHED = 1e-11  # what Newton's method has to reach in the optimality conditions
ROUNDING = 1e-15  # where it stops trying
NEWTON_STEPS = 8
SHIFTS = 1e-7, 1e-5, 1e-9, 1e-11
UNSURE = 1e-6  # a constraint whose slack and dual are both this small, or this near, may bind or not
FAR = 100  # times the largest limit: a stall beyond that may come from a problem without an optimum
EXCHANGES = 4  # how often it may change its mind about which cones bind
# Clarabel keeps only its last iterate, and on the way to a high aim it can lose a good one.
ATTEMPTS: tuple[tuple[float, dict[str, object]], ...] = (
    (1e-13, {}),
    (1e-10, {"equilibrate_enable": False, "max_step_fraction": 0.9}),
    (1e-10, {"static_regularization_constant": 1e-10, "max_step_fraction": 0.8}),
    (REQUIRED, {}),
)


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """``min cost @ x + ties @ x**2 / 2`` with ``limits - matrix @ x`` in the cones."""

    cost: Array
    ties: Array
    matrix: sp.csr_array
    limits: Array
    cones: Cones


@dataclass(frozen=True, eq=False)
class Point:
    """A solution, or a candidate for one."""

    program: ConeProgram
    x: Array
    slack: Array
    dual: Array
    binding: Binding

    @cached_property
    def contact(self) -> Contact:
        return self.program.cones.contact(self.binding, self.slack, self.dual)

    @cached_property
    def multipliers(self) -> Array:
        return self.contact.normals @ self.dual

    @cached_property
    def residual(self) -> Array:
        """Of stationarity, and of the binding constraints."""
        program, normals = self.program, self.contact.normals
        slope = program.cost + program.ties * self.x + (self.multipliers @ normals) @ program.matrix
        return np.append(-slope, normals @ (program.limits - program.matrix @ self.x))

    @cached_property
    def system(self) -> "Saddle":
        """The optimality conditions, linearised on the constraints that bind."""
        matrix = self.program.matrix
        hessian = sp.diags_array(self.program.ties)
        if self.contact.curvature.nnz:
            hessian = hessian + matrix.T @ self.contact.curvature @ matrix
        return Saddle(hessian, self.contact.normals @ matrix)

    @property
    def polished(self) -> bool:
        return bool(np.abs(self.residual).max() <= POLISHED * _size(self))

    @property
    def borderline(self) -> bool:
        """Whether an inequality only just binds, or only just does not."""
        rows = slice(self.program.cones.equalities, self.program.cones.linear)
        return bool((np.maximum(self.slack[rows], self.dual[rows]) < 10 * UNSURE).any())

    @property
    def blurred(self) -> bool:
        """Whether an inequality has a slack and a dual, as a borderline one has in an interior point."""
        rows = slice(self.program.cones.equalities, self.program.cones.linear)
        return bool((np.minimum(self.slack[rows], self.dual[rows]) > 1e-10).any())

    @property
    def drifting(self) -> bool:
        """Whether the slope that is left, tiny as it is, adds up to a part of the cost over so large an x."""
        left = np.abs(self.program.cost + self.program.ties * self.x + self.dual @ self.program.matrix)
        return bool(left @ np.abs(self.x) > UNSURE * (np.abs(self.program.cost) @ np.abs(self.x)) + 1e-9)

    @property
    def runaway(self) -> bool:
        """Whether it is nearly feasible and far beyond the data: a sign of no optimum, not a proof."""
        program, scale = self.program, np.abs(self.program.limits).max()
        with np.errstate(all="ignore"):  # a failed solve may end anywhere
            slack = program.limits - program.matrix @ self.x
            feasible = (program.cones.distances(slack) > -UNSURE * scale).all()
            return bool(feasible and np.abs(self.x).max() > FAR * scale)

    def adjoint(self, in_x: Array, in_slack: Array) -> tuple[Array, Array]:
        """Carry gradients in the solution back to the linear cost and to the limits."""
        matrix, contact = self.program.matrix, self.contact
        target = np.append(in_x - in_slack @ matrix, np.zeros(len(contact.first_row)))
        size = max(np.abs(target).max(), np.abs(in_slack).max())
        solution, error = self.system.solve(target, 1e-13 * size)
        if error > 1e-7 * size:
            raise SolveError("the solution is too degenerate here for an accurate derivative")
        step, multipliers = np.split(solution, [len(in_x)])
        return -step, contact.curvature @ (matrix @ step) + multipliers @ contact.normals + in_slack


class Saddle:
    """The system ``[[H, C.T], [C, 0]]``, which redundant constraints and ties make singular.

    A shift of the diagonal picks the least solution, and iterative refinement undoes its bias.
    """

    def __init__(self, hessian: sp.csr_array, constraints: sp.csr_array) -> None:
        self._matrix = sp.block_array([[hessian, constraints.T], [constraints, None]], format="csr")
        self._factors: dict[float, Any] = {}
        self._signs = np.where(np.arange(self._matrix.shape[0]) < hessian.shape[0], 1.0, -1.0)

    def solve(self, target: Array, aim: float, *, rounds: int = 100) -> tuple[Array, float]:
        """Return the best solution found, and its largest residual."""
        best, least = np.zeros_like(target), float(np.abs(target).max())
        for shift in SHIFTS:
            if (factors := self._factorised(shift)) is None:
                continue
            solution, residual, error = np.zeros_like(target), target, np.inf
            for _ in range(rounds):
                solution = solution + factors.solve(residual)
                residual = target - self._matrix @ solution
                before, error = error, float(np.abs(residual).max())
                if error < least:
                    best, least = solution, error
                if not aim < error < 0.99 * before:
                    break
            if least <= 1e4 * aim:
                break
        return best, least

    def null_vector(self) -> Array:
        """A vector in the null space that touches every entry that any does, with entries of about 1 or of 0.

        Its first part is a direction that nothing resists, and its second a dependence among the constraints.
        """
        vector = np.random.default_rng(0).standard_normal(len(self._signs))
        shift, factors = next((s, f) for s in SHIFTS if (f := self._factorised(s)) is not None)
        for _ in range(8):  # each round keeps the null space, and all but removes the rest
            vector = shift * factors.solve(self._signs * vector)
            if np.abs(vector).max() < 1e-6:
                break
        return vector * (np.abs(vector) > 1e-6)

    def _factorised(self, shift: float) -> Any:
        if shift not in self._factors:
            try:
                shifted = sp.csc_matrix(self._matrix + sp.diags_array(shift * self._signs))
                self._factors[shift] = qdldl.Solver(shifted)
            except RuntimeError:  # a pivot cancelled to zero
                self._factors[shift] = None
        return self._factors[shift]


class Drifting(SolveError):
    """The cost still falls, ever more slowly, as the solution runs off."""


class Stalled(InputError, SolveError):
    """The solver gave up far out, where it cannot tell a problem without an optimum from its own failure."""


def minimise(program: ConeProgram) -> Point:
    """Return a point that Clarabel calls solved, or one whose optimality conditions have been verified."""
    statuses, unpolished, drifted, stalled = [], None, False, False
    for aim, options in ATTEMPTS:
        status, point = _clarabel(program, aim, options)
        statuses.append(status)
        solved = status in ("Solved", "AlmostSolved")  # the second has met REQUIRED
        if solved and not (point.binding.rows & ~point.binding.pinned).any():
            return (point.blurred and _polish(point)) or point
        curved = len(program.cones.sizes) > 0 and "Infeasible" not in status
        polished = _polish(point) if curved else None
        found = polished or (point if solved else None)
        if not found:
            stalled = stalled or (curved and not program.ties.any() and point.runaway)
        elif not program.ties.any() and found.drifting:
            drifted = True
        elif polished:
            return polished
        else:
            unpolished = unpolished or found
    if unpolished:
        return unpolished
    if drifted:
        raise Drifting(
            "the problem is unbounded, or nearly so: the cost keeps falling as the decision grows; "
            "give it a cost or a tighter bound"
        )
    if "PrimalInfeasible" in statuses:
        raise InputError(
            "the problem is infeasible: no decision satisfies all of its constraints at once, "
            "with those of any second stage at every sample"
        )
    if "DualInfeasible" in statuses:
        raise InputError("the problem is unbounded: the cost falls without end; constrain the decision")
    stop = (
        f"Clarabel stopped with status {', then '.join(dict.fromkeys(statuses))} "
        f"before reaching an accuracy of {REQUIRED:g}"
    )
    if stalled:
        raise Stalled(
            f"{stop}, far beyond the data: the problem may be unbounded, infeasible or badly scaled"
        )
    raise SolveError(stop)


def _clarabel(program: ConeProgram, aim: float, options: dict[str, object]) -> tuple[str, Point]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = aim
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = REQUIRED
    for name, value in options.items():
        setattr(settings, name, value)
    cones, rows = program.cones.for_clarabel()
    own, new, matrix = rows >= 0, -rows.min(initial=0), program.matrix
    if new:
        matrix = sp.block_diag([matrix, -sp.eye_array(new)], format="csr")[rows]
    ties, cost, limits = (
        np.append(values, np.zeros(new)) for values in (program.ties, program.cost, program.limits)
    )
    data = sp.csc_matrix(sp.diags_array(ties)), cost, sp.csc_matrix(matrix), limits[rows]
    found, back = clarabel.DefaultSolver(*data, cones, settings).solve(), rows[own].argsort()
    x = np.nan_to_num(found.x)[: len(program.cost)]
    slack, dual = (np.nan_to_num(values)[own][back] for values in (found.s, found.z))
    with np.errstate(all="ignore"):  # a failed solve may end anywhere
        return str(found.status), Point(program, x, slack, dual, program.cones.binding(slack, dual))


def _polish(start: Point) -> Point | None:
    """Solve the optimality conditions on the binding cones, and return the point if it is optimal.

    On a curved boundary an interior point has only half the digits of its cost. A cone that ends up
    violated is made to bind, and one with a negative multiplier is let go.
    """
    cones, binding = start.program.cones, start.binding
    linear = np.arange(len(start.slack)) < cones.linear
    for _ in range(EXCHANGES):
        with np.errstate(all="ignore"):
            point = _newton(Point(start.program, start.x, start.slack, start.dual, binding))
            if point is None:
                return None
            violated = cones.distances(point.slack) < -10 * POLISHED * _size(point)
        first_row = point.contact.first_row
        signed = (first_row >= cones.equalities) & (linear | ~binding.pinned)[first_row]
        pulling = first_row[signed & (point.multipliers < -10 * POLISHED * _size(point))]
        if not violated.any() and not len(pulling):
            return point
        rows = (binding.rows | violated) & ~np.isin(cones.cone_of_row, cones.cone_of_row[pulling])
        binding = Binding(rows, rows & (linear | binding.pinned))
    return None


def _size(point: Point) -> float:
    return max(1.0, float(np.abs(point.x).max()), float(np.abs(point.dual).max()))


def _newton(point: Point) -> Point | None:
    """Step until the residual stops falling, and return the best point if it is accurate."""
    program, size, best, least = point.program, _size(point), None, np.inf
    for _ in range(NEWTON_STEPS):
        if not np.isfinite(point.residual).all() or not np.isfinite(point.contact.curvature.data).all():
            break
        step, left = point.system.solve(point.residual, ROUNDING * size, rounds=10)
        if left > max(0.5 * np.abs(point.residual).max(), POLISHED * size):
            break  # the binding constraints contradict each other
        x = point.x + step[: len(point.x)]
        dual = (point.multipliers + step[len(x) :]) @ point.contact.normals
        point = Point(program, x, program.limits - program.matrix @ x, dual, point.binding)
        before, error = least, np.abs(point.residual).max()
        if error < least:
            best, least = point, error
        if least <= 10 * ROUNDING * size or POLISHED * size >= least > 0.5 * before:
            break
    return best if least <= POLISHED * size else None
