"""A scaled cone program, and its KKT conditions at a point: their residual, Newton's method, the adjoint."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from trustdro.errors import SolveError
from trustdro.solver.cones import ActiveJacobian, ActiveRows, Cones
from trustdro.solver.kkt import KKTSystem
from trustdro.validation import Array

POLISHED = 1e-11  # what Newton's method has to reach in the KKT conditions
ROUNDING = 1e-15  # where it stops trying
NEWTON_STEPS = 8
WEAK = 1e-5  # an inequality whose slack and dual are both this small may be active or not
FAINT = 1e-5  # of the largest: a variable whose curvature and terms are this small gets units of its own
EXCHANGES = 4  # how often the polish may change the active set


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """``min cost @ x + quadratic @ x**2 / 2`` with ``limits - matrix @ x`` in the cones."""

    cost: Array
    quadratic: Array
    matrix: sp.csr_array
    limits: Array
    cones: Cones


@dataclass(frozen=True, eq=False)
class Point:
    """A solution, or a candidate for one."""

    program: ScaledProgram
    x: Array
    slack: Array
    dual: Array
    active: ActiveRows

    @cached_property
    def jacobian(self) -> ActiveJacobian:
        return self.program.cones.jacobian(self.active, self.slack, self.dual)

    @cached_property
    def multipliers(self) -> Array:
        return self.jacobian.normals @ self.dual

    @cached_property
    def residual(self) -> Array:
        """Of stationarity, and of the active constraints."""
        program, normals = self.program, self.jacobian.normals
        slope = program.cost + program.quadratic * self.x + (self.multipliers @ normals) @ program.matrix
        return np.append(-slope, normals @ (program.limits - program.matrix @ self.x))

    @cached_property
    def curvature(self) -> sp.csr_array:
        """The cones' part of the Lagrangian's Hessian."""
        matrix, in_slacks = self.program.matrix, self.jacobian.curvature
        return matrix.T @ in_slacks @ matrix if in_slacks.nnz else sp.csr_array((len(self.x),) * 2)

    @cached_property
    def shares(self) -> Array:
        """Of `size`, in which each variable's stationarity is measured. That is 1 unless it is faint.

        A faint one has a curvature and terms far below the rest, as beside a vast entry under a square.
        """
        program = self.program
        curvature = self.curvature.diagonal() + program.quadratic
        own = (curvature + np.abs(program.cost) + np.abs(self.dual) @ abs(program.matrix)) / self.size
        return np.where((curvature > 0) & (own < FAINT), np.maximum(own, 1e-40), 1.0)

    @cached_property
    def system(self) -> KKTSystem:
        """The KKT conditions, linearised on the active constraints."""
        hessian = sp.diags_array(self.program.quadratic) + self.curvature
        return KKTSystem(hessian, self.jacobian.normals @ self.program.matrix, self.shares**-0.5)

    @property
    def size(self) -> float:
        return max(1.0, float(np.abs(self.x).max()), float(np.abs(self.dual).max(initial=0)))

    @cached_property
    def error(self) -> float:
        """The largest residual, with a faint variable's in its own units."""
        shares = np.append(self.shares, np.ones(len(self.multipliers)))
        return float(np.abs(self.residual / shares).max())

    def distance(self) -> float:
        """How far x is from the solution, roughly: the residual, or Newton's step where that is shorter."""
        if not 100 * POLISHED < self.error < np.inf:
            return self.error
        step, left = self.system.solve(self.residual, ROUNDING * self.size, rounds=10)
        return min(self.error, max(np.abs(step[: len(self.x)]).max(), left))

    @property
    def polished(self) -> bool:
        return self.error <= POLISHED * self.size

    @property
    def weakly_active(self) -> bool:
        """Whether an inequality is only just active, or only just inactive."""
        rows = slice(self.program.cones.equalities, self.program.cones.linear)
        return bool((np.maximum(self.slack[rows], self.dual[rows]) < WEAK).any())

    @property
    def complementary(self) -> bool:
        """Whether no inequality has a slack and a dual, as a weakly active one has in an interior point."""
        rows = slice(self.program.cones.equalities, self.program.cones.linear)
        return bool((np.minimum(self.slack[rows], self.dual[rows]) <= 1e-10).all())

    def adjoint(self, in_x: Array, in_slack: Array, in_dual: Array) -> tuple[Array, Array]:
        """Carry gradients in the solution back to the linear cost and to the limits."""
        matrix, jacobian = self.program.matrix, self.jacobian
        in_slack = in_slack - jacobian.curvature @ in_dual  # the dual turns with its cone's normal
        target = np.append(in_x - in_slack @ matrix, jacobian.normals @ in_dual)
        size = max(np.abs(target).max(), np.abs(in_slack).max(initial=0))
        solution, error = self.system.solve(target, 1e-13 * size)
        if error > 1e-7 * size:
            raise SolveError("the solution is too degenerate here for an accurate derivative")
        step, multipliers = np.split(solution, [len(in_x)])
        return -step, jacobian.curvature @ (matrix @ step) + multipliers @ jacobian.normals + in_slack


def polish(start: Point) -> Point | None:
    """Solve the KKT conditions on the active cones, and return the point if it meets all of them.

    On a curved boundary an interior point has only half the digits of its cost. A cone that ends up
    violated is made active, and one with a negative multiplier is let go.
    """
    cones, active = start.program.cones, start.active
    linear = np.arange(len(start.slack)) < cones.linear
    for _ in range(EXCHANGES):
        with np.errstate(all="ignore"):
            point = _newton(replace(start, active=active))
            if point is None:
                other = cones.second_reading(active, start.slack, start.dual)
                point = _newton(replace(start, active=other)) if (other.rows != active.rows).any() else None
            if point is None:
                return None
            violated = cones.distances(point.slack) < -10 * POLISHED * point.size
        active, first_row = point.active, point.jacobian.first_row
        signed = (first_row >= cones.equalities) & (linear | ~active.pinned)[first_row]
        reach = np.maximum(abs(point.jacobian.normals @ point.program.matrix) @ (1 / point.shares - 1), 1)
        negative = first_row[signed & (point.multipliers * reach < -10 * POLISHED * point.size)]
        if not violated.any() and not len(negative):
            return point
        rows = (active.rows | violated) & ~np.isin(cones.cone_of_row, cones.cone_of_row[negative])
        active = ActiveRows(rows, rows & (linear | active.pinned))
    return None


def _newton(point: Point) -> Point | None:
    """Step until the residual stops falling, and return the best point if it is accurate."""
    program, size, best, least = point.program, point.size, None, np.inf
    for _ in range(NEWTON_STEPS):
        if not np.isfinite(point.residual).all() or not np.isfinite(point.jacobian.curvature.data).all():
            break
        step, left = point.system.solve(point.residual, ROUNDING * size, rounds=10)
        if left > max(0.5 * np.abs(point.residual).max(), POLISHED * size):
            break  # the active constraints contradict each other
        x = point.x + step[: len(point.x)]
        dual = (point.multipliers + step[len(x) :]) @ point.jacobian.normals
        point = Point(program, x, program.limits - program.matrix @ x, dual, point.active)
        before, error = least, point.error / size
        if error < least:
            best, least = point, error
        if least <= 10 * ROUNDING or POLISHED >= least > 0.5 * before:
            break
    return best if least <= POLISHED else None
